"""Cancelling, pausing, resuming, retrying or replaying many runs: a few now, or all of them as stored work.

Stored work is a row with a list of runs, which are chosen once. Whoever has its lease acts on the next run and then
strikes it off, so a crash between the two repeats one action. That is refused or harmless, except for a replay, whose
id therefore follows from the work's and the old run's.
"""

from __future__ import annotations

import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import msgspec

from perdure.client import intervening, replaying
from perdure.client.run import Run
from perdure.model import units
from perdure.model.errors import InvalidInput, NotFound, PerdureError, Refused, Unavailable
from perdure.model.filters import RunFilter
from perdure.model.incidents import Action, Bulk
from perdure.model.jsonio import to_jsonb
from perdure.model.runs import Status
from perdure.model.secrets import censor
from perdure.model.text import readable

if TYPE_CHECKING:
    from perdure.client.session import Session
    from perdure.store.database import Row

MOST_RUNS = 1_000_000
_AT_A_TIME = 1.0  # seconds of one piece of work, before others get their turn
_AFTER_TROUBLE = 5.0

_UNFINISHED = tuple(status for status in Status if not status.finished)
_USUAL_STATUSES: dict[Action, tuple[Status, ...]] = {
    "cancel": _UNFINISHED,
    "pause": (Status.PENDING, Status.RUNNING, Status.WAITING),
    "resume": (Status.PAUSED, Status.RUNNING),
    "retry": (),
    "replay": (Status.FAILED,),
}


class Options(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Those of `Run.cancel` and `Run.replay`."""

    reason: str | None = None
    force: bool = False
    from_failed: bool = False
    from_step: str | None = None
    version: int | None = None
    map: dict[str, str] | None = None


class Order(msgspec.Struct, frozen=True):
    """What to do, and to which runs: those in `ids`, or else those that match."""

    action: Action
    filter: RunFilter
    ids: Sequence[str] | None
    options: Options

    @staticmethod
    def of(action: Action, ids: Sequence[str] | None, filters: dict[str, Any], options: Options) -> Order:
        """A listing ignores an empty filter. Here that would act on runs that were not meant, so it is refused."""
        given = {name: value for name, value in filters.items() if value is not None and value is not False}
        if isinstance(ids, str):
            raise InvalidInput(f"ids must be a list, such as [{ids!r}].")
        for name, value in given.items():
            if ids is not None:
                raise InvalidInput(f"Give ids or {name}, not both.")
            if not value:
                raise InvalidInput(f"{name} is empty. Give one, or leave it out.")
        usual: dict[str, Any] = {"status": _USUAL_STATUSES[action]} | ({"retrying": True} if action == "retry" else {})
        return Order(action, RunFilter.of(**usual | given) if ids is None else RunFilter(), ids, options)


class Acted(msgspec.Struct):
    done: dict[str, str]  # for a replay each run's new one, and otherwise the run itself
    refused: dict[str, str]
    warnings: dict[str, list[str]]
    left: int


async def choose(session: Session, order: Order, limit: int) -> tuple[list[str], int]:
    """The newest `limit` of the runs that it means, and how many those are in all."""
    if order.ids is not None:
        return (ids := list(dict.fromkeys(order.ids))), len(ids)
    (row,) = await session.fetch("choose_runs", *_matching(order), units.count(limit, "limit"))
    return row["ids"], row["total"]


async def fixed(session: Session, order: Order) -> Order:
    """The same without runs that are made from now on, so that a count that somebody agrees to does not grow."""
    now = await session.database.value("database_time")
    return msgspec.structs.replace(order, filter=msgspec.structs.replace(order.filter, until=order.filter.until or now))


def _matching(order: Order) -> tuple[Any, ...]:
    return order.action, order.filter.to_json(), order.options.force, MOST_RUNS + 1


async def act_now(session: Session, order: Order, chosen: tuple[list[str], int]) -> Acted:
    ids, total = chosen
    acted = Acted({}, {}, {}, total - len(ids))
    # Oldest first, so that a parent is cancelled before its children are.
    for run_id in reversed(ids) if order.action == "cancel" and order.ids is None else ids:
        try:
            acted.done[run_id], warnings = await _act(session, order.action, run_id, order.options, order.ids is None)
        except PerdureError as error:
            if isinstance(error, Unavailable) and order.action != "replay":
                raise
            acted.refused[run_id] = str(error)
        else:
            acted.warnings |= {run_id: warnings} if warnings else {}
    acted.done = {run_id: acted.done[run_id] for run_id in ids if run_id in acted.done}
    return acted


async def _act(
    session: Session, action: Action, run_id: str, options: Options, matched: bool, new_id: str | None = None
) -> tuple[str, list[str]]:
    run = Run[Any](session, run_id)
    if action == "replay":
        return await _replay(session, run, options, new_id)
    if action == "retry":
        await intervening.retry(session, run_id, None)
    elif action == "cancel":
        try:
            await run.cancel(options.reason, force=options.force)
        except Refused:
            # Its parent matched too, and has taken it along.
            if not (matched and (await (await run.latest()).info(steps=False)).status is Status.CANCELLED):
                raise
    else:
        await (run.pause() if action == "pause" else run.resume())
    return run_id, []


async def _replay(session: Session, run: Run[Any], options: Options, new_id: str | None) -> tuple[str, list[str]]:
    old = await run.latest() if options.from_failed else run
    made = await replaying.replay(
        session,
        old.id,
        from_failed=options.from_failed,
        from_step=options.from_step,
        version=options.version,
        renames=options.map or {},
        changes={},
        new_id=new_id,
    )
    await session.record("replay", made[0], run_id=old.id)
    return made


async def accept(session: Session, order: Order) -> Bulk:
    """Stores the work. From then on workers finish it, whatever becomes of the caller."""
    if order.action == "replay":
        replaying.check_choice(order.options.from_failed, order.options.from_step)
    ids = None if order.ids is None else [session.checked_id(run_id) for run_id in dict.fromkeys(order.ids)]
    reason = order.options.reason and readable(censor(order.options.reason))
    options = to_jsonb(msgspec.structs.replace(order.options, reason=reason))
    return await read(session, await session.value("accept_bulk", *_matching(order), ids, options, session.actor))


async def recent(session: Session) -> list[Bulk]:
    return [_info(row) for row in await session.fetch("list_bulk", None)]


async def read(session: Session, bulk_id: str) -> Bulk:
    with suppress(ValueError):
        for row in await session.fetch("list_bulk", uuid.UUID(bulk_id)):
            return _info(row)
    raise NotFound(f"There is no bulk action {readable(bulk_id, 100)} in workspace {session.workspace}.")


async def stop(session: Session, bulk_id: str) -> Bulk:
    """What is done stays done."""
    if not await session.fetch("stop_bulk", (await read(session, bulk_id)).id, session.actor):
        raise Refused(f"The bulk action {bulk_id} has ended already.")
    return await read(session, bulk_id)


def _info(row: Row) -> Bulk:
    return Bulk(**{**row, **{name: msgspec.json.decode(row[name]) for name in ("filter", "refusals", "warnings")}})


async def carry_on(session: Session, lease: float, bulk_id: str | None = None) -> bool:
    """Does a piece of this stored work, or of any workspace's. Returns False if none was due."""
    await session.open()
    if not (work := await session.database.row("claim_bulk", bulk_id, lease)):
        return False
    session = await session.lend(work["workspace"], work["actor"])
    pause, why, began = 0.0, None, time.monotonic()
    try:
        for place, run_id in await session.database.fetch("next_bulk_items", work["id"]):
            refusal, warnings = await _act_on_item(session, work, run_id)
            struck = work["id"], work["token"], place, refusal, to_jsonb(warnings), lease
            if not await session.database.value("end_bulk_item", *struck) or time.monotonic() - began > _AT_A_TIME:
                break
    except _AtLimit as limit:
        pause, why = limit.args
    except Unavailable as error:
        pause, why = _AFTER_TROUBLE, readable(str(error), 500)
    await session.database.fetch("release_bulk", work["id"], work["token"], pause, why)
    return True


def is_at_limit(refusal: str) -> bool:
    """Whether `perdure.check_replay` refused only because of the workspace's rate."""
    return "--replays-per-minute" in refusal


class _AtLimit(Exception):
    """Its arguments are the seconds until there is room, and a sentence."""


async def _act_on_item(session: Session, work: Row, run_id: str) -> tuple[str | None, list[str]]:
    """Returns why the run refused, if it did, and the warnings."""
    action, matched = work["action"], work["filter"] != "{}"
    options, new_id = msgspec.json.decode(work["options"], type=Options), str(uuid.uuid5(work["id"], run_id))
    if action == "replay":
        made, other = await session.database.row("replay_made", run_id, new_id, None if matched else work["created_at"])
        if made or other:
            return None if made else f"Run {run_id} has been replayed meanwhile, as run {other}.", []
    # A run that has recovered since a cancel of the retrying ones was accepted must be spared.
    elif matched and await session.value("still_matches", run_id, work["filter"]) is False:
        return f"Run {run_id} no longer matches the filters.", []
    try:
        return None, (await _act(session, action, run_id, options, matched, new_id))[1]
    except Unavailable:
        raise
    except PerdureError as error:
        if action == "replay" and is_at_limit(str(error)):
            (pace,) = await session.fetch("replay_pace")
            if pace["per_minute"]:
                why = f"The workspace allows {pace['per_minute']:,} replays a minute"
                raise _AtLimit(pace["wait"], why) from None
        return readable(str(error), 1000), []
