"""A parent that starts 2,000 children of one step and gathers their results, from its start to its result."""

import time

from benchmarks.compare import ahead_in_both_modes, compare
from benchmarks.engines import Engine, Session, Settings
from benchmarks.figures import Figure, Plan
from benchmarks.work import BenchmarkError

UNIT = "children/s"
_CHILDREN = 2000
_WARM_UP_CHILDREN = 64


def _speed(session: Session, children: int) -> float:
    began = time.perf_counter()
    counts = session.fan_out(children)
    seconds = time.perf_counter() - began
    if counts != [seed + 1 for seed in range(children)]:
        raise BenchmarkError(f"The parent of {children} children did not get the result of each, in order.")
    return children / seconds


def trial(plan: Plan, engine: Engine, session: Session, settings: Settings) -> dict[str, float]:
    _speed(session, _WARM_UP_CHILDREN)
    return {"speed": _speed(session, plan.size(_CHILDREN))}


def run(plan: Plan) -> list[Figure]:
    return compare(plan, "fan_out", trial, UNIT, ahead_in_both_modes())
