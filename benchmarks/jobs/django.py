"""A slot's memory and a run's latency with a Django app, in each way that an executor can get it."""

import os
import statistics
import tempfile

import psutil

from benchmarks.engines.perdure_engine import connect, worker
from benchmarks.engines.perdure_flows import nap
from benchmarks.figures import Figure, Plan
from benchmarks.jobs.latency import RUNS, sample
from benchmarks.processes import wait_for

_SLOTS = 40
_DJANGO = {"DJANGO_SETTINGS_MODULE": "benchmarks.engines.django_settings"}
_WAYS = {
    "a simple app": ("auto", {}),
    "Django, forked": ("auto", _DJANGO),
    "Django with a thread, imported in each": ("auto", {**_DJANGO, "BENCHMARK_THREAD": "1"}),
    "Django, --preload never": ("never", _DJANGO),
}


def _measure(plan: Plan, preload: str, env: dict[str, str]) -> tuple[float, float]:
    slots = plan.size(_SLOTS)
    flags = "--slots", str(slots), "--preload", preload, "--grace", "0"
    with (
        plan.server.database() as url,
        worker(url, *flags, env=env) as daemon,
        connect(url) as session,
        tempfile.NamedTemporaryFile() as tally,
    ):
        latency = statistics.median(sample(session, plan.size(RUNS // 2)))
        session.start([nap(tally.name, 600)] * slots)
        wait_for(lambda: os.path.getsize(tally.name) >= slots, "every slot to be in its step", every=0.5)
        (server,) = psutil.Process(daemon.pid).children()
        return statistics.mean(executor.memory_full_info().uss for executor in server.children()) / 1e6, latency


def run(plan: Plan) -> list[Figure]:
    memory = [Figure(way, "private memory", "MB a slot") for way in _WAYS]
    latency = [Figure(way, "start to result, median", "ms") for way in _WAYS]
    for _ in range(plan.rounds):
        for way, *figures in zip(_WAYS.values(), memory, latency, strict=True):
            for figure, reading in zip(figures, _measure(plan, *way), strict=True):
                figure.readings.append(reading)
    for simple, *others in (memory, latency):
        for figure in others:
            figure.ratio, figure.remark = figure.median / simple.median, "a simple app's"
    return [*memory, *latency]
