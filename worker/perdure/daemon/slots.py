"""The claims that a daemon holds, and whether it takes more."""

from __future__ import annotations

import asyncio
from collections.abc import Callable

from perdure.daemon.claim import CHECK_EVERY, Claim, Services
from perdure.daemon.pool import Pool
from perdure.daemon.telemetry.logging import log
from perdure.model.claims import Assignment


class Slots:
    def __init__(self, services: Services, pool: Callable[[], Pool]) -> None:
        """`pool` gives the current one, since a broken pool is replaced."""
        self._services = services
        self._pool = pool
        self._size = services.settings.slots
        self._open = False
        self._occupied = asyncio.Event()
        self._emptied = asyncio.Event()
        self.claims: dict[Claim, None] = {}
        self.only: str | None = None  # a run to execute with its descendants, and no others

        services.metrics.slots.set(self._size)
        services.metrics.leases_held.set_function(lambda: len(self.claims))

    def open(self, only: str | None) -> None:
        self._open, self.only = True, only

    def stop(self) -> None:
        """Takes no more runs, and lets go of each at its next step boundary."""
        self._open = False
        for claim in self.claims:
            claim.stop()

    @property
    def claiming(self) -> bool:
        return self._open and not self._pool().broken

    @property
    def free(self) -> int:
        return self._size - len(self.claims)

    def add(self, run: Assignment, asked: float, hold: float) -> None:
        metrics = self._services.metrics
        claim = Claim(run, asked, hold, self._services, self._pool(), self._remove)
        self.claims[claim] = None
        self._emptied.clear()
        self._occupied.set()
        metrics.claims(run.reason).inc()
        if run.resumed:
            metrics.replays(run.reason).inc()
        (log.info if run.resumed else log.debug)("run claimed", **claim.labels, why=run.reason, entries=run.entries)
        if not self._open:  # the statement that claimed it was under way when the daemon stopped
            claim.stop()
        claim.begin()

    def _remove(self, claim: Claim) -> None:
        self.claims.pop(claim, None)
        if not self.claims:
            self._emptied.set()

    async def until_empty(self) -> None:
        while self.claims:
            await self._emptied.wait()

    async def supervise(self) -> None:
        """Keeps every claim within its lease, its timeout and its memory."""
        limit, waiting = self._services.settings.memory_limit, list[Claim]()
        while await self._occupied.wait():
            await asyncio.sleep(CHECK_EVERY)
            for claim in list(self.claims):
                claim.check()
            if limit:
                # Reading /proc takes a while, so many executors take turns.
                waiting = waiting or list(self.claims)
                for claim in waiting[-32:]:
                    claim.check_memory(limit)
                del waiting[-32:]
            self._services.commits.flush()
            if not self.claims:
                self._occupied.clear()
