"""The daemon as others see it: its probes, its metrics' endpoint, and what it reports to the database."""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Callable
from contextlib import suppress

from perdure.daemon.listeners import format_address
from perdure.daemon.telemetry.gauges import Gauges
from perdure.daemon.telemetry.health import Health
from perdure.daemon.telemetry.logging import log
from perdure.daemon.telemetry.metrics import Metrics
from perdure.daemon.telemetry.probes import Probes
from perdure.model.errors import Unavailable
from perdure.store.database import Database

_REPORT_EVERY, _LAST_REPORT = 5.0, 1.0
_REPORTS_PER_TIDY = 12


class Monitor:
    def __init__(self, database: Database, worker_id: str, metrics: Metrics, problem: Callable[[], str | None]) -> None:
        """`problem` says why the daemon is not ready, as far as its parts have noticed by themselves."""
        self._database = database
        self._metrics = metrics
        self._health = Health(database, worker_id, problem)
        self._probes: Probes | None = None

    def serve(self, address: tuple[str, int]) -> None:
        gauges = Gauges(self._database, self._metrics)
        self._probes = Probes(address, self._metrics, self._health.problem, gauges.refresh, self._health.try_connecting)
        log.info("serving metrics", address=format_address(self._probes.socket.getsockname()))

    async def run(self) -> None:
        durations = self._metrics.step_durations
        try:
            for turn in itertools.count(1):
                await asyncio.sleep(_REPORT_EVERY)
                await durations.flush(self._database)
                with suppress(Unavailable):
                    await self._health.report()
                    if turn % _REPORTS_PER_TIDY == 0:  # where nobody scrapes, they would pile up
                        await self._database.fetch("drop_uncounted_ends")
        except asyncio.CancelledError:
            with suppress(TimeoutError):
                async with asyncio.timeout(_LAST_REPORT):
                    await durations.flush(self._database)
            raise

    def close(self) -> None:
        if self._probes:
            self._probes.close()
