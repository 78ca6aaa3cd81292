"""The global generators of `random` and numpy. Each run finds them as the app's import left them: seeded, or not."""

from __future__ import annotations

import functools
import random
import sys
from collections.abc import Callable
from typing import Any

_seedings = 0  # of `random`, which keeps no trace of having been seeded


def count_seedings() -> None:
    """Starts watching for seeding. Call it before the app is imported, which may take functions from `random`."""

    def counted(function: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(function)
        def seed(*args: Any, **kwargs: Any) -> None:
            global _seedings
            _seedings += any(given is not None for given in (*args, *kwargs.values()))
            function(*args, **kwargs)

        return seed

    random.seed, random.setstate = counted(random.seed), counted(random.setstate)


def _seeded_numpy() -> Any:
    """`numpy.random.seed` is what leaves the global generator without a seed sequence."""
    numpy = sys.modules.get("numpy.random")
    return numpy if numpy and numpy.mtrand._rand._bit_generator._seed_seq is None else None


class Generators:
    def __init__(self) -> None:
        self._seedings = _seedings
        self._python = random.getstate() if _seedings else None
        self._numpy = numpy.get_state() if (numpy := _seeded_numpy()) else None

    def reset(self, *, forked: bool = False) -> None:
        """Restores the generators, after a fork and after each run. Numbers that were merely drawn need no undoing."""
        if self._python:
            random.setstate(self._python)
        elif _seedings != self._seedings:
            random.seed()
        self._seedings = _seedings
        if self._numpy:
            sys.modules["numpy.random"].set_state(self._numpy)
        elif numpy := sys.modules.get("numpy.random") if forked else _seeded_numpy():
            fresh = numpy.MT19937()
            if hasattr(numpy, "set_bit_generator"):
                numpy.set_bit_generator(fresh)
            else:  # before numpy 1.24
                numpy.seed()
