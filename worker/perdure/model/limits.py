"""The stated limits of size and nesting."""

import math

from perdure.model.errors import TooLarge

KIB = 1024
MIB = 1024 * KIB

MAX_VALUE = 64 * MIB  # a step's or a flow's result
MAX_ROW_VALUE = 16 * MIB  # a run's input or state, which live in its row
MAX_MESSAGE = 1 * MIB  # a signal, an event or an answer
MAX_DEPTH = 100
MAX_NAME = 255
MAX_TAGS = 100

MAX_STEP_OUTPUT = 1 * MIB  # prints and logs kept for one attempt
MAX_FLOW_OUTPUT = 16 * MIB  # prints and logs kept for a run's flow code
MAX_LINE = 16 * KIB

INLINE_VALUE = 64 * KIB  # a larger result is stored by reference
INLINE_INPUT = 4 * KIB  # a larger step input is logged as a fingerprint and a preview
INLINE_LOG = 64 * KIB  # a larger checkpoint goes to the object store
SHORT_LOG = 8 * MIB  # a longer log is never held in memory whole

SMALL_WRITE = 256 * KIB  # a larger write commits by itself, so that no small one waits for it
SLOWEST_LINK = 100_000  # bytes a second; a transfer slower than this counts as an outage


def format_size(size: int) -> str:
    """Rounded up, so that what is past a limit never reads as the limit itself."""
    return f"{math.ceil(size * 10 / MIB) / 10:,.1f}".removesuffix(".0") + " MiB"


def check_size(data: bytes, limit: int, what: str) -> bytes:
    if len(data) > limit:
        raise TooLarge(
            f"{what} is {format_size(len(data))}, past the limit of {format_size(limit)}. "
            "Store it elsewhere and pass its path or URL."
        )
    return data
