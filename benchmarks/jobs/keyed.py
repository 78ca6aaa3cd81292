"""Queued 3-step runs over 100 concurrency keys, one at a time for each key, from first start to last end."""

from benchmarks.compare import ahead_in_both_modes, compare
from benchmarks.engines import Engine, Session, Settings
from benchmarks.figures import Figure, Plan
from benchmarks.work import check_turns, steps_per_second

UNIT = "runs/s"
_KEYS, _RUNS_A_KEY, _STEPS = 100, 10, 3
_WARM_UP_KEYS = 32


def _speed(session: Session, keys: int, runs_a_key: int) -> float:
    runs = keys * runs_a_key
    results = session.run_keyed(runs, _STEPS, keys)
    check_turns(results, keys)
    return steps_per_second(results, runs, _STEPS) / _STEPS


def trial(plan: Plan, engine: Engine, session: Session, settings: Settings) -> dict[str, float]:
    _speed(session, _WARM_UP_KEYS, 2)
    return {"speed": _speed(session, plan.size(_KEYS), _RUNS_A_KEY)}


def run(plan: Plan) -> list[Figure]:
    return compare(plan, "keyed", trial, UNIT, ahead_in_both_modes())
