"""The metrics that come from the database. They are read when someone scrapes, and scrapers share a reading."""

from perdure.daemon.telemetry.flow_metrics import RUN_BUCKETS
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
        served = await database.fetch("served_flows")
        metrics.flows.expect(flow for flow, _ in served)
        metrics.runs_retrying.set({flow: 0 for flow, _ in served} | dict(await database.fetch("retrying_runs")))
        await self._read_backlogs([queue for _, queue in served])
        paused = dict(await database.fetch("paused_runs"))
        for cause in PAUSE_CAUSES:
            metrics.runs_paused(cause).set(paused.get(cause, 0))
        metrics.flows_safety_paused.set(await database.value("open_breakers"))
        metrics.logs_unsealed.set(await database.value("unsealed_logs"))
        metrics.triggers_failing.set(await database.value("failing_triggers"))
        metrics.oldest_snapshot.set(await self._oldest_snapshot.age())
        # These come last: the one fails while the database is read-only, and the other is slow with many schedules.
        await self._take_ends()
        await self._read_schedules()

    async def _read_backlogs(self, served: list[str]) -> None:
        metrics, backlogs = self._metrics, await self._database.fetch("queue_backlogs")
        metrics.runs_ready.set(sum(backlog["ready"] for backlog in backlogs))
        metrics.runs_unserved.set(sum(backlog["unserved"] for backlog in backlogs))
        metrics.runs_limited.set(sum(backlog["limited"] for backlog in backlogs))
        ages = dict.fromkeys(served, 0.0) | {backlog["queue"]: backlog["age"] for backlog in backlogs}
        metrics.backlog_age.set(max(ages.values(), default=0))
        metrics.queue_backlog_age.set(ages)

    async def _read_schedules(self) -> None:
        metrics, flows = self._metrics, await self._database.fetch("schedules_by_flow")
        metrics.schedule_overdue.set({row["flow"]: row["overdue"] for row in flows})
        metrics.schedule_skipped.set({row["flow"]: row["skipped"] for row in flows})
        metrics.schedule_failed.set({row["flow"]: row["failed_runs"] for row in flows})

    async def _take_ends(self) -> None:
        for flow, status, seconds, runs in await self._database.fetch("take_uncounted_ends", RUN_BUCKETS):
            self._metrics.flows.count_runs(flow, status, seconds, runs)
