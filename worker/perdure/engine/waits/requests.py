"""Asks that flow code answers, after whatever steps the answer needs."""

from __future__ import annotations

from typing import Any, Generic, TypeVar, overload

from perdure.engine.operation import Operation
from perdure.engine.scope import FlowError, Scope, flow_scope, qualified
from perdure.engine.waits.signals import Receive, check_unhandled
from perdure.model.answers import encode_message
from perdure.model.effects import Answer
from perdure.model.entries import Entry, Phase
from perdure.model.inbox import Message, signal_topic
from perdure.model.redone_messages import taken_by
from perdure.model.units import Duration

T = TypeVar("T")


class _RequestWait(Receive):
    ask = ""

    def describe(self) -> str:
        return f'the request "{self._name}"'

    def acknowledgement(self, message: Message) -> Answer:
        return Answer(message.topic, message.ask, "taken")

    def deliver(self, entry: Entry, data: bytes) -> None:
        if message := taken_by(entry):
            self.ask = message.ask
        super().deliver(entry, data)


class _Reply(Operation):
    def __init__(self, scope: Scope, name: str, ask: str, value: Any) -> None:
        self._answer = Answer(signal_topic(name), ask, "answered", encode_message(value, "The answer"))
        super().__init__(scope, qualified("reply", name))
        self.set_input(value, "The answer")

    def begin(self) -> None:
        self.settle(Phase.COMPLETED, effects=[self._answer] if self._answer.key else ())
        self.execution.waits.hurry()


class Request(Generic[T]):
    """What `perdure.request` returns: the `payload` that was sent, and a way to answer its sender."""

    def __init__(self, name: str, payload: T, ask: str) -> None:
        self.payload = payload
        self._name = name
        self._ask = ask  # empty for a plain signal
        self._replied = False

    def __repr__(self) -> str:
        return f'<request "{self._name}">'

    async def reply(self, value: Any = None) -> None:
        """Makes `value` the result of the sender's `ask`. If it was sent as a plain signal, nobody gets the value."""
        scope = flow_scope("Request.reply")
        if self._replied and not scope.execution.closed:
            raise FlowError(f'The request "{self._name}" has been answered already. Reply to each request once.')
        reply = _Reply(scope, self._name, self._ask, value)
        self._replied = True
        try:
            await reply.perform()
        finally:
            self._replied = reply.error is None  # one that was cancelled in time has answered nothing


@overload
async def request(name: str, type: type[T], *, timeout: Duration | None = None) -> Request[T]: ...
@overload
async def request(name: str, type: Any = Any, *, timeout: Duration | None = None) -> Request[Any]: ...
async def request(name: str, type: Any = Any, *, timeout: Duration | None = None) -> Request[Any]:
    """Takes the next ask of this name, also one sent earlier, for the flow to reply to. Raises TimeoutError.

    An ask that does not fit `type` is passed over, and its sender gets the error.
    """
    scope = flow_scope("perdure.request")
    wait = _RequestWait(scope, name, type, timeout, qualified("request", check_unhandled(scope, name)))
    payload = await wait.perform()
    return Request(name, payload, wait.ask)
