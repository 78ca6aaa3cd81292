"""Retrying and resolving one run's steps. The run's worker does both, when it has read the message."""

from __future__ import annotations

import asyncio
import time
from typing import TYPE_CHECKING, Any

import msgspec

from perdure.client import reading
from perdure.model import codec
from perdure.model.errors import Refused
from perdure.model.interventions import resolution, unfinished_step
from perdure.model.jsonio import preview, to_json, to_jsonb
from perdure.model.text import check_name, readable
from perdure.store.notify import Notice

if TYPE_CHECKING:
    from perdure.client.session import Session

_PATIENCE = 10.0  # seconds to wait for a worker to take an outcome


async def retry(session: Session, run_id: str, step: str | None) -> None:
    await session.about(run_id, "retry", None if step is None else check_name(step, "A step"), session.actor)
    session.notifier.send(Notice.READY, Notice.CONTROL)


async def resolve(session: Session, run_id: str, step: str, value: Any, fail: str | None) -> bool:
    """Returns whether the run has taken the outcome. If not, it takes it when it next executes."""
    (newest,) = await session.about(run_id, "newest_run")
    run = await reading.info(session, newest, steps=True)
    if run.status.finished:
        raise Refused(f"Run {run.id} is {run.status}, and a finished run never changes. Replay it instead.")
    if run.log_error:
        raise Refused(f"The steps of run {run.id} cannot be read. {run.log_error}")
    key = unfinished_step(run.steps, step, f"Run {run.id}").key
    schema = await session.value("result_schema", run.id, key)
    told = resolution(key, session.actor, value, fail, msgspec.json.decode(schema or "{}"))
    outcome = f"failed: {told.message}" if fail else f"= {to_json(preview(codec.decode(told.value)))}"
    (message_id,) = await session.about(run.id, "resolve", to_jsonb(told), readable(f"{key} {outcome}", 1000))
    session.notifier.send(Notice.READY, Notice.CONTROL)
    if not await _is_read(session, run.id, message_id):
        return False
    told.confirm((await session.logs.load(run.id)).entries())
    return True


async def _is_read(session: Session, run_id: str, message_id: int) -> bool:
    deadline, pause = time.monotonic() + _PATIENCE, 0.01
    while True:
        read, stopped = await session.about(run_id, "intervention_standing", message_id)
        if read or stopped or time.monotonic() > deadline:
            return bool(read)
        await asyncio.sleep(pause := min(pause * 1.5, 0.25))
