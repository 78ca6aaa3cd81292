"""`perdure.stream` and `perdure.progress`: output that is kept beside the run's log, and never replayed."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from perdure.engine.scope import FlowError, Scope, current
from perdure.engine.steps.output import within_budget
from perdure.model import codec
from perdure.model.errors import InvalidInput, TooLarge
from perdure.model.limits import KIB, check_size
from perdure.model.output import MAX_ITEM, MAX_PROGRESS, Publish
from perdure.model.text import check_name

if TYPE_CHECKING:
    from perdure.engine.execution import Execution


def stream(value: Any, name: str = "default") -> None:
    """Adds an item to one of the run's streams, which `Run.stream` reads while the run executes.

    From flow code each item arrives exactly once. If a step runs again, readers get an item with `reset`, and then the
    new attempt's items. Outside a run it does nothing.
    """
    check_name(name, "A stream's name")
    data = check_size(codec.encode_for_readers(value), MAX_ITEM, "A stream's item")
    place = current.get()
    if isinstance(place, Scope):
        place.execution.main.output.publish(name, data)
    elif place:
        place.call.open_output().publish(place, name, data)
        place.note_life()


def progress(value: Any) -> None:
    """Saves a step's place. If the step runs again, `perdure.context().progress` is this value or an earlier one.

    Call it after the work that the value stands for. It also tells a step with `stall` that it is alive. Outside a run
    it does nothing.
    """
    place = current.get()
    if isinstance(place, Scope):
        raise FlowError("perdure.progress works only in a step. From flow code, use perdure.stream.")
    data = _encode_progress(value)
    if place:
        place.call.open_output().save(place, data)
        place.note_life()


def _encode_progress(value: Any) -> bytes:
    if not (data := codec.encode_plain(value)):
        encoder = codec.Encoder()
        data = encoder.encode(value, "A step's progress")
        # No annotation says what to rebuild, so it would be the retry that found a dict in place of its object.
        if not encoder.exact:
            raise InvalidInput(
                "A step's progress holds an object that would not come back in its class. "
                "Give it numbers, text, dates, lists and dicts."
            )
    if len(data) > MAX_PROGRESS:
        raise TooLarge(
            f"A step's progress is {len(data):,} bytes, past the limit of {MAX_PROGRESS // KIB} KiB. "
            "Save the step's place, such as an offset or a cursor, and not its work."
        )
    return data


class FlowOutput:
    """The items of flow code, which makes them again on every replay.

    An item's place is the number of outcomes that the flow had been given, and its own number since the last of them.
    A replay gives it the same place, and the database keeps one item for each. Most repeats are not even sent. Writes
    commit in order, and an operation is logged only after the flow has gone idle, so the entry of one that was asked
    for no earlier than the item proves that the item was committed.
    """

    def __init__(self, execution: Execution) -> None:
        self._execution = execution
        self._seen = self._number = self._streamed = 0

    def publish(self, name: str, data: bytes) -> None:
        execution = self._execution
        self._streamed = within_budget(self._streamed, data, "The flow")
        self._seen, self._number = execution.delivered, self._number + 1 if self._seen == execution.delivered else 1
        following = execution.replay.remaining
        # An entry of epoch 0 was reused from another run, whose stream has the item.
        if execution.closed or (following and following[0].epoch and following[0].seen >= self._seen):
            return
        effect = Publish(name, data, place=f"{self._seen}.{self._number}")
        if execution.live:
            execution.host.write(None, [effect], urgent=True)
        else:
            execution.record(None, [effect])
