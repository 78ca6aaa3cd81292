"""Put the engines through one job in turns, and set Perdure against the better Postgres peer and against Restate."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

from benchmarks import cpu, engines
from benchmarks.engines import Engine, Session, Settings
from benchmarks.figures import Figure, Plan, judged


class Trial(Protocol):
    def __call__(self, plan: Plan, engine: Engine, session: Session, settings: Settings) -> dict[str, float]:
        """Warm up and measure once. The first measure is the one to tune for, and the one that has targets."""


@dataclass(frozen=True)
class Entrant:
    """One way to run Perdure, and how many times as fast as the peers it should be."""

    subject: str
    settings: Settings
    over_postgres_peers: float | None = None
    over_restate: float | None = None


BUSY: Settings = {"slots": 32}
BUSY_SHARED: Settings = {"shared": True, "shared-slots": 256, "shared-processes": 2}


def ahead_in_both_modes(process: Settings = BUSY, shared: Settings = BUSY_SHARED) -> list[Entrant]:
    return [Entrant("perdure", process, 1, 1), Entrant("perdure, shared", shared, 1, 1)]


def measure(plan: Plan, trial: Trial, name: str, settings: Settings) -> dict[str, float]:
    engine = engines.load(name)
    with plan.server.database() as url, engine.session(url, settings) as session:
        return trial(plan, engine, session, settings)


def compare(plan: Plan, job: str, trial: Trial, unit: str, entrants: list[Entrant]) -> list[Figure]:
    """A peer takes part if it has settings for the job."""
    ours = {
        entrant.subject: entrant for entrant in entrants if "perdure" in plan.engines and plan.has(entrant.settings)
    }
    peers = [name for name in plan.engines if name != "perdure" and job in engines.load(name).BEST]
    lineup = [(subject, "perdure", entrant.settings) for subject, entrant in ours.items()]
    lineup += [(name, name, engines.load(name).BEST[job]) for name in peers]

    figures: dict[str, dict[str, Figure]] = {subject: {} for subject, _, _ in lineup}
    for turn in range(plan.rounds):
        first = turn % max(len(lineup), 1)  # nobody always goes first
        for subject, name, settings in lineup[first:] + lineup[:first]:
            for what, reading in measure(plan, trial, name, settings).items():
                blank = (
                    Figure(subject, what, cpu.UNIT)
                    if what.startswith(cpu.MEASURE)
                    else Figure(subject, what, unit, settings=settings)
                )
                figures[subject].setdefault(what, blank).readings.append(reading)

    rows = [row for entrant in ours.values() for row in _rows(entrant, figures)]
    rows += [figure for name in peers for figure in figures[name].values()]
    return sorted(rows, key=lambda row: row.unit == cpu.UNIT)


def _rows(entrant: Entrant, figures: Mapping[str, Mapping[str, Figure]]) -> list[Figure]:
    """A row for each measure and each kind of peer."""
    kinds = [(engines.POSTGRES_PEERS, entrant.over_postgres_peers), (("restate",), entrant.over_restate)]
    rows = []
    for place, (what, figure) in enumerate(figures[entrant.subject].items()):
        ratios = []
        for names, target in kinds if figure.unit != cpu.UNIT else []:
            if rivals := [figures[name][what] for name in names if name in figures]:
                best = max(rivals, key=lambda rival: rival.merit)
                row = replace(figure, ratio=figure.merit / best.merit, remark=f"as fast as {best.subject}")
                ratios.append(judged(row, at_least=target) if target and place == 0 else row)
        rows += ratios or [figure]
    return rows
