"""What callers send to a run that waits: signals, events, and answers to approvals and forms."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from perdure.model import codec
from perdure.model.errors import InvalidInput
from perdure.model.limits import MAX_MESSAGE, check_size
from perdure.model.schemas import checker
from perdure.model.typed import Misfit

if TYPE_CHECKING:
    from perdure.model.runs import WaitInfo

LINK_CLOSED = "This link is not open: it was used already, its wait is over, or it is mistyped."


def encode_message(payload: Any, what: str) -> bytes:
    return check_size(codec.encode_for_others(payload, what), MAX_MESSAGE, what)


def encode_answer(wait: WaitInfo, value: Any) -> bytes:
    data = encode_message(value, "The answer")
    try:
        checker(wait.schema or {})(codec.decode(data))
    except Misfit as error:
        raise InvalidInput(f'The answer does not fit the {wait.kind} "{wait.title}": {error}.') from None
    return data


def find_wait(waits: Iterable[WaitInfo], kind: str, key: str | None, run: str) -> WaitInfo | None:
    """The open wait of this kind that the caller means. `run` is how an error message names the run."""
    found = [wait for wait in waits if wait.kind == kind and key in (None, wait.key)]
    if len(found) > 1:
        keys = ", ".join(wait.key for wait in found[:10])
        raise InvalidInput(f"{run} has {len(found)} open {kind}s. Name the step: {keys}.")
    return found[0] if found else None
