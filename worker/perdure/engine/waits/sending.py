"""Signals and events that flow code sends. Each commits with its entry in the log, so it is sent exactly once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from uuid import UUID

from perdure.engine.operation import Operation
from perdure.engine.scope import Scope, flow_scope, qualified
from perdure.engine.waits.wait import Wait
from perdure.model.answers import encode_message, event_fields
from perdure.model.effects import Consume, Effect, Emit, SendSignal
from perdure.model.entries import Phase
from perdure.model.errors import ErrorInfo, NotFound, Refused
from perdure.model.inbox import Message
from perdure.model.text import check_name


def _message_key(operation: Operation) -> str:
    """The same in a replay of the finished run, which therefore sends the message again only if it has changed."""
    return operation.execution.derive(f"{operation.key}/:{operation.fingerprint.hex()}")


class Sending(Wait):
    """Sends a signal with its first entry. It then waits for the receipt, which that commit puts in its own inbox."""

    topic: str

    def __init__(self, scope: Scope, to: str | UUID, name: str, payload: Any, step: str | None = None) -> None:
        self._to = check_name(str(to) if isinstance(to, UUID) else to, "The id or key of the run to signal")
        self._name = check_name(name, "A signal's name")
        self._payload = encode_message(payload, "The signal")
        super().__init__(scope, step or qualified("signal", name), None)
        self.set_input({"run": self._to, "signal": name, "payload": payload}, "The signal")
        self.topic = "receipt:" + self.execution.derive(f"{self.key}/:{self.execution.run.run_id}")

    def describe(self) -> str:
        return f'its signal "{self._name}" to be sent'

    def opening_effects(self) -> Sequence[Effect]:
        return [SendSignal(self._to, self._name, self._payload, _message_key(self), self.topic)]

    def take(self, message: Message) -> None:
        consume, outcome = [Consume([message.id])], message.value.decode()
        if outcome == "sent":
            return self.settle(Phase.COMPLETED, effects=consume)
        error = (
            NotFound(f"There is no run {self._to} in workspace {self.execution.run.workspace}.")
            if outcome == "missing"
            else Refused(f"Run {self._to} is {outcome}, so it cannot receive a signal.")
        )
        return self.fail(error, ErrorInfo(error.code, str(error), step=self.key), consume)


class Emitting(Operation):
    def __init__(self, scope: Scope, name: str, payload: Any, step: str | None = None) -> None:
        self._name = check_name(name, "An event's name")
        self._payload = encode_message(payload, "The event")
        super().__init__(scope, step or qualified("emit", name))
        self.set_input({"event": name, "payload": payload}, "The event")

    def begin(self) -> None:
        event = Emit(self._name, self._payload, event_fields(self._payload), _message_key(self))
        self.settle(Phase.COMPLETED, effects=[event])


async def signal(run_id: str | UUID, name: str, payload: Any = None) -> None:
    """Sends a signal from flow code, exactly once, to the run of this workspace that has this id or key.

    Raises NotFound if there is no such run, and Refused if it has finished.
    """
    await Sending(flow_scope("perdure.signal"), run_id, name, payload).perform()


async def emit(name: str, payload: Any = None) -> None:
    """Emits an event to the workspace from flow code, exactly once."""
    await Emitting(flow_scope("perdure.emit"), name, payload).perform()
