"""One long run, from its first step to its last."""

from benchmarks import cpu
from benchmarks.compare import Entrant, compare
from benchmarks.engines import Engine, Session, Settings
from benchmarks.figures import Figure, Plan
from benchmarks.work import steps_per_second

UNIT = "steps/s"
_STEPS = 2000
_PURE_STEPS = 30_000  # fewer would be over too soon to time
_WARM_UP_STEPS = 100


def trial(plan: Plan, engine: Engine, session: Session, settings: Settings) -> dict[str, float]:
    steps_per_second(session.run_many(1, _WARM_UP_STEPS), 1, _WARM_UP_STEPS)
    steps = plan.size(_PURE_STEPS if settings.get("pure") else _STEPS)
    with cpu.metered(plan, session, steps) as spent:
        results = session.run_many(1, steps)
    return {"speed": steps_per_second(results, 1, steps), **spent}


def run(plan: Plan) -> list[Figure]:
    entrants = [Entrant("perdure", {}, 1.8, 2), Entrant("perdure, pure steps", {"pure": True})]
    return compare(plan, "chain", trial, UNIT, entrants)
