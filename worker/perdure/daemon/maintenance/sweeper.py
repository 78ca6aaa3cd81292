"""The sweep, which every daemon does twice a second: it makes runs ready whose timer is due or whose lease expired."""

from __future__ import annotations

import asyncio
from collections.abc import Callable

from perdure.daemon.maintenance.delivery import Delivery
from perdure.daemon.slots import Slots
from perdure.executor.protocol import uptime
from perdure.model.errors import Unavailable
from perdure.store.database import Database
from perdure.store.notify import Notice, Notifier

# How late a timer, an abandoned run or a run started without a notification may be noticed.
_POLL = 0.5
_LEAST = 0.02
_TIDY_EVERY = 5.0


class Sweeper:
    def __init__(
        self,
        database: Database,
        notifier: Notifier,
        slots: Slots,
        delivery: Delivery,
        *,
        max_lapses: int,
        on_ready: Callable[[], None],
        on_uncompacted: Callable[[], None],
    ) -> None:
        self._database = database
        self._notifier = notifier
        self._slots = slots
        self._delivery = delivery
        self._max_lapses = max_lapses
        self._on_ready = on_ready
        self._on_uncompacted = on_uncompacted
        self._tidy_due = 0.0
        self.problem: str | None = None

    async def run(self) -> None:
        while True:
            try:
                delay = await self._sweep()
                self.problem = None
            except Unavailable as error:
                delay, self.problem = _POLL, str(error)
            await asyncio.sleep(delay)

    async def _sweep(self) -> float:
        """Sweeps once, and returns the seconds until the next sweep."""
        spared = [claim.run.run_id for claim in self._slots.claims if claim.lapsed]
        row = await self._database.row("sweep", spared, self._max_lapses)
        readied = row["readied"]
        if uptime() >= self._tidy_due:
            readied += await self._database.value("tidy")
            self._tidy_due = uptime() + _TIDY_EVERY
        if readied:
            self._notifier.send(Notice.READY)
        if row["unsealed"]:
            self._on_uncompacted()
        self._delivery.act_on(row["delivered"])
        if row["any_ready"] or readied:
            self._on_ready()
        return _POLL if row["next_due"] is None else min(_POLL, max(_LEAST, float(row["next_due"])))
