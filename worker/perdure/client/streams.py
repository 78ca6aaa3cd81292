"""Following runs' streams.

Readers that have caught up share one query, which asks who of them has news. Polling needs nothing of the worker that
writes, works through a pooler, and costs the same for a thousand items a second as for one.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncGenerator
from contextlib import suppress
from typing import TYPE_CHECKING

from perdure.model.errors import Unavailable
from perdure.model.limits import MIB
from perdure.model.output import StreamItem, position_of, to_item
from perdure.model.runs import Status
from perdure.model.text import check_name

if TYPE_CHECKING:
    from perdure.client.session import Session
    from perdure.store.database import Database

_PAGE = 1000
# Seconds between two looks: while items are coming, and once none has come for _QUIET_AFTER.
_BUSY, _QUIET, _QUIET_AFTER = 0.02, 0.08, 2.0
_AFTER_OUTAGE = 0.5


class StreamReader:
    """A position in one stream of a run, and of all runs of its `continue_as` chain."""

    def __init__(self, session: Session, run_id: str, name: str, after: str | None) -> None:
        self._session = session
        self._run_id = run_id
        self._name = check_name(name, "A stream's name")
        self._position = position_of(after)
        self.status: Status | None = None  # the run's, at the last read
        self.caught_up = False

    @property
    def ended(self) -> bool:
        return self.caught_up and self.status is not None and self.status.finished

    async def read(self) -> list[StreamItem]:
        """The next items that are there now."""
        run_id = self._session.checked_id(self._run_id)
        rows = await self._session.fetch("read_stream", run_id, self._name, self._position, _PAGE, MIB)
        if not rows:
            raise self._session.no_run(self._run_id)
        items = [to_item(row["id"], row["step"], row["value"]) for row in rows if row["id"]]
        self.status = Status(rows[0]["status"])
        self.caught_up = len(rows) < _PAGE and sum(len(row["value"] or b"") for row in rows) < MIB
        self._position = rows[-1]["id"] or self._position
        return items

    async def wait(self) -> None:
        """Returns once there may be more to read."""
        await self._session.streams.news((self._session.workspace, self._run_id, self._name, self._position))

    async def next_page(self) -> list[StreamItem]:
        """Waits for items, also across a restart of the database. An empty page is the end of the stream."""
        while not self.ended:
            if self.caught_up:
                await self.wait()
            try:
                if items := await self.read():
                    return items
            except Unavailable:
                if self.status is None:
                    raise
                self.caught_up, self.status = True, Status.RUNNING
        return []

    async def items(self) -> AsyncGenerator[StreamItem, None]:
        while page := await self.next_page():
            for item in page:
                yield item


class StreamWatcher:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._readers: dict[asyncio.Future[None], tuple[str, str, str, int]] = {}
        self._task: asyncio.Task[None] | None = None
        self._last_joined = 0.0
        self._closed = False

    async def news(self, reader: tuple[str, str, str, int]) -> None:
        """`reader` is a workspace, a run, a stream's name and a position."""
        if self._closed:
            raise _closed()
        waiter = asyncio.get_running_loop().create_future()
        self._readers[waiter], self._last_joined = reader, time.monotonic()
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._watch())
        try:
            await waiter
        finally:
            del self._readers[waiter]

    async def _watch(self) -> None:
        while self._readers:
            await asyncio.sleep(_BUSY if time.monotonic() - self._last_joined < _QUIET_AFTER else _QUIET)
            began = time.monotonic()
            try:
                await self._look()
            except Unavailable:
                await asyncio.sleep(_AFTER_OUTAGE)
            except Exception as error:
                self._fail_all(error)
            # Many readers make a costly query; it gets a share of one connection's time.
            if len(self._readers) > 100:
                await asyncio.sleep(min(2 * (time.monotonic() - began), _AFTER_OUTAGE))

    async def _look(self) -> None:
        if waiters := list(self._readers):
            for place in await self._database.value("stream_news", *zip(*self._readers.values(), strict=True)):
                if not waiters[place - 1].done():
                    waiters[place - 1].set_result(None)

    def _fail_all(self, error: Exception) -> None:
        for waiter in self._readers:
            if not waiter.done():
                waiter.set_exception(error)

    async def close(self) -> None:
        self._closed = True
        self._fail_all(_closed())
        if self._task:
            self._task.cancel()
            with suppress(asyncio.CancelledError):
                await self._task


def _closed() -> Unavailable:
    return Unavailable("The client was closed. The run goes on.")
