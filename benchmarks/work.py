"""The work that every engine is given, and the check of what comes back."""

import time
from itertools import pairwise
from typing import Any

Value = dict[str, Any]

_PADDING = "x" * 54  # brings a step's result to about 100 bytes of JSON


class BenchmarkError(Exception):
    """A measurement cannot be made, or cannot be trusted."""


def advance(count: int) -> Value:
    """The body of every step. Each is fed by the one before, so a lost or doubled step shows in the count."""
    return {"count": count + 1, "at": time.time(), "pad": _PADDING}


def outcome(first: Value, last: Value) -> Value:
    """A run's result. The times come from inside its steps, so that one clock serves all engines."""
    return {"count": last["count"], "began": first["at"], "ended": last["at"]}


def check(result: Value, seed: int, steps: int) -> None:
    if result["count"] != seed + steps:
        raise BenchmarkError(f"A run of {steps} steps from {seed} counted to {result['count']}.")


def check_turns(results: list[Value], keys: int) -> None:
    """Check that no two runs with the same `seed % keys` were executing at once."""
    for key in range(keys):
        for earlier, later in pairwise(sorted(results[key::keys], key=lambda result: result["began"])):
            if later["began"] < earlier["ended"]:
                raise BenchmarkError(f"Two runs with the key {key} executed at once.")


def steps_per_second(results: list[Value], runs: int, steps: int) -> float:
    """Check the results of runs seeded 0, 1, 2…, and give their speed from first start to last end."""
    for seed, result in zip(range(runs), results, strict=True):
        check(result, seed, steps)
    seconds: float = max(r["ended"] for r in results) - min(r["began"] for r in results)
    return runs * steps / seconds
