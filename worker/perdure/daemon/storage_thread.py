"""Everything slow or large that a daemon reads and writes, on a thread with its own loop and connections."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Coroutine
from typing import Any, NamedTuple, TypeVar

import msgspec
import uvloop

from perdure.client.oauth_refresh import Tokens
from perdure.daemon.settings import Settings
from perdure.model.claims import Assignment
from perdure.model.errors import NotFound, Refused
from perdure.model.limits import MIB
from perdure.model.secrets import Stored
from perdure.store import flows
from perdure.store.database import Database
from perdure.store.encryption import Keys
from perdure.store.inbox import read_inbox
from perdure.store.logs import Logs, StoredLog
from perdure.store.secrets import load_secrets

T = TypeVar("T")

_WORKSPACES = 256  # how many workspaces' secrets are cached


class Graph(NamedTuple):
    document: bytes
    timeout: float | None


class StorageThread:
    def __init__(self, settings: Settings) -> None:
        self.database = Database(settings.database_url, "archive", size=3, timeout=max(30, settings.lease))
        self.logs = Logs(self.database, settings.storage)
        self._keys = Keys()
        self._secrets: dict[str, Stored] = {}
        self.tokens = Tokens(self.database, self._keys)
        self._loop = uvloop.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="archive", daemon=True)
        self._thread.start()

    async def do(self, work: Coroutine[Any, Any, T]) -> T:
        """Runs a coroutine of `logs`, or of this class, on the storage thread."""
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, self._loop))

    async def load(self, run: Assignment) -> StoredLog | None:
        """Loads the payloads that the claim left out, and the log unless it is long.

        It is read after the claim, so that it has all that earlier claims committed.
        """
        if run.input is None:
            row = await self.database.row("run_payloads", run.run_id, MIB)
            if (size := row["size"]) > MIB:
                (row,) = await self.database.fetch("run_payloads", run.run_id, 2**31 - 1, size=size)
            run.input, run.state, run.tags = row["input"], row["state"], row["tags"]
        return await self.logs.load_if_short(run.run_id) if run.entries else StoredLog(0, b"", 0)

    def known_secrets(self, run: Assignment) -> Stored | None:
        """The cached secrets of the run's workspace, unless they have changed since. Any thread may call this."""
        stored = self._secrets.get(run.workspace)
        return stored if stored and stored.stamp == run.secrets_stamp else None

    async def load_secrets(self, workspace: str) -> Stored:
        stored = self._secrets[workspace] = await load_secrets(self.database, workspace, self._keys)
        if len(self._secrets) > _WORKSPACES:
            del self._secrets[next(iter(self._secrets))]
        return stored

    async def graph(self, flow_id: int) -> Graph | None:
        """A graph flow's document and timeout, or None for a flow in code."""
        row = await self.database.row("flow_by_id", flow_id)
        return Graph(row["document"], row["timeout"]) if row and row["document"] else None

    async def find_flow(self, workspace: str, name: str, version: int | None) -> bytes:
        """In JSON: the flow's spec, or why it cannot be started."""
        try:
            if any(g["name"] == name and not g["enabled"] for g in await self.database.fetch("list_graphs", workspace)):
                raise Refused(f"Flow {name} is switched off. Switch it on with: perdure enable {name}")
            return msgspec.json.encode(await flows.find(self.database, workspace, name, version))
        except (NotFound, Refused) as error:
            return msgspec.json.encode(str(error))

    async def read_inbox(self, run_id: str, wanted: str) -> bytes:
        return msgspec.msgpack.encode(await read_inbox(self.database, run_id, wanted))

    async def close(self) -> None:
        await self.do(self._close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _close(self) -> None:
        await self.tokens.close()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        if others:
            await asyncio.wait(others, timeout=1)
        await self.logs.objects.close()
        self.database.close()
        await asyncio.sleep(0)
