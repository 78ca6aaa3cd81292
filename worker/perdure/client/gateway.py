"""What a server needs: who a caller is, and a client of their workspace. One pool of connections serves them all."""

from __future__ import annotations

import secrets
from datetime import timedelta

import msgspec

from perdure.client.access import Role, digest
from perdure.client.client import Client
from perdure.client.session import Session
from perdure.model.inbox import answer_topic
from perdure.store.database import Database

SIGN_IN_LASTS = timedelta(days=7)

_CONNECTIONS = 6


class Identity(msgspec.Struct, frozen=True):
    workspace: str
    name: str
    role: Role


class Gateway:
    def __init__(self, url: str) -> None:
        self._session = Session(url, None, connections=_CONNECTIONS)

    @property
    def _database(self) -> Database:
        return self._session.database

    async def close(self) -> None:
        await self._session.close()

    async def client(self, workspace: str, actor: str) -> Client:
        """A client of the workspace, on the shared connections. Do not close it."""
        client = Client.__new__(Client)
        client._use(await self._session.lend(workspace, actor))
        return client

    async def holder_of_token(self, token: str) -> Identity | None:
        return await self._identify("identify_token", token)

    async def holder_of_cookie(self, cookie: str) -> Identity | None:
        return await self._identify("identify_cookie", cookie)

    async def _identify(self, query: str, secret: str) -> Identity | None:
        row = await self._database.row(query, digest(secret))
        return Identity(row["workspace"], row["name"], Role(row["role"])) if row else None

    async def sign_in(self, token: str) -> str:
        """A cookie that stands for the token."""
        cookie = secrets.token_hex(32)
        await self._database.fetch("sign_in", digest(token), digest(cookie), SIGN_IN_LASTS)
        return cookie

    async def sign_out(self, cookie: str) -> None:
        await self._database.fetch("sign_out", digest(cookie))

    async def workspace_of_link(self, link: str) -> str | None:
        workspace: str | None = await self._database.value("workspace_of_wait", answer_topic(link))
        return workspace

    async def tally(self) -> None:
        """Brings the counts behind `Client.outcomes` up to date. Any number of servers may do it at once."""
        while await self._database.value("tally"):
            pass
