"""Prometheus: an executor's own metrics go to the daemon, which serves those of all its executors as one."""

from __future__ import annotations

import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from prometheus_client import REGISTRY
from prometheus_client.metrics import MetricWrapperBase

from perdure.engine.steps.threads import POOL_PREFIX
from perdure.model import secrets
from perdure.model.metrics import Family

_LATEST = 5.0  # seconds between readings, for what changes during a long step or outside steps
_REST = 50  # times as long as a reading took, so that readings take 2% of a core at most


class Reporter:
    """Reports soon after each attempt, since an executor may be killed at any moment."""

    def __init__(self, send: Callable[[list[Family]], None]) -> None:
        self._send = send
        self._sent: list[Family] = []
        self._lock = threading.Lock()
        self._due = threading.Event()
        self._due.set()
        threading.Thread(target=self._work, name=f"{POOL_PREFIX}-metrics", daemon=True).start()

    @contextmanager
    def after_step(self, _context: object) -> Iterator[None]:
        try:
            yield
        finally:
            if not self._due.is_set():
                self._due.set()

    def report(self) -> None:
        with self._lock:
            if (families := list(_read())) != self._sent:
                self._sent = families
                self._send(families)

    def _work(self) -> None:
        while True:
            self._due.wait(_LATEST)
            self._due.clear()
            began = time.thread_time()
            self.report()
            time.sleep((time.thread_time() - began) * _REST)


def _read() -> Iterator[Family]:
    """Custom collectors are left out: what they read is seldom this process's own, and could not be added up."""
    for metric in list(REGISTRY._collector_to_names):
        if not isinstance(metric, MetricWrapperBase):
            continue
        try:
            families = list(metric.collect())
        except Exception:  # from a gauge's function
            traceback.print_exc()
            continue
        for family in families:
            samples = [
                ((name, tuple((label, secrets.censor(text)) for label, text in labels.items())), float(value))
                for name, labels, value, *_ in family.samples
                if name != f"{family.name}_created"
            ]
            mode = getattr(metric, "_multiprocess_mode", "all")
            yield Family(family.name, family.type, family.documentation, mode, samples)
