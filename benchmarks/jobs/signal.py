"""From a signal for a parked run to its result, one step later, with the peers polling every 5 ms."""

import statistics

from benchmarks.compare import ahead_in_both_modes, compare
from benchmarks.engines import Engine, Session, Settings
from benchmarks.figures import Figure, Plan
from benchmarks.jobs.latency import WARM_UP_RUNS, timed

UNIT = "ms"
_RUNS = 60


def trial(plan: Plan, engine: Engine, session: Session, settings: Settings) -> dict[str, float]:
    runs = plan.size(_RUNS)
    parked = session.park(WARM_UP_RUNS + runs)
    return {"median": statistics.median(timed(lambda seed: session.wake(parked[seed], seed), runs))}


def run(plan: Plan) -> list[Figure]:
    return compare(plan, "signal", trial, UNIT, ahead_in_both_modes({}, {"shared": True}))
