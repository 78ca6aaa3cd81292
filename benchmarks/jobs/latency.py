"""Start to result of a 1-step run, with the peers' workers and clients polling every 5 ms."""

import random
import statistics
import time
from collections.abc import Callable

from benchmarks.compare import Entrant, compare
from benchmarks.engines import Engine, Session, Settings
from benchmarks.figures import Figure, Plan
from benchmarks.work import Value, check

UNIT = "ms"
RUNS = 200
WARM_UP_RUNS = 20


def timed(round_trip: Callable[[int], Value], runs: int) -> list[float]:
    """The milliseconds of each round trip after the warm-up. Each is given a seed, and must count one step from it."""
    pauses = random.Random(0)
    times = []
    for seed in range(WARM_UP_RUNS + runs):
        # Back to back, starts would fall into step with a polling worker's cycle.
        time.sleep(pauses.uniform(0, 0.01))
        began = time.perf_counter()
        result = round_trip(seed)
        times.append((time.perf_counter() - began) * 1000)
        check(result, seed, 1)
    return times[WARM_UP_RUNS:]


def sample(session: Session, runs: int) -> list[float]:
    return timed(session.run_one, runs)


def in_turns(plan: Plan, *sessions: Session) -> list[list[float]]:
    """For each session, its median in each round."""
    rounds = [[statistics.median(sample(s, plan.size(RUNS // 2))) for s in sessions] for _ in range(plan.rounds)]
    return [list(readings) for readings in zip(*rounds, strict=True)]


def trial(plan: Plan, engine: Engine, session: Session, settings: Settings) -> dict[str, float]:
    times = sample(session, plan.size(RUNS))
    p99 = statistics.quantiles(times, n=100, method="inclusive")[98]
    return {"median": statistics.median(times), "p99": p99}


def run(plan: Plan) -> list[Figure]:
    return compare(plan, "latency", trial, UNIT, [Entrant("perdure", {}, 2.2, 1.4)])
