"""What Prometheus sees. The labels here have fixed values; flow_metrics.py has those that users name."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeVar

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, disable_created_metrics

from perdure.daemon.telemetry.app_metrics import AppMetrics
from perdure.daemon.telemetry.flow_metrics import MAX_FLOWS, MAX_QUEUES, RUN_BUCKETS, CappedGauge, Combine, FlowMetrics
from perdure.daemon.telemetry.step_durations import StepDurations

CLAIM_REASONS = (
    "start",
    "replay",
    "woken",
    "resumed",
    "released",
    "lease_expired",
    "crashed",
    "step_killed",
    "evicted",
    "diverged",
    "offered",
    "last_resort",
    "storage",
)
PAUSE_CAUSES = ("operator", "diverged", "safety", "storage", "lapses", "error")
_BRIEF = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)

M = TypeVar("M", Counter, Gauge)


class Metrics:
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.app = AppMetrics()
        self.registry.register(self.app)
        self.flows = FlowMetrics()
        self.registry.register(self.flows)
        self.step_durations = StepDurations()  # for the web page, by way of the database
        gauge, counter, histogram, by = self._gauge, self._counter, self._histogram, self._by

        # Of the whole database: every replica reports the same.
        self.runs_ready = gauge("runs_ready", "Runs that could be claimed, in the whole database.")
        self.runs_unserved = gauge("runs_unserved", "Ready runs whose version no live worker serves.")
        self.runs_limited = gauge("runs_limited", "Ready runs that a concurrency or rate limit holds back.")
        self.backlog_age = gauge("backlog_age_seconds", "The longest that a run has been waiting for a slot.")
        self.runs_paused = by(Gauge, "runs_paused", "Paused runs, by what paused them.", "cause", PAUSE_CAUSES)
        self.flows_safety_paused = gauge("flows_safety_paused", "Flows that their safety breaker has paused.")
        self.triggers_failing = gauge("triggers_failing", "Triggers whose last turn or delivery failed.")
        self.logs_unsealed = gauge("logs_unsealed", "Finished runs whose log is still in pieces.")
        self.oldest_snapshot = gauge("oldest_snapshot_age_seconds", "How long vacuum has been held back.")
        capped = self._capped
        self.queue_backlog_age = capped(
            "queue_backlog_age_seconds", "The longest that a run has been waiting for a slot.", max, "queue", MAX_QUEUES
        )
        self.runs_retrying = capped("flow_runs_retrying", "Runs with a step that has failed and is tried again.", sum)
        self.schedule_overdue = capped("schedule_overdue_seconds", "How long ago a schedule should have fired.", max)
        self.schedule_skipped = capped("schedule_skipped_ticks", "Ticks dropped in a row behind a run.", max)
        self.schedule_failed = capped("schedule_failed_runs", "A schedule's latest runs that failed in a row.", max)

        self.database_up = gauge("database_up", "1 if this daemon's last heartbeat was answered.")
        self.slots = gauge("slots", "Runs that this daemon can execute at once, each in a process.")
        self.shared_slots = gauge("shared_slots", "Runs that it can execute at once in shared processes.")
        self.leases_held = gauge("leases_held", "Runs that this daemon holds.")
        self.shared_leases_held = gauge("shared_leases_held", "Those of them that are in a shared slot.")
        self.checkpoint_lag = gauge("checkpoint_lag_seconds", "The longest that a held run has awaited a checkpoint.")

        self.leases_lost = counter("leases_lost", "Leases that another worker took, or that ran out.")
        self.fenced_writes = counter("fenced_writes", "Writes refused because the lease was lost.")
        self.claims = by(Counter, "claims", "Claims, by why they began.", "reason", CLAIM_REASONS)
        self.replays = by(Counter, "replays", "Claims of a run that had begun before.", "reason", CLAIM_REASONS[1:])
        self.steps_executed = counter("steps_executed", "Steps whose outcome this daemon committed.")
        self.steps_replayed = counter("steps_replayed", "Steps that replay skipped.")
        self.runs_finished = by(Counter, "runs_finished", "Runs that it ended.", "status", ("completed", "failed"))
        self.executor_deaths = by(Counter, "executor_deaths", "Executors that died.", "cause", ("crash", "memory"))
        self.commit_bytes = counter("commit_bytes", "Bytes of entries written by group commits.")
        self.checkpoint_bytes = counter("checkpoint_bytes", "Compressed bytes written by checkpoints.")
        self.runs_deleted = counter("runs_deleted", "Finished runs that it deleted, past the retention.")
        self.objects_deleted = counter("objects_deleted", "Objects that it deleted, which nothing pointed to.")

        self.commit_seconds = histogram("commit_seconds", "The time that a group commit takes.")
        self.heartbeat_seconds = histogram("heartbeat_seconds", "The time that a heartbeat takes.")
        self.heartbeat_delay = histogram("heartbeat_delay_seconds", "How late leases were renewed, for any reason.")
        self.checkpoint_seconds = histogram("checkpoint_seconds", "The time that a checkpoint takes.")
        self.run_duration = histogram(
            "run_duration_seconds", "From a run's making to its end, waits included.", RUN_BUCKETS
        )

    def _gauge(self, name: str, meaning: str) -> Gauge:
        return Gauge(f"perdure_{name}", meaning, registry=self.registry)

    def _capped(
        self, name: str, meaning: str, combine: Combine, label: str = "flow", most: int = MAX_FLOWS
    ) -> CappedGauge:
        self.registry.register(gauge := CappedGauge(f"perdure_{name}", meaning, label, most, combine))
        return gauge

    def _counter(self, name: str, meaning: str) -> Counter:
        return Counter(f"perdure_{name}", meaning, registry=self.registry)

    def _histogram(self, name: str, meaning: str, buckets: Sequence[float] = _BRIEF) -> Histogram:
        return Histogram(f"perdure_{name}", meaning, buckets=buckets, registry=self.registry)

    def _by(self, kind: type[M], name: str, meaning: str, label: str, values: Sequence[str]) -> Callable[[str], M]:
        """A metric's series by the value of its label, without the lock and the checks of `labels()`."""
        series = cache(kind(f"perdure_{name}", meaning, [label], registry=self.registry).labels)
        for value in values:  # a series that starts at 0 has a rate from its first event
            series(value)
        return series
