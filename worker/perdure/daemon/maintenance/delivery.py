"""Waking the runs whose inboxes have new messages. Any daemon may do it, and the sweep does what is left."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import suppress

from perdure.model.errors import Unavailable
from perdure.store.database import Database
from perdure.store.notify import Notifier

_RETRY = 0.005


class Delivery:
    def __init__(self, database: Database, notifier: Notifier, on_ready: Callable[[], None]) -> None:
        self._database = database
        self._notifier = notifier
        self._on_ready = on_ready
        self._due = asyncio.Event()

    def wake(self) -> None:
        self._due.set()

    async def run(self) -> None:
        tries = 0
        while await self._due.wait():
            self._due.clear()
            with suppress(Unavailable):
                outcomes = await self._database.value("deliver")
                self.act_on(outcomes)
                # A commit holds a row only briefly. What stays locked is left to the sweep.
                tries = tries + 1 if "busy" in outcomes else 0
                if 0 < tries < 10:
                    await asyncio.sleep(_RETRY)
                    self.wake()

    def act_on(self, outcomes: list[str]) -> None:
        self._notifier.delivered(outcomes)
        if "ready" in outcomes:
            self._on_ready()
        if "more" in outcomes:
            self.wake()
