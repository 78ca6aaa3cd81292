"""Durable timers: `sleep`, `sleep_until`, and those behind asyncio's own `sleep`, `timeout` and `wait_for`."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from datetime import datetime, timedelta

from perdure.engine.scope import Scope, flow_scope
from perdure.engine.waits.wait import Wait
from perdure.model import units
from perdure.model.entries import Entry, Phase
from perdure.model.errors import InvalidInput

_FOREVER = 100 * 365 * 86400


class Timer(Wait):
    compares_input = False  # the logged deadline holds, even if the code now gives another duration

    def describe(self) -> str:
        return "a timer"

    def expire(self) -> None:
        self.settle(Phase.COMPLETED)


class _TimerUntil(Timer):
    def __init__(self, scope: Scope, name: str, until: units.Micros) -> None:
        super().__init__(scope, name, None)
        self.until = until


class LoopTimer(Timer):
    """Nothing awaits it: it calls back, as `loop.call_later` promises."""

    def __init__(self, scope: Scope, delay: float, handle: asyncio.TimerHandle) -> None:
        super().__init__(scope, "timer", min(max(delay, 0), _FOREVER))
        self._handle = handle

    def deliver(self, entry: Entry, data: bytes) -> None:
        super().deliver(entry, data)
        self.execution.loop.fire(self._handle)


def start_timer(delay: float, handle: asyncio.TimerHandle) -> Callable[[], None]:
    timer = LoopTimer(flow_scope("A timer"), delay, handle)
    timer.execution.ask(timer)
    return lambda: timer.execution.cancel(timer)


async def sleep(duration: units.Duration) -> None:
    """Waits in flow code, for a second or a year. Past about a second the run gives up its slot meanwhile."""
    await timer_for(duration, "sleep").perform()


async def sleep_until(moment: datetime) -> None:
    """Waits in flow code until a moment, by the database's clock. A moment that has passed means no wait."""
    await timer_until(moment, "sleep").perform()


def timer_for(duration: units.Duration, name: str) -> Timer:
    # What is left until a moment that has passed is negative, and means no wait.
    if isinstance(duration, timedelta):
        duration = duration.total_seconds()
    if isinstance(duration, int | float) and duration < 0:
        duration = 0
    return Timer(flow_scope("perdure.sleep"), name, units.seconds(duration, "A sleep"))


def timer_until(moment: datetime, name: str) -> Timer:
    if not isinstance(moment, datetime) or moment.utcoffset() is None:
        raise InvalidInput(f"sleep_until needs a datetime with a time zone, got {moment!r}.")
    return _TimerUntil(flow_scope("perdure.sleep_until"), name, max(1, units.to_instant(moment)))
