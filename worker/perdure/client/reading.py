"""Rows as the structures that the client returns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any
from uuid import UUID

import msgspec

from perdure.client import timeline
from perdure.client.output import add_output
from perdure.model import codec, failures
from perdure.model.errors import Damaged, Unavailable
from perdure.model.runs import AuditRecord, ClaimInfo, Retrying, RunInfo, RunSummary, Status, UnreadSignal, WaitInfo

if TYPE_CHECKING:
    from perdure.client.session import Session
    from perdure.store.database import Row

_SUMMARY = frozenset(RunSummary.__struct_fields__)


def _summary_fields(row: Row) -> dict[str, Any]:
    fields = {name: str(value) if isinstance(value, UUID) else value for name, value in row.items() if name in _SUMMARY}
    return fields | {"status": Status(row["status"]), "error": row["error"] and failures.decode_error(row["error"])}


def summary(row: Row) -> RunSummary:
    return RunSummary(**_summary_fields(row))


async def summaries(session: Session, rows: list[Row]) -> list[RunSummary]:
    runs = [summary(row) for row in rows]
    await _add_retrying(session, runs)
    return runs


async def _add_retrying(session: Session, runs: Sequence[RunSummary]) -> None:
    if unfinished := {run.id: run for run in runs if not run.finished_at}:
        for row in await session.database.fetch("retrying_steps", list(unfinished)):
            unfinished[row["run_id"]].retrying = Retrying(**{name: row[name] for name in Retrying.__struct_fields__})


def claims(row: Row) -> list[ClaimInfo]:
    return [ClaimInfo(**dict(zip(ClaimInfo.__struct_fields__, claim, strict=True))) for claim in row["claims"]]


def waits(rows: list[Row]) -> list[WaitInfo]:
    return [WaitInfo(**{**row, "schema": msgspec.json.decode(row["schema"])}) for row in rows]


async def info(session: Session, run_id: str, *, steps: bool) -> RunInfo:
    row = await session.about(run_id, "run_detail")
    ended = row["finished_at"] and not row["continued_as"]  # otherwise the waits are those of its chain's live run
    run = RunInfo(
        **_summary_fields(row),
        input=codec.decode(row["input"]),
        output=None,
        claims=claims(row),
        steps=[],
        waits=[] if ended else waits(await session.fetch("waits_of_run", row["id"])),
        signals=row["signals"],
        unread=[
            UnreadSignal(name=name, payload=payload and codec.decode(payload), sent_at=at, asked=asked)
            for name, payload, at, asked, _ in row["unread"]
        ],
        unread_count=row["unread"][0][-1] if row["unread"] else 0,
        paused_by=row["paused_by"],
        pause_requested=row["pause_requested"],
        audit=[AuditRecord(**dict(zip(AuditRecord.__struct_fields__, done, strict=True))) for done in row["audit"]],
    )
    await _add_retrying(session, [run])
    await add_output(session, run)
    # Why a run is blocked matters most when its storage is what is wrong.
    try:
        if steps:
            run.steps = timeline.steps((await session.logs.load(run_id)).entries(), run.claims, run.status)
        if row["output"]:
            run.output = codec.decode(await session.logs.get_value(row["output"]))
    except (Damaged, Unavailable) as error:
        run.log_error = str(error)
    return run
