"""Connections' tokens, for steps and triggers. Executors never refresh one, since they may be killed at any moment.

Of all replicas, the one that marks the connection's row asks the provider. The others wait for the result.
"""

from __future__ import annotations

import asyncio
import uuid
from contextlib import suppress
from typing import Any

import msgspec

from perdure.client import oauth
from perdure.client.oauth import Credentials
from perdure.model.connections import OAuth2, Token, needs_no_person
from perdure.model.errors import Unavailable
from perdure.model.secrets import Locked
from perdure.store.database import Database, Row
from perdure.store.encryption import Keys, Label
from perdure.store.secrets import load_secrets

_REFRESH_LEASE = oauth.TIMEOUT + 15
_LOOK_EVERY = 0.1
_CUT_OFF = "A refresh was cut off, and its token may be spent."


class Tokens:
    def __init__(self, database: Database, keys: Keys) -> None:
        self._keys = keys
        self._database = database
        self._refreshes: set[asyncio.Task[Token | None]] = set()
        self._closing = False

    async def is_connected(self, workspace: str, name: str) -> bytes:
        row = await self._database.row("read_connection", workspace, name)
        return msgspec.msgpack.encode(row is not None and row["problem"] is None)

    async def token(self, workspace: str, name: str, rejected: str | None) -> bytes:
        return msgspec.msgpack.encode(await self.get(workspace, name, rejected))

    async def get(self, workspace: str, name: str, rejected: str | None) -> Token:
        """A token that has not expired. `rejected` is one that the provider would not take."""
        try:
            return await self._token(Label("connection", workspace, name), rejected)
        except Locked as error:
            return Token("locked", str(error))
        except oauth.Denied as error:
            return Token("unavailable" if isinstance(error, oauth.Unreachable) else "refused", str(error))

    async def close(self) -> None:
        """Waits for the refreshes under way, since one that is dropped may lose the connection's refresh token."""
        self._closing = True
        if self._refreshes:
            await asyncio.wait(self._refreshes, timeout=_REFRESH_LEASE)

    async def _token(self, label: Label, rejected: str | None) -> Token:
        where, first = (label.workspace, label.name), None
        while (row := await self._database.row("read_connection", *where)) and row["problem"] is None:
            provider = row["oauth"] and msgspec.json.decode(row["oauth"], type=OAuth2)
            held = self._open(row["sealed"], label)
            first = first or held
            # What another replica has just got is as fresh as can be had.
            if held.access and (held != first or not (row["stale"] or (held.access == rejected and provider))):
                return Token("given", held.access)
            if row["refreshing"] or self._closing:
                await asyncio.sleep(_LOOK_EVERY)
            elif not needs_no_person(provider) and (held.refresh is None or (row["refresh_id"] and row["rotates"])):
                problem = _CUT_OFF if held.refresh else "Its token is no longer good, and it has no refresh token."
                await self._database.fetch("give_up_connection", *where, row["sealed"], row["refresh_id"], problem)
            else:
                task = asyncio.create_task(self._refresh(label, row, provider, held))
                self._refreshes.add(task)
                task.add_done_callback(self._refreshes.discard)
                if token := await asyncio.shield(task):
                    return token
        return Token("missing", row["problem"] if row else "")

    def _open(self, encrypted: bytes, label: Label) -> Credentials:
        if encrypted:
            return msgspec.json.decode(self._keys.decrypt(encrypted, label), type=Credentials)
        # Client credentials have no token until their first use. A worker that could not store one must not ask.
        self._keys.encrypt(b"", label)
        return Credentials("")

    async def _refresh(self, label: Label, row: Row, provider: OAuth2, held: Credentials) -> Token | None:
        """None if the row is to be read again."""
        where, mine = (label.workspace, label.name), uuid.uuid4()
        secret = oauth.client_secret(provider, await load_secrets(self._database, label.workspace, self._keys))
        as_read = row["sealed"], row["refresh_id"], row["oauth"]
        if not await self._insist("begin_refresh", *where, *as_read, mine, _REFRESH_LEASE):
            return None
        token = None if needs_no_person(provider) else held.refresh
        try:
            grant = await (oauth.refresh(provider, secret, token) if token else oauth.sign_in(provider, secret))
        except (oauth.Denied, oauth.InDoubt) as error:
            problem = _problem(error, rotates=row["rotates"]) if token else None
            await self._insist("end_refresh", *where, mine, problem)
            if problem:
                return None
            if isinstance(error, oauth.InDoubt):
                return Token("unavailable", str(error))
            raise
        encrypted = self._keys.encrypt(msgspec.json.encode(grant.credentials), label)
        rotates = grant.credentials.refresh != token
        await self._insist("finish_refresh", *where, mine, encrypted, grant.fresh_for, rotates)
        return Token("given", grant.credentials.access)

    async def _insist(self, query: str, *args: Any) -> Any:
        """Repeats a query until the database answers.

        Each of these queries is safe to repeat. Until it commits, only this process knows what became of the token.
        """
        while True:
            with suppress(Unavailable):
                return await self._database.value(query, *args)
            await asyncio.sleep(5 * _LOOK_EVERY)


def _problem(error: Exception, *, rotates: bool) -> str | None:
    """Why a person must sign in again after this failure of a refresh, if they must."""
    if isinstance(error, oauth.Revoked):
        return f"Its grant was revoked or has expired: {error}"
    return f"{_CUT_OFF} {error}" if isinstance(error, oauth.InDoubt) and rotates else None
