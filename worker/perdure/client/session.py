"""What a client and its runs share: the workspace, who is acting, and the way to the database."""

from __future__ import annotations

import asyncio
import copy
import getpass
import os
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any
from uuid import UUID

from perdure.client.pool import Pool, Pools, find_embedded
from perdure.engine.scope import current
from perdure.model import secrets
from perdure.model.errors import NotFound, Unavailable
from perdure.model.text import check_name, readable

if TYPE_CHECKING:
    from perdure.client.log_cache import LogCache
    from perdure.client.streams import StreamWatcher
    from perdure.store.database import Database, Row
    from perdure.store.encryption import Keys
    from perdure.store.logs import Logs
    from perdure.store.notify import Notifier


def system_user() -> str:
    try:
        return readable(getpass.getuser(), 255)
    except (KeyError, OSError):  # a container's user may have no name
        return f"uid {os.getuid()}"


def _workspace_of_step() -> str | None:
    if place := current.get():
        return place.execution.run.workspace
    # A thread that a step has started does not know of the step, but its process serves one workspace at a time.
    served = secrets.current().stored.workspace
    return None if served == "default" else served


class Session:
    """Making one opens nothing, so a module may make a client when it is imported."""

    def __init__(self, url: str | None, workspace: str | None, *, connections: int = 4) -> None:
        if hasattr(url, "render_as_string"):  # SQLAlchemy's, whose str() has stars for a password
            url = url.render_as_string(hide_password=False)  # type: ignore[union-attr]
        where = url or os.environ.get("PERDURE_DATABASE_URL")
        self._pools = Pools(partial(Pool, str(where) if where else find_embedded(), connections))
        self._lent = False
        self._named = check_name(workspace, "A workspace") if workspace else None
        self._configured = os.environ.get("PERDURE_WORKSPACE")
        self.actor = system_user()

    @property
    def workspace(self) -> str:
        """The one that was named, else that of the run whose step is calling, else the environment's."""
        return (
            self._named
            or _workspace_of_step()
            or check_name(self._configured or os.environ.get("PERDURE_WORKSPACE") or "default", "A workspace")
        )

    @property
    def database(self) -> Database:
        return self._pools.current().database

    @property
    def keys(self) -> Keys:
        return self._pools.current().keys

    @property
    def notifier(self) -> Notifier:
        return self._pools.current().notifier

    @property
    def logs(self) -> Logs:
        return self._pools.current().logs

    @property
    def log_cache(self) -> LogCache:
        return self._pools.current().log_cache

    @property
    def streams(self) -> StreamWatcher:
        return self._pools.current().streams

    def pinned(self) -> Session:
        """A session on this one's connections that stays in the present workspace, wherever it is used later."""
        if self._named:
            return self
        pinned = copy.copy(self)
        pinned._named = self.workspace
        return pinned

    async def lend(self, workspace: str, actor: str) -> Session:
        """A session on this one's connections and caches, which is never closed."""
        await self.open()
        lent = copy.copy(self)
        lent._named, lent.actor, lent._lent = workspace, actor, True
        return lent

    async def open(self) -> None:
        await self._pools.current().open()

    async def close(self) -> None:
        await self._pools.close()

    async def fetch(self, name: str, *args: Any) -> list[Row]:
        """Runs a query whose first parameter is the workspace."""
        await self.open()
        return await self.database.fetch(name, self.workspace, *args)

    async def value(self, name: str, *args: Any) -> Any:
        """The first column of such a query's first row, if it has one."""
        await self.open()
        return await self.database.value(name, self.workspace, *args)

    async def about(self, run_id: str, name: str, *args: Any) -> Row:
        """The one row of a query that takes the workspace and a run."""
        rows = await self.fetch(name, self.checked_id(run_id), *args)
        if not rows:
            raise self.no_run(run_id)
        return rows[0]

    async def outcome(self, run_id: str) -> Row:
        """Waits for the run's row of `finished_runs`."""
        if not self._lent:
            return await self._pools.current().results(self.workspace).wait(run_id)
        # It asks again and again, since a listener would be a connection for each workspace. The shield spares
        # the shared connection when the wait times out.
        pause = 0.005
        while not (rows := await asyncio.shield(self.fetch("finished_runs", [run_id]))):
            await asyncio.sleep(pause := min(pause * 1.3, 0.25))
        return rows[0]

    async def answer(self, address: str, topic: str, key: str) -> Row:
        """Waits for an ask's row of `answers`."""
        return await self._pools.current().answers.wait((address, topic, key))

    async def record(
        self, action: str, detail: str | None = None, *, run_id: str | None = None, flow: str | None = None
    ) -> None:
        """Adds an audit record for an action that took several statements. The action stands even if this fails."""
        with suppress(Unavailable):
            await self.fetch("record", run_id, self.actor, action, detail, flow)

    def checked_id(self, run_id: str) -> str:
        try:
            return str(UUID(str(run_id)))
        except ValueError:
            raise self.no_run(str(run_id)) from None

    def no_run(self, run_id: str) -> NotFound:
        return NotFound(f"There is no run {ascii(run_id)[1:-1]} in workspace {self.workspace}.")

    async def deliver(self, address: UUID | None = None) -> None:
        """Wakes the runs that a committed message or event is for. If this fails, a daemon does it."""
        with suppress(Unavailable):
            if address:
                self.notifier.delivered([await self.database.value("deliver_to", address)])
            else:
                self.notifier.delivered(await self.database.value("deliver"))
