"""A step's wait for a connection that its attempt lacked. It is logged under the step's own key."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from msgspec.structs import replace

from perdure.engine.waits.approvals import new_link
from perdure.model import failures
from perdure.model.effects import CloseWait, Consume, Effect, OpenWait
from perdure.model.entries import Entry, Phase
from perdure.model.errors import ErrorInfo
from perdure.model.inbox import Message, answer_topic

if TYPE_CHECKING:
    from perdure.engine.steps.call import StepCall
    from perdure.model.units import Micros


def default_title(connection: str) -> str:
    return f"Connect {connection}"


def open_request(call: StepCall, connection: str, failure: Entry) -> tuple[Entry, Sequence[Effect]]:
    """What is logged in place of the attempt's failure."""
    link, value = new_link(), failures.encode_error(ErrorInfo("NOT_CONNECTED", connection))
    title, schema = call.execution.steps.prompts.get(
        connection, (default_title(connection), {"connection": connection})
    )
    entry = replace(failure, phase=Phase.WAITING, value=value, until=0, ref=link)
    return entry, [OpenWait(call.key, "connection", answer_topic(link), None, title, link, schema)]


class ConnectionWait:
    until: Micros | None = None

    def __init__(self, call: StepCall, entry: Entry) -> None:
        self._call = call
        self._connection = failures.decode_error(entry.value).message
        self.key = call.key
        self.topic = answer_topic(entry.ref)

    def describe(self) -> str:
        return f'the connection "{self._connection}", which step "{self.key}" needs'

    def expire(self) -> None:
        raise AssertionError("It has no deadline.")

    def take(self, message: Message) -> None:
        call = self._call
        entry = call.entry(Phase.STARTED, call.execution.host.now(), attempt=call.next_attempt)
        call.execution.note(call, entry, [Consume([message.id]), *self.close()])
        call.begin()

    def close(self) -> Sequence[Effect]:
        self._call.execution.waits.remove(self)
        return [CloseWait(self.key)]
