"""The metrics that are labelled by flow, step or queue.

Users choose those names, and can publish any number of documents, so each kind of name has a cap past which the rest
share the label `other`. The counts are plain lists, since prometheus_client's locks would be paid for by every step.
Only the daemon's loop changes them, and a scrape's thread reads copies.
"""

from __future__ import annotations

import itertools
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial

from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from perdure.model.entries import Phase

MAX_FLOWS, MAX_STEPS, MAX_QUEUES = 200, 1000, 100
OTHER = "other"
RUN_BUCKETS = (0.01, 0.05, 0.25, 1, 5, 15, 60, 300, 900, 3600, 6 * 3600, 86400, 7 * 86400)
STATUSES = ("completed", "failed", "cancelled")
OUTCOMES = (Phase.COMPLETED, Phase.RETRYING, Phase.FAILED)

Combine = Callable[[list[float]], float]


class _Ends:
    """How the runs of one flow have ended."""

    def __init__(self) -> None:
        self.runs = dict.fromkeys(STATUSES, 0)
        self.buckets = [0] * (len(RUN_BUCKETS) + 1)
        self.seconds = 0.0


class FlowMetrics(Collector):
    """The counts of runs and attempts. The first names to be seen keep their series, so that none ever falls."""

    def __init__(self) -> None:
        self._ends: dict[str, _Ends] = {}
        self._attempts: dict[tuple[str, str], dict[Phase, int]] = {}

    def expect(self, flows: Iterable[str]) -> None:
        """A series that starts at 0 has a rate from its first event."""
        for flow in flows:
            self._ends_of(flow)

    def count_runs(self, flow: str, status: str, seconds: float, runs: int = 1) -> None:
        ends = self._ends_of(flow)
        ends.runs[status] += runs
        ends.buckets[bisect_left(RUN_BUCKETS, seconds)] += runs
        ends.seconds += seconds * runs

    def count_attempt(self, flow: str, step: str, outcome: Phase) -> None:
        (self._attempts.get((flow, step)) or self._admit_step(flow, step))[outcome] += 1

    def _label(self, flow: str) -> str:
        return flow if flow in self._ends or len(self._ends) < MAX_FLOWS else OTHER

    def _ends_of(self, flow: str) -> _Ends:
        return self._ends.get(label := self._label(flow)) or self._ends.setdefault(label, _Ends())

    def _admit_step(self, flow: str, step: str) -> dict[Phase, int]:
        self._ends_of(flow)
        label = self._label(flow)
        pair = (label, step if label == flow and len(self._attempts) < MAX_STEPS else OTHER)
        return self._attempts.get(pair) or self._attempts.setdefault(pair, dict.fromkeys(OUTCOMES, 0))

    def collect(self) -> Iterator[Metric]:
        runs = CounterMetricFamily("perdure_flow_runs", "Runs that ended.", labels=["flow", "status"])
        durations = HistogramMetricFamily(
            "perdure_flow_duration_seconds", "From a run's making to its end, waits included.", labels=["flow"]
        )
        bounds = [*map(floatToGoString, RUN_BUCKETS), "+Inf"]
        for flow, ends in self._ends.copy().items():
            for status in STATUSES:
                runs.add_metric([flow, status], ends.runs[status])
            durations.add_metric([flow], [*zip(bounds, itertools.accumulate(ends.buckets), strict=True)], ends.seconds)
        attempts = CounterMetricFamily(
            "perdure_step_attempts", "Attempts that this daemon committed.", labels=["flow", "step", "outcome"]
        )
        for pair, counts in self._attempts.copy().items():
            for outcome in OUTCOMES:
                attempts.add_metric([*pair, outcome.name.lower()], counts[outcome])
        yield from (runs, durations, attempts)


class CappedGauge(Collector):
    """A gauge with one label. The greatest values keep their names, since they are the ones to look into."""

    def __init__(self, name: str, meaning: str, label: str, most: int, combine: Combine) -> None:
        self._describe = partial(GaugeMetricFamily, name, meaning, labels=[label])
        self._most = most
        self._combine = combine
        self._values: dict[str, float] = {}

    def set(self, values: Mapping[str, float]) -> None:
        """Replaces all its series."""
        names = sorted(values.keys() - {OTHER}, key=lambda name: (-values[name], name))
        kept = {name: values[name] for name in names[: self._most]}
        rest = [value for name, value in values.items() if name not in kept]
        self._values = kept | {OTHER: self._combine(rest)} if rest else kept

    def collect(self) -> Iterator[Metric]:
        gauge = self._describe()
        for name, value in self._values.items():
            gauge.add_metric([name], value)
        yield gauge
