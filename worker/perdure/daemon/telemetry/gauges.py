"""The gauges that describe the whole database. They are read when someone scrapes, and scrapers share a reading."""

from perdure.daemon.telemetry.metrics import PAUSE_CAUSES, Metrics
from perdure.daemon.telemetry.snapshots import OldestSnapshot
from perdure.executor.protocol import uptime
from perdure.store.database import Database

# A reading is kept for so many times as long as it took, so that counting a huge backlog does not slow its draining.
_THRIFT = 20
_SHORTEST, _LONGEST = 1.0, 60.0


class Gauges:
    def __init__(self, database: Database, metrics: Metrics) -> None:
        self._database = database
        self._metrics = metrics
        self._oldest_snapshot = OldestSnapshot(database)
        self._due = 0.0

    async def refresh(self) -> None:
        if (began := uptime()) < self._due:
            return
        self._due = began + _LONGEST
        try:
            await self._read()
        finally:
            self._due = began + min(_LONGEST, max(_SHORTEST, _THRIFT * (uptime() - began)))

    async def _read(self) -> None:
        database, metrics = self._database, self._metrics
        backlog = await database.row("backlog")
        metrics.runs_ready.set(backlog["ready"])
        metrics.runs_unserved.set(backlog["unserved"])
        metrics.runs_limited.set(backlog["limited"])
        metrics.backlog_age.set(backlog["age"])
        paused = dict(await database.fetch("paused_runs"))
        for cause in PAUSE_CAUSES:
            metrics.runs_paused(cause).set(paused.get(cause, 0))
        metrics.flows_safety_paused.set(await database.value("open_breakers"))
        metrics.logs_unsealed.set(await database.value("unsealed_logs"))
        metrics.triggers_failing.set(await database.value("failing_triggers"))
        metrics.oldest_snapshot.set(await self._oldest_snapshot.age())
