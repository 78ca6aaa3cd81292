"""How much CPU time each party spends."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from benchmarks.engines import Session
from benchmarks.figures import Plan
from benchmarks.processes import family

MEASURE = "CPU of "
UNIT = "µs a step"


def of_process(pid: int) -> float:
    """Seconds so far."""
    return sum(psutil.Process(pid).cpu_times()[:2])


def of_tree(pid: int) -> float:
    """Seconds so far, of a process and all its descendants, those that have ended included."""
    seconds = 0.0
    for process in family(pid):
        with suppress(psutil.NoSuchProcess):
            seconds += sum(process.cpu_times()[:4])
    return seconds


@contextmanager
def metered(plan: Plan, session: Session, steps: int) -> Iterator[dict[str, float]]:
    """With --cpu, the dictionary has each party's CPU for a step once the block has ended."""

    def read() -> dict[str, float]:
        return {**session.cpu(), "Postgres": of_tree(plan.server.pid), "client": time.process_time()}

    readings: dict[str, float] = {}
    before = read() if plan.cpu else {}
    yield readings
    if plan.cpu:
        readings.update({MEASURE + who: (seconds - before[who]) / steps * 1e6 for who, seconds in read().items()})
