"""One adapter per engine, all of the same shape."""

import importlib
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol, cast

from benchmarks.work import Value

POSTGRES_PEERS = ("dbos", "absurd")
NAMES = ("perdure", *POSTGRES_PEERS, "restate")

Settings = Mapping[str, Any]


class Session(Protocol):
    """A client of workers that are up."""

    def run_many(self, runs: int, steps: int) -> list[Value]:
        """Queue runs seeded 0, 1, 2… at once, and collect their results without slowing the workers."""

    def run_one(self, seed: int) -> Value:
        """Start a run of one step, and return its result as soon as it can be had."""

    def fan_out(self, children: int) -> list[int]:
        """Run a parent of one-step children seeded 0, 1, 2…, and return their counts as soon as they can be had."""

    def park(self, runs: int) -> list[Any]:
        """Start runs that wait for their seed, and return them when the engine has put them to rest."""

    def wake(self, run: Any, seed: int) -> Value:
        """Signal a parked run, which then takes one step, and return its result as soon as it can be had."""

    def run_keyed(self, runs: int, steps: int, keys: int) -> list[Value]:
        """As `run_many`, but runs with the same `seed % keys` execute one at a time."""

    def cpu(self) -> dict[str, float]:
        """The seconds of CPU that each kind of its processes has used so far."""


class Engine(Protocol):
    BEST: Mapping[str, Settings]  # a peer's settings, for each job whose feature it has
    CHOICES: Mapping[str, Mapping[str, Sequence[Any]]]  # by job, what --tune tries for each setting
    DRAIN_RUNS: int  # enough to last some seconds

    def session(self, url: str, settings: Settings) -> AbstractContextManager[Session]: ...


def load(name: str) -> Engine:
    return cast(Engine, importlib.import_module(f"benchmarks.engines.{name}_engine"))
