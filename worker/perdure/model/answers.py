"""What callers send to a run that waits: signals, events, and answers to approvals and forms."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from perdure.model import codec, failures
from perdure.model.effects import Answer
from perdure.model.errors import InvalidInput, Refused
from perdure.model.jsonio import jsonable
from perdure.model.limits import MAX_MESSAGE, check_size
from perdure.model.schemas import checker
from perdure.model.text import check_name
from perdure.model.typed import Misfit

if TYPE_CHECKING:
    from perdure.model.inbox import Message
    from perdure.model.runs import WaitInfo

LINK_CLOSED = "This link is not open: it was used already, its wait is over, or it is mistyped."


def encode_message(payload: Any, what: str) -> bytes:
    return check_size(codec.encode_for_others(payload, what), MAX_MESSAGE, what)


def event_fields(data: bytes) -> dict[str, Any]:
    """What of an event's payload a wait can match."""
    fields = jsonable(codec.decode(data))
    return fields if isinstance(fields, dict) else {}


def check_message(name: str, payload: Any, key: str | None) -> bytes:
    """The payload of a signal or an ask, encoded."""
    check_name(name, "A signal's name")
    if key is not None:
        check_name(key, "A key")
    return encode_message(payload, "The signal")


def failed_answer(message: Message, error: Exception) -> Answer:
    """The answer to an ask whose payload did not fit, or whose handler raised."""
    if isinstance(error, Misfit):
        error = InvalidInput(f'The payload does not fit "{message.topic.partition(":")[2]}": {error}.')
    return Answer(message.topic, message.ask, "failed", failures.encode_failure(error, failures.describe(error)))


def not_answered_yet(run: str, name: str, key: str) -> TimeoutError:
    return TimeoutError(f'{run} has not answered "{name}" in time, and still may. Ask again with the key "{key}".')


def unanswered(run: str, name: str, outcome: str) -> Refused:
    """The error of an ask that will get no answer, for an outcome of `perdure.answers`. `run` names the run."""
    if outcome == "signal":
        return Refused(f'{run} got "{name}" with this key as a signal, which has no answer. Ask with another key.')
    what = {"continued": "went on with continue_as", "gone": "was deleted", "cancelled": "was cancelled"}
    return Refused(f'{run} {what.get(outcome, outcome)} before it answered "{name}".')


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
