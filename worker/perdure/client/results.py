"""Waiting for runs to end: one listener and one query, however many runs are awaited."""

from __future__ import annotations

import asyncio
import time
from contextlib import suppress

from perdure.model.errors import Unavailable
from perdure.store.database import Database, Row
from perdure.store.notify import Notice, listen

# Only for a notification that was lost.
_LOOK_ANYWAY = 5.0


class Results:
    def __init__(self, database: Database, workspace: str) -> None:
        self._database = database
        self._workspace = workspace
        self._waiters: dict[str, set[asyncio.Future[Row]]] = {}
        self._due: set[str] = set()
        self._notified = False
        self._wake = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []

    async def wait(self, run_id: str) -> Row:
        """Waits for the run's row of `finished_runs`, also across a restart of the database."""
        if all(task.done() for task in self._tasks):  # none yet, or the application has cancelled every task
            listening = listen(self._database.url, {Notice.ENDED: self._on_notice})
            self._tasks = [asyncio.create_task(listening), asyncio.create_task(self._watch())]
        waiter = asyncio.get_running_loop().create_future()
        self._waiters.setdefault(run_id, set()).add(waiter)
        self._due.add(run_id)
        self._wake.set()
        try:
            return await waiter
        finally:
            self._waiters[run_id].discard(waiter)
            if not self._waiters[run_id]:
                del self._waiters[run_id]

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

    async def _look(self, ids: list[str]) -> None:
        try:
            rows = await self._database.fetch("finished_runs", self._workspace, ids) if ids else []
        except Unavailable:
            await asyncio.sleep(0.5)
            self._on_notice()
        except Exception as error:
            self._fail_all(error)
        else:
            for row in rows:
                for waiter in self._waiters.get(row["id"], ()):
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
