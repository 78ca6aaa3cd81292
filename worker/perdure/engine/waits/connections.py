"""Connections: the flow waits until one is there, and a step gets a token from it."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from typing import Any

import msgspec

from perdure.engine.operation import Operation
from perdure.engine.scope import FlowError, Scope, current, flow_scope, qualified
from perdure.engine.steps.attempt import Attempt
from perdure.engine.steps.connection_wait import default_title
from perdure.engine.waits.approvals import Pending, Question
from perdure.model import codec, secrets
from perdure.model.connections import OAuth2, checked_oauth, needs_no_person
from perdure.model.effects import Consume, Effect, OpenWait
from perdure.model.entries import Phase
from perdure.model.errors import InvalidInput, StepError
from perdure.model.inbox import Message
from perdure.model.text import check_identifier
from perdure.model.units import Duration


class Connection(msgspec.Struct, frozen=True):
    """A connection of the run's workspace. It holds only the name, so it can be logged and passed around."""

    name: str

    def __post_init__(self) -> None:
        check_identifier(self.name, "A connection's name")

    def __str__(self) -> str:
        return f"[connection:{self.name}]"

    async def token(self, *, rejected: str | None = None) -> str:
        """In a step: the API key, or an access token that has not expired. From here on it is censored.

        `rejected` is a token that the provider would not take, which is replaced if it can be. If the connection
        is gone, this raises; the run then waits for it, and makes the attempt again.
        """
        attempt = current.get()
        if not isinstance(attempt, Attempt):
            raise FlowError("Connection.token() works only in a step. Pass the connection to one.")
        execution = attempt.execution
        asking = execution.host.token(self.name, rejected)
        if asyncio.get_running_loop() is execution.outer:
            token = await asking
        else:  # a plain step, through asyncio.run
            token = await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(asking, execution.outer))
        if token.outcome == "given":
            secrets.current().learn_token(self.name, token.text, attempt)
            return token.text
        if token.outcome == "missing":
            attempt.note_missing(self.name)
            raise StepError(f'The connection "{self.name}" is not there. {token.text}'.strip(), code="NOT_CONNECTED")
        message = f'The connection "{self.name}" could not be refreshed. {token.text}'
        raise StepError(message, code="REFRESH_FAILED", retryable=token.outcome == "unavailable")


class _Request(Question):
    """A wait for a connection.

    If the connection exists, the database answers as soon as the wait opens. If client credentials are all that it
    needs, the database creates the connection itself.
    """

    compares_input = False  # the key says which connection

    def __init__(
        self, scope: Scope, wanted: Connection, title: str, oauth: OAuth2 | None, timeout: Duration | None, name: str
    ) -> None:
        super().__init__(scope, "connection", title, Any, timeout, name)
        self.wanted = wanted
        self.needs_no_person = needs_no_person(oauth)
        self._schema = {"connection": wanted.name, "oauth": msgspec.to_builtins(oauth)}
        self.execution.steps.remember_prompt(wanted.name, self._title, self._schema)

    def describe(self) -> str:
        return f'the connection "{self.wanted.name}"'

    def opening_effects(self) -> Sequence[Effect]:
        return [OpenWait(self.key, "connection", self.topic, self.until, self._title, self.ref, self._schema)]

    def take(self, message: Message) -> None:
        self.settle(Phase.COMPLETED, codec.encode(self.wanted), [Consume([message.id])])

    def decode(self, data: bytes) -> Connection:
        return self.wanted


class _Lookup(Operation):
    def __init__(self, scope: Scope, connection: str) -> None:
        super().__init__(scope, qualified("missing", connection))
        self._connection = connection

    def begin(self) -> None:
        self.execution.look_up(self._look())

    async def _look(self) -> None:
        connected = await self.execution.host.is_connected(self._connection)
        if not self.settled:
            self.settle(Phase.COMPLETED, codec.encode(not connected))


class PendingConnection(Pending[Connection]):
    """A request for a connection. Send out its `link` if it is `missing()`, then await it."""

    _question: _Request

    async def missing(self) -> bool:
        """Whether someone has yet to provide it. The answer is logged."""
        if self._question.needs_no_person:
            return False
        return await _Lookup(flow_scope("missing"), self._question.wanted.name).perform()  # type: ignore[no-any-return]


def request(name: str, oauth: object, title: object, timeout: Duration | None, step: str | None) -> PendingConnection:
    scope, wanted = flow_scope("perdure.connection"), Connection(name)
    if not isinstance(title, str | None):
        raise InvalidInput(f"A title must be text, got {title!r:.60}.")
    provider = None if oauth is None else checked_oauth(oauth)
    key = step or qualified("connection", name)
    return PendingConnection(_Request(scope, wanted, title or default_title(name), provider, timeout, key))


def connection(
    name: str, *, oauth: OAuth2 | None = None, title: str | None = None, timeout: Duration | None = None
) -> PendingConnection:
    """The workspace's connection of this name. If there is none, awaiting it waits for one, or raises TimeoutError.

    Whoever opens the link is asked for an API key, or with `oauth`, to sign in at the provider. With an `oauth`
    that has no `authorize_url`, nobody is asked: the worker signs in with the client's own credentials.
    """
    return request(name, oauth, title, timeout, None)
