"""Declared state: signal handlers change it, and it is stored as it stands, not as a history."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from perdure.engine.replay import Divergence
from perdure.engine.scope import FlowError, Scope, flow_scope
from perdure.engine.waits.wait import Wait
from perdure.model import codec, failures, redone_changes
from perdure.model.answers import encode_message, failed_answer
from perdure.model.effects import Answer, Consume, Effect, SaveState
from perdure.model.entries import Entry, Kind, Phase
from perdure.model.errors import InvalidInput
from perdure.model.inbox import Message, signal_topic
from perdure.model.jsonio import preview, to_json
from perdure.model.limits import MAX_MESSAGE, MAX_ROW_VALUE, check_size
from perdure.model.typed import Misfit
from perdure.model.units import Duration
from perdure.model.unknown_fields import carry_over

if TYPE_CHECKING:
    from perdure.engine.execution import Execution


class StateKeeper:
    """Applies signals, and stores the state together with their consumption and their answers."""

    def __init__(self, execution: Execution) -> None:
        self._execution = execution
        flow = execution.flow
        self.handlers = {signal_topic(name): handler for name, handler in flow.handlers.items()}
        self._watchers: dict[str, StateWait] = {}
        self._applied: list[Message] = []  # since it was last stored
        self._consumed: list[int] = []
        self._answers: dict[int, Answer] = {}  # by the message's id
        assert flow.state is not None
        self._stored = execution.run.state or flow.encode_state(flow.state())
        # In a replay: changes that the state has from the old run, by their keys and functions.
        self.inherited_changes: dict[tuple[str, bytes], redone_changes.MadeChange] = {}
        if redone := execution.replay.reusables.get(redone_changes.REDONE):
            self._undo(redone_changes.listed_in(redone))
        # What this build's classes make of the stored state, which may have more fields. Worked out when needed.
        self._known = None if execution.run.state else self._stored
        self._saved = self._stored  # as it was last written
        if execution.run.state is None:
            execution.record(None, [SaveState(self._stored)])
        try:
            self.value = self._load()
        except Misfit as error:
            stored = f"the run has the state {to_json(preview(codec.decode(self._stored)))}"
            raise Divergence(stored, f"no longer accepts it as {flow.state.__name__}: {error}") from None

    def _undo(self, changes: list[redone_changes.MadeChange]) -> None:
        """Takes back the old run's changes that this replay will make again, or else notes them as made."""
        execution, run = self._execution, self._execution.run
        rewound, kept = redone_changes.REWOUND + run.run_id, redone_changes.NOT_REWOUND + run.run_id
        if not changes or execution.replay.has_mark(rewound):
            return
        if not execution.replay.has_mark(kept):
            earlier = redone_changes.undo(self._stored, changes)
            mark = Entry(Kind.MARK, rewound if earlier else kept, Phase.COMPLETED, run.epoch, execution.host.now())
            execution.record(mark, [SaveState(earlier)] if earlier else ())
            if earlier:
                self._stored = earlier
                return
            line = "The state keeps the old run's changes, since it was changed again after them. None is made twice."
            execution.main.transcript.add("warning", line, {"changes": [change.key for change in changes[:20]]})
        self.inherited_changes = {(change.key, change.function): change for change in changes}

    def watch(self, wait: StateWait) -> None:
        self._watchers[wait.key] = wait

    def unwatch(self, wait: StateWait) -> None:
        self._watchers.pop(wait.key, None)

    def _load(self) -> Any:
        return self._execution.flow.convert_state(codec.decode(self._stored, reveal=True))

    def _store(self, *, only_if_certain: bool = False) -> None:
        """Encodes the state as it stands, with the fields that another build stored and this one does not know."""
        encode = self._execution.flow.encode_state
        changed = encode(self.value)
        if self._known is None:
            self._known = self._stored
            with suppress(InvalidInput):  # a handler may have put right what this build could not store
                self._known = encode(self._load())
        stored, certain = carry_over(self._stored, self._known, changed)
        if only_if_certain and not certain:
            raise InvalidInput("The state's unknown fields may not stay where they belong.")
        self._stored, self._known = check_size(stored, MAX_ROW_VALUE, "The state"), changed

    def _handle(self, message: Message, *, whole: bool = False) -> None:
        payload = codec.decode(message.value, reveal=True)
        handler = self.handlers[message.topic]
        self.value, returned = handler.call(self.value, payload, whole=whole, asked=bool(message.ask))
        if message.ask:  # encoded now, since it may be a part of the state, which the next signal changes
            answer = encode_message(returned, "The answer")
            self._answers[message.id] = Answer(message.topic, message.ask, "answered", answer)

    def change(self, function: Callable[[Any], tuple[Any, bytes]]) -> tuple[bytes, bytes]:
        """Applies a change of the flow's own to the saved state. Returns its result, and the state to be stored."""
        try:
            self.value, result = function(self.value)
            self._store()
            self._saved = self._stored
        finally:
            self.value = self._load()  # also if it worked, so that the state shares no object with the flow's code
        return result, self._stored

    def apply(self, message: Message) -> None:
        self._consumed.append(message.id)
        try:
            self._handle(message)
        except Exception as error:
            if self._applied:  # one of those may have spoilt the state, so this one gets another try
                self._applied.append(message)
            else:
                self._reject(message, error)
            self._redo()
        else:
            self._applied.append(message)
        self._after_handling(message)

    def apply_if_lossless(self, message: Message) -> bool:
        """Applies a signal only if nothing of it or of the state is rejected or left out. Otherwise it stays unread."""
        if self._applied:
            self.save()
        try:
            self._handle(message, whole=True)
            self._store(only_if_certain=True)
        except Exception:
            self.value = self._load()
            self._answers.pop(message.id, None)
            return False
        self._consumed.append(message.id)
        self._after_handling(message)
        return True

    def _after_handling(self, message: Message) -> None:
        # A page of asks that each return a large state would otherwise become one write of hundreds of megabytes.
        if message.ask and sum(len(answer.value or b"") for answer in self._answers.values()) > MAX_MESSAGE:
            self.save()
        self.tell_watchers()

    def tell_watchers(self) -> None:
        for watcher in list(self._watchers.values()):
            watcher.check()

    def _redo(self) -> None:
        """Goes back to the stored state and applies the signals since, leaving out any that spoils it.

        Copying the state before every signal would cost as much as the state is large.
        """
        messages, self._applied = self._applied, []
        self.value = self._load()
        for message in messages:
            try:
                self._handle(message)
                self._store()
            except Exception as error:
                self._reject(message, error)
                self.value = self._load()

    def _reject(self, message: Message, error: Exception) -> None:
        if message.ask:
            self._answers[message.id] = failed_answer(message, error)
        info = failures.describe(error)
        line = f'Ignored the signal "{message.topic.partition(":")[2]}": {info.code}: {info.message}'
        self._execution.main.transcript.add("error", line, {"payload": codec.decode(message.value)})

    def save(self) -> bytes:
        if self._consumed:
            try:
                self._store()
            except InvalidInput:
                self._redo()
            effects: list[Effect] = [Consume(self._consumed), *self._answers.values()]
            if self._stored != self._saved:  # an ask may only read
                effects.append(SaveState(self._stored))
                self._saved = self._stored
            self._execution.record(None, effects, decisive=True)
            if self._answers:
                self._execution.waits.hurry()
            self._applied, self._consumed, self._answers = [], [], {}
        return self._stored


class StateWait(Wait):
    """Logs the state that it returned, which is all that a replay needs of it."""

    def __init__(
        self, scope: Scope, name: str, condition: Callable[[Any], object] | None, timeout: Duration | None
    ) -> None:
        flow = scope.execution.flow
        if flow.state is None:
            raise FlowError(f"perdure.{name} needs a flow with state: @flow(state=SomeClass).")
        super().__init__(scope, name, timeout)
        self._condition = condition

    @property
    def _keeper(self) -> StateKeeper:
        assert self.execution.waits.state
        return self.execution.waits.state

    def describe(self) -> str:
        return "a condition on its state"

    def begin(self) -> None:
        super().begin()
        if self._condition:
            self._keeper.watch(self)
            self.check()

    def check(self) -> None:
        assert self._condition
        try:
            met = self._condition(self._keeper.value)
        except Exception as error:
            self.fail(error, failures.describe(error, self.key))
        else:
            if met:
                self.settle(Phase.COMPLETED, self._keeper.save())

    def expire(self) -> None:
        if self._condition:
            super().expire()
        else:
            self.settle(Phase.COMPLETED, self._keeper.save())

    def settle(self, *args: Any, **more: Any) -> None:
        self._keeper.unwatch(self)
        super().settle(*args, **more)

    def decode(self, data: bytes) -> Any:
        return self.execution.flow.convert_state(super().decode(data))


async def state() -> Any:
    """A copy of the run's state, with every signal sent so far applied."""
    # A wait that is due at once comes after all the messages sent before it.
    return await StateWait(flow_scope("perdure.state"), "state", None, 0).perform()


async def wait_until(condition: Callable[[Any], object], *, timeout: Duration | None = None) -> Any:
    """Waits until `condition(state)` is true, and returns a copy of that state. Raises TimeoutError."""
    return await StateWait(flow_scope("perdure.wait_until"), "wait_until", condition, timeout).perform()
