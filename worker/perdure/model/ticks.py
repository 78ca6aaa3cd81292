"""When a schedule ticks, and which of the ticks that are due start a run. All moments are in UTC."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from cronsim import CronSim

from perdure.model import units
from perdure.model.triggers import Schedule

ON_TIME = timedelta(minutes=1)  # under `catch_up: none`, a later tick is dropped
MOST_AT_ONCE = 100


class Plan(NamedTuple):
    fire: list[datetime]
    upcoming: datetime  # the first tick that was neither fired nor dropped


def tick_after(schedule: Schedule, moment: datetime) -> datetime:
    if schedule.every is not None:
        # Counted from 1970, so that every worker agrees and a restart does not shift it.
        period = round(units.seconds(schedule.every) * 1e6)
        return units.to_datetime((units.to_instant(moment) // period + 1) * period)
    ticks = (
        tick.astimezone(UTC) for tick in CronSim(str(schedule.cron), moment.astimezone(ZoneInfo(schedule.timezone)))
    )
    # In an hour that is repeated, cronsim also gives the ticks of its first pass.
    return next(tick for tick in ticks if tick > moment)


def ticks_from(schedule: Schedule, start: datetime, end: datetime) -> Iterator[datetime]:
    """The ticks of a period, with those at its ends."""
    tick = start - timedelta(microseconds=1)
    while (tick := tick_after(schedule, tick)) <= end:
        yield tick


def plan(schedule: Schedule, due: datetime, now: datetime, *, busy: bool) -> Plan:
    """`due` is the last plan's upcoming tick, and `busy` says that the last run has not ended."""
    if due > now or (busy and schedule.overlap == "wait"):
        return Plan([], due)
    upcoming = tick_after(schedule, now)
    if busy and schedule.overlap == "skip":
        return Plan([], upcoming)
    if schedule.catch_up == "all":
        fire: list[datetime] = []
        while due <= now and len(fire) < (MOST_AT_ONCE if schedule.overlap == "allow" else 1):
            fire.append(due)
            due = tick_after(schedule, due)
        return Plan(fire, upcoming if schedule.overlap == "skip" else due)
    latest = _latest(schedule, due, now)
    return Plan([latest] if schedule.catch_up == "latest" or now - latest <= ON_TIME else [], upcoming)


def _latest(schedule: Schedule, due: datetime, now: datetime) -> datetime:
    """The last tick up to now. It searches back from now, since a long outage may have missed millions of ticks."""
    back = timedelta(seconds=1)
    while now - back > due and tick_after(schedule, now - back) > now:
        back *= 2
    latest = tick_after(schedule, now - back) if now - back > due else due
    while (following := tick_after(schedule, latest)) <= now:
        latest = following
    return latest
