"""A daemon's memory and latency with 100,000 runs waiting, beside those on an empty database."""

import statistics

import psutil

from benchmarks.engines.perdure_engine import Session, connect, worker
from benchmarks.engines.perdure_flows import park
from benchmarks.figures import Figure, Plan, against
from benchmarks.jobs import latency
from benchmarks.processes import Process
from benchmarks.work import BenchmarkError

_RUNS = 100_000
_BATCH = 5000
_TARGET = 1.2
_FLAGS = ("--slots", "32")


def run(plan: Plan) -> list[Figure]:
    with plan.server.database() as empty_url, plan.server.database() as url:
        with worker(url, *_FLAGS) as daemon, connect(url) as session:
            _park(session, plan.size(_RUNS))
            figures = _beside_empty(plan, "the daemon that parked them", daemon, session, empty_url)
        with worker(url, *_FLAGS) as daemon, connect(url) as session:
            return figures + _beside_empty(plan, "a fresh daemon", daemon, session, empty_url)


def _park(session: Session, runs: int) -> None:
    client = session.client

    for first in range(0, runs, _BATCH):
        session.wait(client.start_many([park(seed) for seed in range(first, min(first + _BATCH, runs))]))
    session.settle(timeout=900)
    waiting = len(session.wait(client.runs(status="waiting", limit=runs + 1)))
    if waiting != runs:
        raise BenchmarkError(f"Expected {runs} waiting runs, found {waiting}.")


def _beside_empty(plan: Plan, subject: str, daemon: Process, session: Session, url: str) -> list[Figure]:
    with worker(url, *_FLAGS) as empty_daemon, connect(url) as empty_session:
        empty, full = latency.in_turns(plan, empty_session, session)
        return [
            _against(Figure(subject, "memory", "MB", [_resident_mb(daemon)]), _resident_mb(empty_daemon)),
            _against(Figure(subject, "latency", "ms", full), statistics.median(empty)),
        ]


def _resident_mb(daemon: Process) -> float:
    return float(psutil.Process(daemon.pid).memory_info().rss) / 1e6


def _against(figure: Figure, empty: float) -> Figure:
    return against(figure, empty, f"the empty database's {empty:.1f} {figure.unit}", at_most=_TARGET)
