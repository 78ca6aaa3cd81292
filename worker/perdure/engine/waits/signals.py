"""Waiting for the outside: signals sent to this run, and events emitted to its workspace."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar, overload

from perdure.engine.scope import Scope, flow_scope, qualified
from perdure.engine.waits.wait import Wait
from perdure.model import codec, typed
from perdure.model.answers import failed_answer
from perdure.model.effects import Answer, CloseWait, Consume, Effect, OpenWait
from perdure.model.entries import Entry, Phase
from perdure.model.errors import InvalidInput
from perdure.model.inbox import EventQuery, Message, event_topic, signal_topic
from perdure.model.jsonio import jsonable, preview, to_json
from perdure.model.redone_messages import took
from perdure.model.text import check_name
from perdure.model.units import Duration
from perdure.model.unknown_fields import drops_fields

T = TypeVar("T")


class InboxWait(Wait):
    """Takes the next message of its topic that fits its type."""

    def __init__(self, scope: Scope, name: str, annotation: Any, timeout: Duration | None) -> None:
        self._convert = typed.converter(annotation)
        super().__init__(scope, name, timeout)

    def decode(self, data: bytes) -> Any:
        return self._convert(super().decode(data))

    def take(self, message: Message) -> None:
        try:
            self.result = self.decode(message.value)
        except typed.Misfit as error:
            self.reject(message, error, [Consume([message.id])])
        else:
            self.accept(message, [Consume([message.id])])

    def accept(self, message: Message, consume: Sequence[Effect]) -> None:
        self.settle(Phase.COMPLETED, message.value, consume)

    def reject(self, message: Message, error: typed.Misfit, consume: Sequence[Effect]) -> None:
        """A sender's mistake must not end a run that has waited a month."""
        self.execution.main.transcript.add(
            "error",
            f"Ignored {self.describe()}: {error}.",
            {"payload": codec.decode(message.value)},
        )
        self.execution.record(None, consume, decisive=True)


class Receive(InboxWait):
    def __init__(
        self, scope: Scope, name: str, annotation: Any, timeout: Duration | None, step: str | None = None
    ) -> None:
        super().__init__(scope, step or qualified("receive", name), annotation, timeout)
        self._name, self._is_named = name, step is not None
        self.topic = signal_topic(name)

    def describe(self) -> str:
        return f'the signal "{self._name}"'

    def take(self, message: Message) -> None:
        if self.execution.waits.newer_build and not self._takes_whole(message):
            self.execution.waits.defer(message)
        else:
            super().take(message)

    def accept(self, message: Message, consume: Sequence[Effect]) -> None:
        self.ref = took(message) if self._is_named else ""
        super().accept(message, [*consume, self.acknowledgement(message)] if message.ask else consume)
        self._hurry(message)

    def reject(self, message: Message, error: typed.Misfit, consume: Sequence[Effect]) -> None:
        super().reject(message, error, [*consume, failed_answer(message, error)] if message.ask else consume)
        self._hurry(message)

    def acknowledgement(self, message: Message) -> Answer:
        """An ask that `receive` takes is answered with None, which tells its sender that the flow has it."""
        return Answer(message.topic, message.ask, "answered", codec.encode(None))

    def _hurry(self, message: Message) -> None:
        if message.ask:
            self.execution.waits.hurry()

    def _takes_whole(self, message: Message) -> bool:
        payload = codec.decode(message.value, reveal=True)
        try:
            return not drops_fields(payload, self._convert(payload))
        except typed.Misfit:
            return False


def check_unhandled(scope: Scope, name: str) -> str:
    if check_name(name, "A signal's name") in scope.execution.flow.handlers:
        raise InvalidInput(f'The signal "{name}" goes to a handler. Wait for its effect with perdure.wait_until.')
    return name


@overload
async def receive(name: str, type: type[T], *, timeout: Duration | None = None) -> T: ...
@overload
async def receive(name: str, type: Any = Any, *, timeout: Duration | None = None) -> Any: ...
async def receive(name: str, type: Any = Any, *, timeout: Duration | None = None) -> Any:
    """The payload of the next signal of this name, also one sent earlier. Raises TimeoutError.

    A signal that does not fit `type` is noted in the run's logs and passed over.
    """
    scope = flow_scope("perdure.receive")
    return await Receive(scope, check_unhandled(scope, name), type, timeout).perform()


class EventWait(Wait):
    topic: str

    def __init__(
        self, scope: Scope, name: str, match: Mapping[str, Any], timeout: Duration | None, step: str | None = None
    ) -> None:
        super().__init__(scope, step or qualified("event", name), timeout)
        self._name = name
        self.topic = event_topic(name)
        self.set_input(dict(match), "An event's match")
        self._match = jsonable(self.input)
        self._kind = name, self.fingerprint  # waits of one kind get each event once
        if step:  # the key is then the step's name, so the input must say which event
            self.set_input({"event": name, "match": self.input}, "An event's match")
        # Fixed now, so that waits which are open together get the same event, also with a crash between them.
        self._passed = self.execution.waits.events_taken(self._kind, self._match)

    def describe(self) -> str:
        return f'the event "{self._name}"' + (f" matching {to_json(preview(self._match))}" if self._match else "")

    def opening_effects(self) -> Sequence[Effect]:
        return [OpenWait(self.key, "event", self.topic, self.until, match=self._match)]

    def closing_effects(self) -> Sequence[Effect]:
        return [CloseWait(self.key)]

    def begin(self) -> None:
        super().begin()
        self.execution.waits.add_event_query(EventQuery(self.key, self._name, self._match, self._passed))

    def take(self, message: Message) -> None:
        self.ref = str(message.id)
        self.settle(Phase.COMPLETED, message.value)

    def deliver(self, entry: Entry, data: bytes) -> None:
        if entry.ref:
            self.execution.waits.note_event(self._kind, int(entry.ref))
        super().deliver(entry, data)


async def wait_for_event(name: str, match: Mapping[str, Any] | None = None, *, timeout: Duration | None = None) -> Any:
    """The payload of the first event since the run began that has all of `match`. Raises TimeoutError.

    Waiting again with the same name and match gives the next such event, also after `continue_as`.
    """
    scope = flow_scope("perdure.wait_for_event")
    return await EventWait(scope, check_name(name, "An event's name"), match or {}, timeout).perform()
