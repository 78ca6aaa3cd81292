"""Schedules that are made at run time, and the controls that every schedule has.

A name means the schedule that was made under it, or else all those that the flow of that name declares.
"""

from __future__ import annotations

from datetime import datetime
from itertools import islice
from typing import TYPE_CHECKING, Any

import msgspec

from perdure.model import codec
from perdure.model.effects import NewRun
from perdure.model.errors import InvalidInput, NotFound, TooLarge, did_you_mean
from perdure.model.incidents import Backfill
from perdure.model.jsonio import to_jsonb
from perdure.model.text import check_name
from perdure.model.trigger_runs import Ticker
from perdure.model.triggers import Schedule, parse_trigger, stored_triggers
from perdure.store import flows
from perdure.store.notify import Notice

if TYPE_CHECKING:
    from perdure.client.session import Session
    from perdure.engine.flow import FlowCall

MOST_TICKS = 10_000  # of one backfill


def checked(name: str, call: FlowCall[Any], schedule: Schedule) -> tuple[NewRun, Schedule]:
    """The call as it is stored, and the schedule as it is read back. Raises InvalidInput."""
    check_name(name, "A schedule's name")
    if not hasattr(call, "new_run"):
        raise InvalidInput(f"Expected a call of a @flow, such as report(customer); got {call!r}.")
    if not isinstance(schedule, Schedule):
        raise InvalidInput(f'Expected a Schedule, such as Schedule("0 9 * * *"); got {schedule!r}.')
    run = call.new_run(id="", trace=None)
    if run.key is not None:
        raise InvalidInput("A scheduled call cannot have a key, since every tick would then give the same run.")
    return run, _parsed(stored_triggers(schedule, None)[0])


async def put(session: Session, name: str, call: FlowCall[Any], schedule: Schedule) -> None:
    from perdure.model.ticks import tick_after

    run, when = checked(name, call, schedule)
    await session.open()
    await session.database.fetch("add_flows", to_jsonb([call.flow.spec]))
    first = tick_after(when, await session.database.value("database_time"))
    spec = to_jsonb(stored_triggers(schedule, None)[0])
    await session.fetch("put_schedule", name, spec, to_jsonb(run), first, codec.encode(first), session.actor)


async def delete(session: Session, name: str) -> bool:
    return bool(await session.fetch("delete_schedule", check_name(name, "A schedule's name"), session.actor))


async def set_paused(session: Session, name: str, paused: bool) -> None:
    (ticker, _), *_ = await _find(session, name)
    await session.fetch("pause_schedule", name, ticker.flow.name, paused, session.actor)


async def fire(session: Session, name: str) -> str:
    """Starts one run now, also if the schedule is paused, and returns its id."""
    (ticker, _), *_ = await _find(session, name)
    run = ticker.run_for(await session.database.value("database_time"))
    return (await _start(session, [run], "fire", name))[0]


async def backfill(session: Session, name: str, start: datetime, end: datetime) -> Backfill:
    """Starts a run for each tick from `start` to `end`, both included, that has had none."""
    from perdure.model.ticks import ticks_from

    found = await _find(session, name)
    if start.year < 1970:
        raise InvalidInput("The period must begin in 1970 or later.")
    if start > end:
        raise InvalidInput("The period ends before it begins.")
    if start > (now := await session.database.value("database_time")):
        raise InvalidInput("The period is in the future. A backfill starts runs for ticks that have passed.")
    end = min(end, now)
    due = [(tick, one) for one, when in found for tick in islice(ticks_from(when, start, end), MOST_TICKS + 1)]
    if len(due) > MOST_TICKS:
        raise TooLarge(f"The period has more than {MOST_TICKS:,} ticks. Backfill a shorter one at a time.")
    runs = [ticker.run_for(tick) for tick, ticker in sorted(due, key=lambda pair: pair[0])]
    period = f"{name} from {start.isoformat()} to {end.isoformat()}"
    ids = await _start(session, runs, "backfill", period) if runs else []
    started = sum(run.id == run_id for run, run_id in zip(runs, ids, strict=True))
    warnings = []
    if started > 1 and any(when.overlap != "allow" for _, when in found):
        warnings.append("These runs may overlap: a backfill obeys the flow's limits, but not the schedule's overlap.")
    return Backfill(started=started, existing=len(runs) - started, warnings=warnings)


async def _start(session: Session, runs: list[NewRun], action: str, detail: str) -> list[str]:
    ids: list[str] = await session.value("fire_schedule", to_jsonb(runs), session.actor, action, detail, runs[0].flow)
    session.notifier.send(Notice.READY)
    return ids


async def _find(session: Session, name: str) -> list[tuple[Ticker, Schedule]]:
    rows = await session.fetch("schedules_named", check_name(name, "A schedule's name"))
    if not rows:
        known = [row["name"] for row in await session.fetch("schedule_names")]
        raise NotFound(f'There is no schedule "{name}".{did_you_mean(name, known) or " See: perdure triggers"}')
    flow = await flows.find(session.database, session.workspace, rows[0]["flow"], None)
    return [
        (
            Ticker(flow, row["source"], row["run"] and msgspec.json.decode(row["run"], type=NewRun)),
            _parsed(msgspec.json.decode(row["spec"])),
        )
        for row in rows
    ]


def _parsed(spec: dict[str, Any]) -> Schedule:
    schedule = parse_trigger(spec)
    assert isinstance(schedule, Schedule)
    return schedule
