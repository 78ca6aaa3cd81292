"""What a client keeps open. Connections belong to the event loop and the process that opened them.

A client is often made when a module is imported, and then used in forked servers, in several threads, or in one
`asyncio.run` after another. So it has a pool for each loop, made on first use and closed when that loop shuts down.
"""

from __future__ import annotations

import asyncio
import os
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING
from weakref import WeakSet

from perdure.client.results import Watcher, watch_answers, watch_results
from perdure.client.streams import StreamWatcher
from perdure.model.errors import InvalidInput
from perdure.store.database import Database
from perdure.store.encryption import Keys
from perdure.store.migrate import check_schema
from perdure.store.notify import Notifier

if TYPE_CHECKING:
    from perdure.client.log_cache import LogCache
    from perdure.store.embedded import EmbeddedPostgres
    from perdure.store.logs import Logs

EMBEDDED_FOLDER = Path(".perdure")


def find_embedded() -> Path:
    from perdure.store.embedded import EmbeddedPostgres

    if not EmbeddedPostgres.exists(EMBEDDED_FOLDER):
        raise InvalidInput(
            "No database is named. Set PERDURE_DATABASE_URL or give its URL, "
            "or work in a folder where `perdure dev` or `perdure run` has made one."
        )
    return EMBEDDED_FOLDER.absolute()


def _embedded_in(folder: Path) -> EmbeddedPostgres:
    from perdure.store.embedded import EmbeddedPostgres

    return EmbeddedPostgres(folder)


class Pool:
    """The connections, background tasks and caches of one event loop."""

    def __init__(self, where: str | Path, connections: int) -> None:
        """`where` is a URL, or the folder of an embedded database."""
        folder = where if isinstance(where, Path) else None
        self._embedded = folder and _embedded_in(folder)
        self._open = False
        self._opening = asyncio.Lock()
        self._results: dict[str, Watcher[str]] = {}
        self.database = Database(self._embedded.url if self._embedded else str(where), "client", size=connections)
        self.keys = Keys(folder)
        self.notifier = Notifier(self.database)
        self.streams = StreamWatcher(self.database)
        self.answers = watch_answers(self.database)

    @cached_property
    def logs(self) -> Logs:
        from perdure.store.logs import Logs

        return Logs(self.database)

    @cached_property
    def log_cache(self) -> LogCache:
        from perdure.client.log_cache import LogCache

        return LogCache(self.logs)

    def results(self, workspace: str) -> Watcher[str]:
        if workspace not in self._results:
            self._results[workspace] = watch_results(self.database, workspace)
        return self._results[workspace]

    async def open(self) -> None:
        if self._open:
            return
        async with self._opening:
            if self._open:
                return
            if self._embedded:
                await asyncio.to_thread(self._embedded.start)
            await check_schema(self.database)
            self._open = True

    async def close(self) -> None:
        for results in list(self._results.values()):
            await results.close()
        await self.answers.close()
        await self.streams.close()
        await self.notifier.flush()
        if "logs" in vars(self):
            await self.logs.objects.close()
        self.database.close()
        if self._embedded:
            await asyncio.to_thread(self._embedded.stop)


class Pools:
    """A pool for each event loop of this process."""

    def __init__(self, make: Callable[[], Pool]) -> None:
        self._make = make
        self._by_loop: dict[asyncio.AbstractEventLoop, tuple[Pool, AsyncGenerator[None, None]]] = {}
        _everyones.add(self)

    def current(self) -> Pool:
        loop = asyncio.get_running_loop()
        if loop not in self._by_loop:
            for other in list(self._by_loop):
                if other.is_closed():  # by hand, with no shutdown
                    self._by_loop.pop(other, None)
            pool = self._make()
            lifetime = self._lifetime(loop, pool)
            with suppress(StopIteration):
                lifetime.asend(None).send(None)
            self._by_loop[loop] = pool, lifetime
        return self._by_loop[loop][0]

    async def _lifetime(self, loop: asyncio.AbstractEventLoop, pool: Pool) -> AsyncGenerator[None, None]:
        """A loop has no hook for its shutdown, but it does close the generators that were begun on it."""
        try:
            yield
        finally:
            del self._by_loop[loop]
            await pool.close()

    async def close(self) -> None:
        """Closes this loop's pool. Other threads may still be using theirs."""
        if found := self._by_loop.get(asyncio.get_running_loop()):
            await found[1].aclose()

    def disown(self) -> None:
        if self._by_loop:
            abandon(self._by_loop)
            self._by_loop = {}


def abandon(inherited: object) -> None:
    """Keeps what a forked child inherited from ever being finalised, even at exit.

    Its sockets and its selector are still the parent's. A connection that was collected here would say goodbye to
    the server on the parent's behalf, and a loop would take the parent's sockets off their shared selector.
    """
    import ctypes

    ctypes.pythonapi.Py_IncRef(ctypes.py_object(inherited))


def _after_fork() -> None:
    for pools in _everyones:
        pools.disown()


_everyones: WeakSet[Pools] = WeakSet()
os.register_at_fork(after_in_child=_after_fork)
