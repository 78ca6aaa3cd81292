"""Waiting for runs to end, or for answers: one listener and one query, however many are awaited."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable, Hashable, Iterable
from contextlib import suppress
from typing import Generic, TypeVar

from perdure.model.errors import Unavailable
from perdure.store.database import Database, Row
from perdure.store.notify import Notice, listen

# Only for a notification that was lost.
_LOOK_ANYWAY = 5.0

K = TypeVar("K", bound=Hashable)
Ask = tuple[str, str, str]  # an address, a topic and a key


def watch_results(database: Database, workspace: str) -> Watcher[str]:
    """For a run's id, its row of `finished_runs`."""

    async def look(ids: list[str]) -> Iterable[tuple[str, Row]]:
        return [(row["id"], row) for row in await database.fetch("finished_runs", workspace, ids)]

    return Watcher(database, [Notice.ENDED], look)


def watch_answers(database: Database) -> Watcher[Ask]:
    """For an ask, its row of `answers`."""

    async def look(asks: list[Ask]) -> Iterable[tuple[Ask, Row]]:
        return [(asks[row["place"] - 1], row) for row in await database.fetch("answers", *zip(*asks, strict=True))]

    return Watcher(database, [Notice.ANSWERED, Notice.ENDED], look)


class Watcher(Generic[K]):
    """`find` gives the rows of those of the awaited things that have one by now. Each of `notices` calls it again."""

    def __init__(
        self, database: Database, notices: list[Notice], find: Callable[[list[K]], Awaitable[Iterable[tuple[K, Row]]]]
    ) -> None:
        self._database = database
        self._notices = notices
        self._find = find
        self._waiters: dict[K, set[asyncio.Future[Row]]] = {}
        self._due: set[K] = set()
        self._notified = False
        self._wake = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []

    async def wait(self, awaited: K) -> Row:
        """Waits for its row, also across a restart of the database."""
        if all(task.done() for task in self._tasks):  # none yet, or the application has cancelled every task
            listening = listen(self._database.url, dict.fromkeys(self._notices, self._on_notice))
            self._tasks = [asyncio.create_task(listening), asyncio.create_task(self._watch())]
        waiter = asyncio.get_running_loop().create_future()
        self._waiters.setdefault(awaited, set()).add(waiter)
        self._due.add(awaited)
        self._wake.set()
        try:
            return await waiter
        finally:
            self._waiters[awaited].discard(waiter)
            if not self._waiters[awaited]:
                del self._waiters[awaited]

    def _on_notice(self) -> None:
        if self._waiters:
            self._notified = True
            self._wake.set()

    async def _watch(self) -> None:
        loop = asyncio.get_running_loop()
        look_anyway = loop.call_later(_LOOK_ANYWAY, self._on_notice)
        while True:
            await self._wake.wait()
            self._wake.clear()
            look_anyway.cancel()
            look_anyway = loop.call_later(_LOOK_ANYWAY, self._on_notice)
            ids = list(self._waiters if self._notified else self._due)
            self._notified, self._due = False, set()
            began = time.monotonic()
            await self._look(ids)
            # Many waiters make a costly query; it gets a small share of the database's time.
            if len(ids) > 100:
                await asyncio.sleep(4 * (time.monotonic() - began))

    async def _look(self, ids: list[K]) -> None:
        try:
            rows = await self._find(ids) if ids else []
        except Unavailable:
            await asyncio.sleep(0.5)
            self._on_notice()
        except Exception as error:
            self._fail_all(error)
        else:
            for awaited, row in rows:
                for waiter in self._waiters.get(awaited, ()):
                    if not waiter.done():
                        waiter.set_result(row)

    def _fail_all(self, error: Exception) -> None:
        for waiters in self._waiters.values():
            for waiter in waiters:
                if not waiter.done():
                    waiter.set_exception(error)

    async def close(self) -> None:
        self._fail_all(Unavailable("The client was closed. The run goes on."))
        for task in self._tasks:
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task
