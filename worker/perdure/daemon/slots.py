"""The claims that a daemon holds, and whether it takes more."""

from __future__ import annotations

import asyncio
import itertools
import math

from perdure.daemon.claim import CHECK_EVERY, Claim, Services
from perdure.daemon.lending import Lender, Quota
from perdure.daemon.shared_pool import SharedPool
from perdure.daemon.telemetry.logging import log
from perdure.executor.protocol import uptime
from perdure.model.claims import Assignment

_SHARED_CHECK_TICKS = 4


class Slots:
    def __init__(self, services: Services, pool: Lender) -> None:
        self._services = services
        self.use(pool)
        self.free = services.settings.slots
        self.free_shared = services.settings.shared_slots if self.free else 0
        self._unchecked: list[Claim] = []  # claims that need a check at each tick, such as new ones
        self._open = False
        self._occupied = asyncio.Event()
        self._emptied = asyncio.Event()
        self.claims: dict[Claim, bool] = {}  # with whether its slot is a shared one
        self.only: str | None = None  # a run to execute with its descendants, and no others

        services.metrics.slots.set(self.free)
        services.metrics.leases_held.set_function(lambda: len(self.claims))
        services.metrics.shared_slots.set(shared_slots := self.free_shared)
        services.metrics.shared_leases_held.set_function(lambda: shared_slots - self.free_shared)

    def use(self, pool: Lender) -> None:
        """Called again when a broken pool is replaced."""
        self._pool = pool
        self.shared = SharedPool(self._services.settings, pool)
        # A suspect keeps its shared slot, so that a thousand of them leave the other flows their processes.
        self._suspects = Quota(pool, self._services.settings.slots)

    def open(self, only: str | None) -> None:
        self._open, self.only = True, only

    def stop(self) -> None:
        """Takes no more runs, and lets go of each at its next step boundary."""
        self._open = False
        for claim in self.claims:
            claim.stop()

    @property
    def claiming(self) -> bool:
        return self._open and not self._pool.broken

    def add(self, run: Assignment, asked: float, hold: float) -> None:
        metrics, shared, lender = self._services.metrics, run.shared, self._pool
        if shared:
            self.free_shared -= 1
            run.shared = not run.suspect
            lender = self.shared if run.shared else self._suspects
        else:
            self.free -= 1
        claim = Claim(run, asked, hold, self._services, lender, self._remove)
        self.claims[claim] = shared
        self._unchecked.append(claim)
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
        if (shared := self.claims.pop(claim, None)) is not None:
            self.free_shared += shared
            self.free += not shared
        if not self.claims:
            self._emptied.set()

    async def until_empty(self) -> None:
        while self.claims:
            await self._emptied.wait()

    async def supervise(self) -> None:
        """Keeps every claim within its lease, its timeout and its memory."""
        limit, waiting, due = self._services.settings.memory_limit, list[Claim](), 0.0
        for tick in itertools.count():
            await self._occupied.wait()
            await asyncio.sleep(CHECK_EVERY)
            due = self._check(due)
            if limit:
                # Reading /proc takes a while, so many executors take turns.
                waiting = waiting or [claim for claim in self.claims if not claim.run.shared]
                for claim in waiting[-32:]:
                    claim.check_memory(limit)
                del waiting[-32:]
            if not tick % _SHARED_CHECK_TICKS:
                self.shared.check(_SHARED_CHECK_TICKS * CHECK_EVERY)
            self._services.commits.flush()
            if not self.claims:
                self._occupied.clear()

    def _check(self, due: float) -> float:
        """There may be many thousands of claims, so all are checked only when one may be due. Returns when that is."""
        now, checking, self._unchecked = uptime(), self._unchecked, []
        if now >= due:
            checking, due = list(self.claims), math.inf
        for claim in checking:
            if (until := claim.check(now)) <= now:
                self._unchecked.append(claim)
            elif until < due:
                due = until
        return due
