"""Schedules in the simulator. Its clock stops at every tick, so none is ever missed."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from perdure.client.schedules import checked
from perdure.model import units
from perdure.model.errors import Refused
from perdure.model.trigger_runs import Ticker
from perdure.testing.errors import Stuck

if TYPE_CHECKING:
    from perdure.engine.flow import FlowCall
    from perdure.model.triggers import Schedule
    from perdure.testing.clock import Timer
    from perdure.testing.memory_daemon import MemoryDaemon
    from perdure.testing.stored_run import StoredRun

_LOOK_EVERY: units.Micros = 1_000_000  # as a worker's scheduler, while a tick waits for the last run
_MOST_FIRINGS = 2000


@dataclass
class _Made:
    schedule: Schedule
    call: FlowCall[Any]
    ticker: Ticker
    due: datetime
    timer: Timer | None = None
    last_run: StoredRun | None = None


class Schedules:
    def __init__(self, daemon: MemoryDaemon) -> None:
        self._daemon = daemon
        self._made: dict[str, _Made] = {}
        self._firings_left: float = 0

    def expect(self, *, endless: bool) -> None:
        """Time is about to be skipped. With a schedule there is always a next timer, so that must end somehow."""
        self._firings_left = _MOST_FIRINGS if endless else float("inf")

    def put(self, name: str, call: FlowCall[Any], schedule: Schedule) -> None:
        from perdure.model.ticks import tick_after

        run, schedule = checked(name, call, schedule)
        old = self._made.get(name)
        self.delete(name)
        now = units.to_datetime(self._daemon.clock.now)
        due = old.due if old and old.schedule == schedule else tick_after(schedule, now)
        made = self._made[name] = _Made(schedule, call, Ticker(call.flow.spec, name, run), due)
        made.last_run = old.last_run if old else None
        self._wait(made, units.to_instant(due))

    def delete(self, name: str) -> bool:
        if (made := self._made.pop(name, None)) and made.timer:
            made.timer.cancel()
        return made is not None

    def _wait(self, made: _Made, until: units.Micros) -> None:
        made.timer = self._daemon.clock.call_at(until, lambda: self._fire(made))

    def _fire(self, made: _Made) -> None:
        from perdure.model.ticks import plan

        daemon, now = self._daemon, self._daemon.clock.now
        busy = made.last_run is not None and not made.last_run.status.finished
        fire, made.due = plan(made.schedule, made.due, units.to_datetime(now), busy=busy)
        self._wait(made, due if (due := units.to_instant(made.due)) > now else now + _LOOK_EVERY)
        for tick in fire:
            new = replace(made.ticker.run_for(tick), id=daemon.new_id(), seed=daemon.new_id())
            try:
                made.last_run = daemon.store.start(made.call.flow, new)
            except Refused:  # its breaker has tripped
                break
        self._firings_left -= 1
        if self._firings_left == 0:
            raise Stuck(
                f"The run has not ended while schedules fired {_MOST_FIRINGS:,} times. "
                "If it needs more, give result() a timeout."
            )
