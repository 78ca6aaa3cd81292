"""Firing schedules, polls, feeds and mailboxes when they are due.

Every worker runs a scheduler, and there is no leader. To fire a trigger, a scheduler claims its row with a lease and
a random token, and renews the lease while it works. The new runs, the cursor and the marks then commit together, and
only if the token is still the row's. So a firing that outlives its lease changes nothing, and another worker repeats
it from the same cursor. The SQL calls a firing a turn.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from uuid import UUID

import msgspec
import structlog

from perdure.client.oauth_refresh import Tokens
from perdure.model import codec, ticks, units
from perdure.model.effects import NewRun
from perdure.model.errors import InvalidInput, PerdureError, Unavailable
from perdure.model.jsonio import to_jsonb
from perdure.model.trigger_runs import Ticker
from perdure.model.triggers import Email, Feed, Poll, Schedule, Trigger, parse_trigger
from perdure.store.database import Database, Row
from perdure.store.encryption import Keys
from perdure.store.flows import spec_of
from perdure.store.notify import Notice, Notifier
from perdure.triggers import imap, polls
from perdure.triggers.firing import Firing, Outcome
from perdure.triggers.payloads import explain, use_secrets_of
from perdure.triggers.poll_pool import PollPool

log = structlog.get_logger()

_LOOK_EVERY = 1.0  # how late a new trigger, or the end of a run that a schedule waits for, may be noticed
_MOST_FIRINGS = 16  # at once, of each kind
_LONGEST_BACKOFF = 300.0


class Scheduler:
    def __init__(
        self,
        database: Database,
        *,
        apps: Sequence[str],
        build: str,
        flows: Sequence[int],
        capabilities: Sequence[str],
        lease: float,
    ) -> None:
        self._database = database
        self._notifier = Notifier(database)
        self._pool = PollPool(apps)
        self._connections = Tokens(database, Keys())
        self._served = list(flows), list(capabilities), build
        self._lease = lease
        self._firings: dict[asyncio.Task[None], Row] = {}
        self._wake = asyncio.Event()
        self._stopping = False
        self._synced = float("-inf")
        self._any_timed = False

    async def run(self) -> None:
        """Runs until `stop`, and then releases its claims so that another worker can take them at once."""
        while not self._stopping:
            self._wake.clear()
            pause = _LOOK_EVERY
            try:
                pause = await self._look()
            except Unavailable:
                pass  # the daemon already logs that the database is down
            except Exception:
                log.exception("cannot fire triggers")
            with suppress(TimeoutError):
                async with asyncio.timeout(min(pause, self._lease / 3) if self._firings else pause):
                    await self._wake.wait()
        tokens = self._tokens()
        for task in self._firings:
            task.cancel()
        await asyncio.gather(*self._firings, return_exceptions=True)
        with suppress(Unavailable):
            await self._database.fetch("extend_turns", tokens, 0)
        await self._pool.close()
        await self._notifier.flush()
        await self._connections.close()

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()

    def _tokens(self) -> list[UUID]:
        return [row["token"] for row in self._firings.values()]

    async def _look(self) -> float:
        """Renews its leases and claims what is due. Returns the seconds until it should look again."""
        if self._firings:
            await self._database.fetch("extend_turns", self._tokens(), self._lease)
        if time.monotonic() - self._synced >= _LOOK_EVERY:
            self._synced = time.monotonic()
            self._any_timed = await self._database.value("sync_triggers")
        if not self._any_timed:
            return _LOOK_EVERY
        # Asked before the claims, so that nothing falls due unnoticed between the two.
        wait: float | None = await self._database.value("next_turn")
        asked = time.monotonic()
        for kind in ("schedule", "poll", "made"):
            held = [row["id"] for row in self._firings.values() if _kind(row) == kind]
            for row in await self._claim(kind, held):
                task = asyncio.create_task(self._take(row))
                self._firings[task] = row
                task.add_done_callback(self._ended)
        return _LOOK_EVERY if wait is None else min(_LOOK_EVERY, wait - (time.monotonic() - asked))

    async def _claim(self, kind: str, held: list[int]) -> list[Row]:
        wanted = self._lease, _MOST_FIRINGS - len(held), held
        if kind == "made":
            return await self._database.fetch("claim_made_schedules", *wanted)
        return await self._database.fetch("claim_turns", *self._served, *wanted, kind == "schedule")

    def _ended(self, task: asyncio.Task[None]) -> None:
        del self._firings[task]
        self._wake.set()

    async def _take(self, row: Row) -> None:
        trigger = None
        try:
            trigger = parse_trigger(msgspec.json.decode(row["spec"]))
            flow = spec_of(await self._database.row("flow_by_id", row["flow_id"]))
            if not isinstance(trigger, Schedule):
                await use_secrets_of(self._database, row["workspace"])
            cursor = row["cursor"] and codec.decode(row["cursor"], reveal=True)
            firing = Firing(
                database=self._database,
                tokens=self._connections,
                workspace=row["workspace"],
                trigger_id=row["id"],
                flow=flow,
                now=row["now"],
                cursor=cursor,
                first=row["first"],
                busy=row["busy"],
            )
            if isinstance(trigger, Schedule):
                call = row["run"] and msgspec.json.decode(row["run"], type=NewRun)
                await self._commit(row, _tick(firing, trigger, Ticker(flow, row["source"], call)))
            else:
                await self._commit(row, await self._poll(firing, trigger))
        except Exception as error:
            message, unforeseen = explain(error), not isinstance(error, PerdureError)
            log.warning(
                "trigger failed", workspace=row["workspace"], flow=row["flow"], error=message, exc_info=unforeseen
            )
            with suppress(Unavailable):
                await self._database.fetch(
                    "fail_turn", row["id"], row["token"], _backoff(trigger, row["failures"]), message
                )

    async def _poll(self, firing: Firing, trigger: Trigger) -> Outcome:
        match trigger:
            case Poll(url=None):
                return await polls.poll_function(firing, trigger, self._pool)
            case Poll():
                return await polls.poll_url(firing, trigger)
            case Feed():
                return await polls.poll_feed(firing, trigger)
            case Email():
                return await imap.poll_mailbox(firing, trigger)
        raise InvalidInput(f"{trigger!r} is not fired by the scheduler.")

    async def _commit(self, row: Row, outcome: Outcome) -> None:
        result = to_jsonb(outcome.runs), outcome.marks, codec.encode(outcome.cursor), outcome.due, outcome.error
        tick = (outcome.cursor, outcome.skipped) if row["type"] == "schedule" else (None, False)
        if not await self._database.value("end_turn", row["id"], row["token"], row["flow_id"], *result, *tick):
            log.info("turn dropped: another worker or version has it", workspace=row["workspace"], flow=row["flow"])
        elif outcome.runs:
            self._notifier.send(Notice.READY)


def _kind(row: Row) -> str:
    """Each kind is claimed apart, so that slow polls, or many schedules made at run time, delay no others."""
    return "poll" if row["type"] != "schedule" else "made" if row["run"] else "schedule"


def _tick(firing: Firing, schedule: Schedule, ticker: Ticker) -> Outcome:
    """A schedule's cursor is its next tick."""
    due = firing.cursor or ticks.tick_after(schedule, firing.now)
    fire, upcoming = ticks.plan(schedule, due, firing.now, busy=firing.busy)
    waits = upcoming <= firing.now and not fire
    again = firing.now + timedelta(seconds=_LOOK_EVERY) if waits else upcoming
    skipped = firing.busy and schedule.overlap == "skip" and upcoming != due
    return Outcome(upcoming, again, [ticker.run_for(tick) for tick in fire], skipped=skipped)


def _backoff(trigger: Trigger | None, failures: int) -> float:
    """The seconds before a failed trigger is tried again. The first retry is soon even if it polls only daily."""
    if isinstance(trigger, Poll | Feed | Email):
        every = units.seconds(trigger.every)
        return min(min(every, 10) * 2.0 ** min(failures, 32), max(every, _LONGEST_BACKOFF))
    return min(2.0 ** min(failures, 32), ticks.ON_TIME.total_seconds() / 2)
