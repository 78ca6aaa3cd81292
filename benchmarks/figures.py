"""What a job is given, and what it gives back."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field

from benchmarks.engines import Settings
from benchmarks.server import Server

MODES = ("process", "shared")


@dataclass(frozen=True)
class Plan:
    server: Server
    engines: list[str]
    rounds: int
    quick: bool
    cpu: bool = False
    modes: Sequence[str] = MODES

    def has(self, settings: Settings) -> bool:
        """Whether these settings of Perdure are of a mode that was asked for."""
        return ("shared" if settings.get("shared") else "process") in self.modes

    def size(self, full: int) -> int:
        return full // 10 if self.quick else full


@dataclass
class Figure:
    """One row of the report."""

    subject: str
    measure: str
    unit: str
    readings: list[float] = field(default_factory=list)
    settings: Settings = field(default_factory=dict)
    ratio: float | None = None
    remark: str = ""  # what the ratio is to, or the target

    @property
    def median(self) -> float:
        return statistics.median(self.readings)

    @property
    def merit(self) -> float:
        """Higher is better, whatever the unit."""
        return self.median if self.unit.endswith("/s") else 1 / self.median


def judged(figure: Figure, *, at_most: float = math.inf, at_least: float = -math.inf) -> Figure:
    """Says whether its ratio, or else its median, is within the target."""
    value = figure.median if figure.ratio is None else figure.ratio
    target = f"{at_least if at_most == math.inf else at_most:g}{'' if figure.ratio is None else 'x'}"
    verdict = "met" if at_least <= value <= at_most else "MISSED"
    figure.remark = "; ".join(filter(None, [figure.remark, f"target {target}: {verdict}"]))
    return figure


def against(figure: Figure, base: float, how: str, **target: float) -> Figure:
    figure.ratio, figure.remark = figure.median / base, how
    return judged(figure, **target)
