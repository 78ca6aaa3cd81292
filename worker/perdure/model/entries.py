"""The entries of a run's log, and their bytes. docs/log-format.md has the layout."""

import enum
import struct

import msgspec

from perdure.model.errors import Damaged
from perdure.model.units import Micros

LOG_FORMAT = 1


class Kind(enum.IntEnum):
    STEP = 1
    WAIT = 2
    CHILD = 3
    CLOCK = 4  # perdure.now()
    # Replay looks these up by key; it takes all others in order.
    LINE = 5
    MARK = 6
    GROUP = 7  # the parent of nested entries, or a skipped step


class Phase(enum.IntEnum):
    STARTED = 1
    RETRYING = 2
    WAITING = 3
    # The flow sees these; each key has at most one.
    COMPLETED = 4
    FAILED = 5
    CANCELLED = 6
    SKIPPED = 7


# For the path that every step takes: on Python 3.11, looking up a member costs as much as a call.
STEP, LINE = Kind.STEP, Kind.LINE
STARTED, COMPLETED, FAILED, CANCELLED = Phase.STARTED, Phase.COMPLETED, Phase.FAILED, Phase.CANCELLED


class Entry(msgspec.Struct, array_like=True, gc=False):
    """Stored by position, so a new field goes last and has a default."""

    kind: Kind
    key: str
    phase: Phase
    epoch: int  # 0 in an entry reused from another run
    at: Micros
    duration: Micros = 0
    fingerprint: bytes = b""
    input: bytes = b""
    value: bytes = b""  # the output, the failure or the line
    seen: int = 0  # how many outcomes the flow had been given when it asked for this
    attempt: int = 1  # 0 for a line of flow code
    until: Micros = 0  # the next attempt, or a wait's deadline
    ref: str = ""  # a child's id, a wait's link or a consumed event's id
    secrets: tuple[str, ...] = ()  # those that the fingerprint holds as references
    rows: int | None = None

    @property
    def name(self) -> str:
        return name_of(self.key)

    @property
    def ordered(self) -> bool:
        return self.kind < LINE

    @property
    def final(self) -> bool:
        return self.phase >= COMPLETED


def name_of(key: str) -> str:
    return key.rpartition("/")[2].partition("#")[0]


OVERRIDE = ":override/"  # begins the key of a mark that holds what `Run.replay` changed in a group
_REUSABLE = ":offer/"
_LINK = ":link/"  # for one that is not final: a child to resume. Release 0.1 passes over it


def to_reusable(outcome: Entry) -> Entry:
    """Wraps another run's outcome as a reusable result: a mark that is taken only if the flow asks for its key."""
    prefix = _REUSABLE if outcome.final else _LINK
    return msgspec.structs.replace(outcome, kind=Kind.MARK, key=f"{prefix}{outcome.kind.value}/{outcome.key}")


def from_reusable(entry: Entry) -> Entry | None:
    if entry.kind is not Kind.MARK or not entry.key.startswith((_REUSABLE, _LINK)):
        return None
    _, kind, key = entry.key.split("/", 2)
    return msgspec.structs.replace(entry, kind=Kind(int(kind)), key=key)


encode_entry = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(list[Entry]).decode


def decode_entries(count: int, data: bytes) -> list[Entry]:
    """Entries from their bytes laid end to end, which only lack an array's header."""
    try:
        return _decode(struct.pack(">BI", 0xDD, count) + data)
    except msgspec.DecodeError as error:
        raise Damaged(f"The run's log cannot be decoded: {error}.") from None
