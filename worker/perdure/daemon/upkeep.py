"""Work that belongs to no claim and that any daemon may do: timers, expired leases, deliveries."""

from __future__ import annotations

import asyncio
from contextlib import suppress

from perdure.daemon.slots import Slots
from perdure.executor.protocol import uptime
from perdure.model.errors import Unavailable
from perdure.store.hints import Hint

# How late a timer, an abandoned run or a run started without a hint may be noticed.
_POLL = 0.5
_LEAST = 0.02
_TIDY_EVERY = 5.0


class Upkeep:
    def __init__(self, slots: Slots) -> None:
        self._slots = slots
        self._tidy_due = 0.0
        self.problem: str | None = None

    async def sweep_forever(self) -> None:
        while True:
            try:
                delay = await self._sweep()
                self.problem = None
            except Unavailable as error:
                delay, self.problem = _POLL, str(error)
            await asyncio.sleep(delay)

    async def _sweep(self) -> float:
        slots = self._slots
        spared = [claim.run.run_id for claim in slots.claims if claim.lapsed]
        row = await slots.database.row("sweep", spared, slots.settings.max_lapses)
        readied = row["readied"]
        if uptime() >= self._tidy_due:
            readied += await slots.database.value("tidy")
            self._tidy_due = uptime() + _TIDY_EVERY
            slots.pool.tidy()
        if readied:
            slots.hinter.send(Hint.READY)
        if row["unsealed"]:
            slots.to_seal.set()
        self._delivered(row["delivered"])
        if row["any_ready"] or readied:
            slots.committer.look()
        return _POLL if row["next_due"] is None else min(_POLL, max(_LEAST, float(row["next_due"])))

    async def deliver_forever(self) -> None:
        slots, tries = self._slots, 0
        while await slots.to_deliver.wait():
            slots.to_deliver.clear()
            with suppress(Unavailable):
                outcomes = await slots.database.value("deliver")
                self._delivered(outcomes)
                # A commit holds a row only briefly. What stays locked is left to the sweep.
                tries = tries + 1 if "busy" in outcomes else 0
                if 0 < tries < 10:
                    await asyncio.sleep(_LEAST / 4)
                    slots.to_deliver.set()

    def _delivered(self, outcomes: list[str]) -> None:
        self._slots.hinter.delivered(outcomes)
        if "ready" in outcomes:
            self._slots.committer.look()
        if "more" in outcomes:
            self._slots.to_deliver.set()
