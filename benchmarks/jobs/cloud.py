"""Drain, with 2 ms added to each round trip to the database."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from benchmarks.compare import BUSY, Entrant, compare
from benchmarks.delay import delayed
from benchmarks.figures import Figure, Plan
from benchmarks.jobs import drain
from benchmarks.server import Server

UNIT = drain.UNIT
trial = drain.trial
_DELAY = 0.002


@contextmanager
def arranged(plan: Plan) -> Iterator[Plan]:
    with delayed(plan.server.url, _DELAY) as url:
        yield replace(plan, server=Server(url))


def run(plan: Plan) -> list[Figure]:
    with arranged(plan) as distant:
        added = Figure("the relay", "adds", "ms", [distant.server.commit_ms() - plan.server.commit_ms()])
        return [*compare(distant, "cloud", trial, UNIT, [Entrant("perdure", BUSY)]), added]
