"""Postgres's CPU for a step of queued 10-step runs, with 512 shared runs at once beside 128."""

from benchmarks import cpu
from benchmarks.compare import BUSY_SHARED
from benchmarks.engines import perdure_engine
from benchmarks.figures import Figure, Plan, against
from benchmarks.processes import PATIENCE
from benchmarks.work import check

_RUNS, _STEPS = 3072, 10


def run(plan: Plan) -> list[Figure]:
    figures = {slots: Figure("perdure, shared", f"{slots} runs at once", cpu.UNIT) for slots in (128, 512)}
    for _ in range(plan.rounds):
        for slots, figure in figures.items():
            figure.readings.append(_microseconds(plan, slots))
    few, many = figures.values()
    return [few, against(many, few.median, "as much", at_most=1.1)]


def _microseconds(plan: Plan, slots: int) -> float:
    """Queueing the runs and reading their results are left out. They cost the same in both, and would hide a rise."""
    runs, postgres = plan.size(_RUNS), plan.server.pid
    with plan.server.database() as url, perdure_engine.session(url, {**BUSY_SHARED, "shared-slots": slots}) as session:
        session.run_many(plan.size(slots), _STEPS)
        started = session.start([session.flows.count(seed, _STEPS) for seed in range(runs)])
        before = cpu.of_tree(postgres)
        session.wait(started[-1].result(PATIENCE))
        session.settle()
        seconds = cpu.of_tree(postgres) - before
        for seed, result in enumerate(session.results(started)):
            check(result, seed, _STEPS)
    return seconds / (runs * _STEPS) * 1e6
