"""One firing of a schedule or a poll: what it starts from, and what it commits."""

from __future__ import annotations

import hashlib
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple, TypeVar

from perdure.client.oauth_refresh import Tokens
from perdure.model import secrets
from perdure.model.effects import NewRun
from perdure.model.errors import Unavailable
from perdure.model.flows import FlowSpec
from perdure.model.triggers import Email, Feed, Poll
from perdure.store.database import Database
from perdure.triggers.payloads import credential

R = TypeVar("R")
Mark = bytes


def mark(*parts: str | bytes) -> Mark:
    """A digest by which an item is recognised later. Marks are stored, so the formula must never change."""
    digest = hashlib.sha256()
    for part in parts:
        data = part if isinstance(part, bytes) else part.encode(errors="surrogatepass")
        digest.update(len(data).to_bytes(8) + data)
    return digest.digest()[:16]


class Item(NamedTuple):
    value: Any
    known_by: Sequence[Mark]  # it has fired if one of these is stored
    marks: Sequence[Mark]  # these are stored, whether it fires or not


@dataclass(frozen=True)
class Firing:
    database: Database
    trigger_id: int
    flow: FlowSpec
    now: datetime  # by the database's clock
    cursor: Any
    first: bool  # no firing has succeeded yet
    busy: bool  # its last run has not ended
    workspace: str
    tokens: Tokens

    async def known(self, marks: Iterable[Mark]) -> set[Mark]:
        """Those of the marks that are stored. Nobody else adds any while this firing holds the trigger."""
        return {row["mark"] for row in await self.database.fetch("known_marks", self.trigger_id, list(marks))}

    async def signed_in(
        self, trigger: Poll | Feed | Email, use: Callable[[str], Awaitable[R]], *, refusal: type[Exception]
    ) -> R:
        """Calls `use` with the trigger's secret or its connection's token.

        A token can be revoked before it expires, so after a `refusal` it is replaced and tried once more.
        """
        if trigger.connection is None:
            return await use(credential(trigger.secret))
        token = await self._token(trigger.connection, None)
        try:
            return await use(token)
        except refusal:
            if (renewed := await self._token(trigger.connection, token)) == token:
                raise
        return await use(renewed)

    async def _token(self, connection: str, rejected: str | None) -> str:
        token = await self.tokens.get(self.workspace, connection, rejected)
        if token.outcome == "given":
            secrets.current().learn_token(connection, token.text)
            return token.text
        advice = f"Provide it with `perdure connection set {connection}`, or from a flow that asks for it."
        cause = f"{token.text} {advice}".strip() if token.outcome == "missing" else token.text
        raise Unavailable(f'The connection "{connection}" gave no token. {cause}')


@dataclass
class Outcome:
    """All of it commits together, or none."""

    cursor: Any
    due: datetime
    runs: list[NewRun] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)
    error: str | None = None  # why an item was skipped; it is shown, but is no failure
    skipped: bool = False  # a schedule dropped a tick, since its last run has not ended
