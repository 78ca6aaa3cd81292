"""Queued 10-step runs, from first start to last end."""

from benchmarks import cpu
from benchmarks.compare import BUSY, BUSY_SHARED, Entrant, compare
from benchmarks.engines import Engine, Session, Settings
from benchmarks.figures import Figure, Plan
from benchmarks.work import steps_per_second

UNIT = "steps/s"
_STEPS = 10
_WARM_UP_RUNS = 64
_SHARED_RUNS = 4000


def trial(plan: Plan, engine: Engine, session: Session, settings: Settings) -> dict[str, float]:
    steps_per_second(session.run_many(_WARM_UP_RUNS, _STEPS), _WARM_UP_RUNS, _STEPS)
    runs = plan.size(_SHARED_RUNS if settings.get("shared") else engine.DRAIN_RUNS)
    with cpu.metered(plan, session, runs * _STEPS) as spent:
        results = session.run_many(runs, _STEPS)
    return {"speed": steps_per_second(results, runs, _STEPS), **spent}


def run(plan: Plan) -> list[Figure]:
    entrants = [Entrant("perdure", BUSY, 4, 1.5), Entrant("perdure, shared", BUSY_SHARED, 8, 3)]
    return compare(plan, "drain", trial, UNIT, entrants)
