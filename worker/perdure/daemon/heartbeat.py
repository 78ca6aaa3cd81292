"""Renewing leases, on a connection that nothing else uses, and hearing of messages, pauses and cancels."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress

from perdure.daemon.catalog import Catalog
from perdure.daemon.claim import Claim, sure_until
from perdure.daemon.clock import DatabaseClock
from perdure.daemon.settings import Settings
from perdure.daemon.slots import Slots
from perdure.daemon.telemetry.logging import log
from perdure.daemon.telemetry.metrics import Metrics
from perdure.executor.protocol import uptime
from perdure.model.errors import Unavailable
from perdure.store.database import Database, Row

_RETRY = 0.1
_LOOK_SPACING = 0.005


class Heartbeat:
    def __init__(
        self,
        settings: Settings,
        worker_id: str,
        catalog: Catalog,
        slots: Slots,
        clock: DatabaseClock,
        metrics: Metrics,
        *,
        on_freed: Callable[[], None],
    ) -> None:
        self._settings = settings
        self._worker_id = worker_id
        self._catalog = catalog
        self._slots = slots
        self._clock = clock
        self._metrics = metrics
        self._on_freed = on_freed
        self._every = settings.lease / 4
        self._database = Database(settings.database_url, "heartbeat", timeout=max(1, self._every))
        self._wake = asyncio.Event()
        self._due = 0.0
        self._last_renewal = float("inf")
        self._serving = True
        self.problem: str | None = None

    def look(self) -> None:
        """Called when some held run, perhaps one of ours, has a message or was paused or cancelled."""
        if self._slots.claims:
            self._wake.set()

    def stop_serving(self) -> None:
        """Tells the database at once that this worker serves no flow. Leases are still renewed."""
        self._serving, self._due = False, 0
        self._wake.set()

    async def run(self) -> None:
        while True:
            with suppress(TimeoutError):
                # Not wait_for, which on Python 3.11 can swallow the cancellation that stops the daemon.
                async with asyncio.timeout(max(0.001, self._due - uptime())):
                    await self._wake.wait()
            self._wake.clear()
            try:
                await (self.beat() if uptime() >= self._due else self._look())
            except Unavailable as error:
                if self.problem is None:
                    log.warning("cannot renew leases; trying again", error=str(error))
                self.problem, self._due = str(error), 0
                await asyncio.sleep(2 * _RETRY)

    async def beat(self) -> None:
        held, sent = list(self._slots.claims), uptime()
        self._due = sent + self._every
        row = await self._database.row(
            "heartbeat",
            *_identities(held),
            [claim.elapsed for claim in held],
            self._settings.lease,
            self._worker_id,
            self._catalog.build,
            self._settings.slots,
            list(self._catalog.specs) if self._serving else [],
            self._catalog.capabilities if self._serving else [],
            self._settings.queues,
            self._catalog.shared,
            self._settings.shared_slots,
        )
        self._clock.read(row["now"], sent, uptime())
        self._metrics.heartbeat_seconds.observe(uptime() - sent)
        self._metrics.heartbeat_delay.observe(max(0, uptime() - self._last_renewal - self._every))
        self._last_renewal = sent
        if self.problem:
            log.info("the database is back")
        self.problem = None
        self._hear(held, row["leases"], deadline := sure_until(sent, self._settings.lease))
        # A row that was locked is tried again soon.
        if any(not claim.over and claim.deadline < deadline - self._every for claim in held):
            self._due = min(self._due, uptime() + _RETRY)

    async def _look(self) -> None:
        if held := list(self._slots.claims):
            self._hear(held, await self._database.fetch("look_at_leases", *_identities(held)), None)
            await asyncio.sleep(_LOOK_SPACING)

    def _hear(self, held: list[Claim], leases: Sequence[Row], deadline: float | None) -> None:
        for claim, (renewed, status, mail, pausing) in zip(held, leases, strict=True):
            if renewed is not False:
                claim.heard(mail, pausing)
                if renewed and deadline:
                    claim.renewed(deadline)
            # A claim that is ending may have released the lease itself. Its commit will tell.
            elif not claim.ending:
                claim.lose(cancelled=status == "cancelled")
                self._on_freed()

    def close(self) -> None:
        self._database.close()


def _identities(held: list[Claim]) -> tuple[list[str], list[int]]:
    return [claim.run.run_id for claim in held], [claim.run.token for claim in held]
