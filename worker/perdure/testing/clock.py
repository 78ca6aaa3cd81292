"""A clock that moves only when it is told to."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable

from perdure.model.units import Micros


class Timer:
    def __init__(self, callback: Callable[[], object]) -> None:
        self.callback: Callable[[], object] | None = callback

    def cancel(self) -> None:
        self.callback = None


class Clock:
    def __init__(self, now: Micros) -> None:
        self.now = now
        # A heap; cancelled timers are dropped when they reach the top.
        self._timers: list[tuple[Micros, int, Timer]] = []
        self._order = itertools.count()

    def call_at(self, due: Micros, callback: Callable[[], object]) -> Timer:
        timer = Timer(callback)
        heapq.heappush(self._timers, (max(due, self.now), next(self._order), timer))
        return timer

    def call_later(self, seconds: float, callback: Callable[[], object]) -> Timer:
        return self.call_at(self.now + round(seconds * 1e6), callback)

    @property
    def next_due(self) -> Micros | None:
        while self._timers and self._timers[0][2].callback is None:
            heapq.heappop(self._timers)
        return self._timers[0][0] if self._timers else None

    def fire_next(self) -> None:
        """Moves to `next_due`, and calls the timers for then in the order in which they were set."""
        assert self.next_due is not None
        self.now, due = self.next_due, []
        while self.next_due == self.now:
            due.append(heapq.heappop(self._timers)[2])
        for timer in due:
            if timer.callback:
                timer.callback()
