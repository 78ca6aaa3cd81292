"""The app's own Prometheus metrics, put together from what each executor has reported."""

from __future__ import annotations

import operator
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator

from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from perdure.model.metrics import Family, Series

_OURS = ("perdure_", "process_")
_COMBINE: dict[str, Callable[[float, float], float]] = {
    "sum": operator.add,
    "min": min,
    "max": max,
    "mostrecent": lambda kept, _other: kept,
}


def _mode(family: Family) -> str:
    """One of prometheus_client's modes for several processes. Those that begin with "live" forget a dead process."""
    if family.type in ("counter", "histogram", "summary"):
        return "sum"
    return "livemax" if family.type == "info" else family.mode


class AppMetrics(Collector):
    def __init__(self) -> None:
        self._lock = threading.Lock()  # scrapes come on other threads
        self._families: dict[str, Family] = {}
        self._live: dict[int, dict[str, Family]] = {}  # by process
        self._kept: dict[str, dict[Series, float]] = defaultdict(dict)  # of dead processes, or the most recent

    def update(self, pid: int, families: list[Family]) -> None:
        reported = {family.name: family for family in families if not family.name.startswith(_OURS)}
        with self._lock:
            earlier, self._live[pid] = self._live.get(pid), reported
            self._families |= reported
            for name, family in reported.items():
                if _mode(family).endswith("mostrecent"):
                    # A new process's initial values must not replace ones that another process has set.
                    known = dict(earlier[name].samples) if earlier and name in earlier else {}
                    for series, value in family.samples:
                        if series not in self._kept[name] or (earlier and known.get(series) != value):
                            self._kept[name][series] = value

    def forget(self, pid: int) -> None:
        with self._lock:
            for family in self._live.pop(pid, {}).values():
                if _mode(family) in _COMBINE:
                    _merge(self._kept[family.name], family, pid)

    def collect(self) -> Iterator[Metric]:
        with self._lock:
            families, live = dict(self._families), dict(self._live)
            merged = {name: dict(self._kept[name]) for name in families}
        for pid, reported in live.items():
            for name, family in reported.items():
                _merge(merged[name], family, pid)
        for name, family in families.items():
            metric = Metric(name, family.documentation, family.type)
            for (sample, labels), value in merged[name].items():
                metric.add_sample(sample, dict(labels), value)
            yield metric


def _merge(into: dict[Series, float], family: Family, pid: int) -> None:
    combine = _COMBINE.get(_mode(family).removeprefix("live"))
    for series, value in family.samples:
        if combine is None:
            into[series[0], (*series[1], ("pid", str(pid)))] = value
        else:
            into[series] = combine(into[series], value) if series in into else value
