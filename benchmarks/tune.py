"""Search for a peer's best settings, one setting at a time, starting from those kept in its adapter."""

import statistics
from contextlib import nullcontext
from types import ModuleType

from benchmarks import engines
from benchmarks.compare import Trial, measure
from benchmarks.engines import Settings
from benchmarks.figures import Figure, Plan
from benchmarks.report import describe, number


def tune(plan: Plan, name: str, job: ModuleType) -> list[Figure]:
    with getattr(job, "arranged", nullcontext)(plan) as plan:
        return [figure for peer in plan.engines for figure in _search(plan, name, job.trial, job.UNIT, peer)]


def _search(plan: Plan, job: str, trial: Trial, unit: str, name: str) -> list[Figure]:
    engine = engines.load(name)
    if job not in engine.CHOICES:
        return []
    tried: dict[str, Figure] = {}

    def attempt(settings: Settings) -> Figure:
        what, reading = next(iter(measure(plan, trial, name, settings).items()))
        print(f"  {name} {number(reading)} {unit}: {describe(settings)}", flush=True)
        figure = tried.setdefault(describe(settings), Figure(name, what, unit, settings=settings))
        figure.readings.append(reading)
        return figure

    def beats(challenger: Figure, holder: Figure) -> bool:
        # A machine's speed drifts, so a lead must hold when the two are measured back to back.
        if challenger.merit < holder.merit:
            return False
        ratios = [
            attempt(challenger.settings).readings[-1] / attempt(holder.settings).readings[-1]
            for _ in range(plan.rounds)
        ]
        return (statistics.median(ratios) > 1) == unit.endswith("/s")

    best, previous = attempt(engine.BEST[job]), None
    while best is not previous:
        previous = best
        for setting, values in engine.CHOICES[job].items():
            for value in values:
                settings = {**best.settings, setting: value}
                if describe(settings) not in tried and beats(challenger := attempt(settings), best):
                    best = challenger
    best.remark = "best: keep it in the adapter's BEST"
    return sorted(tried.values(), key=lambda figure: -figure.merit)
