"""The arithmetic of schedules."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perdure.model.ticks import MOST_AT_ONCE, plan, tick_after
from perdure.triggers import Schedule

NEW_YORK = ZoneInfo("America/New_York")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)

CHANGES = [  # of the clocks
    ("America/New_York", datetime(2027, 3, 14, 7, tzinfo=UTC)),
    ("America/New_York", datetime(2026, 11, 1, 6, tzinfo=UTC)),
    ("Australia/Lord_Howe", datetime(2026, 10, 3, 15, 30, tzinfo=UTC)),
    ("Australia/Lord_Howe", datetime(2026, 4, 4, 15, tzinfo=UTC)),
    ("America/Santiago", datetime(2026, 9, 6, 4, tzinfo=UTC)),
    ("UTC", datetime(2028, 2, 29, tzinfo=UTC)),
]
LINES = ["30 2 * * *", "30 1 * * *", "0 0 * * *", "15,45 1-3 * * *", "*/20 * * * *", "0 * * * *", "0 9 * * MON"]
spans = st.timedeltas(timedelta(0), timedelta(hours=5))


def ticks(schedule, start, end):
    found = []
    while (start := tick_after(schedule, start)) <= end:
        found.append(start)
    return found


def at(hour, minute=0, second=0):
    return datetime(2026, 1, 1, hour, minute, second, tzinfo=UTC)


@pytest.mark.parametrize(
    ("cron", "day", "expected"),
    [("30 2 * * *", date(2027, 3, 14), "03:00 EDT"), ("30 1 * * *", date(2026, 11, 1), "01:30 EDT")],
)
def test_a_time_that_the_clocks_skip_or_repeat_fires_once_whenever_workers_look(cron, day, expected):
    schedule, midnight = Schedule(cron, timezone="America/New_York"), datetime(*day.timetuple()[:3], 4, tzinfo=UTC)
    fired, due = [], tick_after(schedule, midnight)
    for minutes in range(0, 20 * 60, 5):
        now = midnight + timedelta(minutes=minutes)
        assert tick_after(schedule, now) > now
        fire, due = plan(schedule, due, now, busy=False)
        fired += fire
    assert [f"{tick.astimezone(NEW_YORK):%F %H:%M %Z}" for tick in fired] == [f"{day} {expected}"]


@seeded
@given(st.sampled_from(LINES), st.sampled_from(CHANGES), spans, st.lists(spans, min_size=1, max_size=6))
def test_the_ticks_are_the_same_whenever_workers_look(cron, change, lead, pauses):
    zone, start = change[0], change[1] - lead
    every, latest = Schedule(cron, timezone=zone, catch_up="all"), Schedule(cron, timezone=zone)
    now, due, fired = start, tick_after(every, start), []
    for pause in pauses:
        now += pause
        step = plan(every, due, now, busy=False)
        assert plan(latest, due, now, busy=False) == (step.fire[-1:], step.upcoming)
        due, fired = step.upcoming, fired + step.fire
    assert fired == ticks(every, start, now) == sorted(set(fired))


@seeded
@given(st.integers(100, 10**9), st.datetimes(datetime(2000, 1, 1), datetime(2100, 1, 1), timezones=st.just(UTC)))
def test_an_interval_never_drifts(milliseconds, moment):
    period = timedelta(milliseconds=milliseconds)
    schedule = Schedule(every=period)
    tick = tick_after(schedule, moment)
    assert moment < tick <= moment + period
    assert tick_after(schedule, tick + 1000 * period - timedelta(microseconds=1)) == tick + 1000 * period


@pytest.mark.parametrize(
    ("catch_up", "overlap", "busy", "now", "fire", "upcoming"),
    [
        ("all", "allow", True, at(3, 30), [1, 2, 3], 4),
        ("latest", "allow", True, at(3, 30), [3], 4),
        ("none", "allow", False, at(3, 30), [], 4),
        ("none", "allow", False, at(3, 0, 59), [3], 4),
        ("latest", "skip", True, at(3, 30), [], 4),
        ("all", "skip", False, at(3, 30), [1], 4),
        ("latest", "wait", True, at(3, 30), [], 1),
        ("latest", "wait", False, at(3, 30), [3], 4),
        ("all", "wait", False, at(3, 30), [1], 2),
        ("all", "allow", False, at(0, 59, 59), [], 1),
    ],
)
def test_three_missed_ticks_follow_the_policies(catch_up, overlap, busy, now, fire, upcoming):
    schedule = Schedule("0 * * * *", catch_up=catch_up, overlap=overlap)
    assert plan(schedule, at(1), now, busy=busy) == ([at(hour) for hour in fire], at(upcoming))


def test_a_stop_of_a_century_is_caught_up_without_counting_its_ticks():
    now = at(0).replace(year=2126)
    assert plan(Schedule("* * * * * *"), at(0), now, busy=False).fire == [now]
    assert len(plan(Schedule(every=1, catch_up="all"), at(0), now, busy=False).fire) == MOST_AT_ONCE
