"""Exporting a run's history, without its secrets."""

from __future__ import annotations

import asyncio
import os
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

from msgspec.structs import replace

from perdure.client import reading, timeline
from perdure.model import codec, secrets
from perdure.model.entries import Entry, encode_entry
from perdure.model.errors import InvalidInput
from perdure.model.exports import EXPORT_FORMAT, Export
from perdure.model.fingerprint import identify
from perdure.model.jsonio import preview
from perdure.model.runs import Status, StepInfo
from perdure.store.secrets import load_secrets

if TYPE_CHECKING:
    from perdure.client.session import Session

_SHORTEST = 8  # a shorter text could be a stretch of the encoding itself


class _Mask:
    """Overwrites texts in stored values. The length stays, and so the value can still be decoded.

    A worker stores a secret as a reference. This is for what it could not know of, such as a secret in the run's input,
    and for the links of open waits, with which anybody could answer them.
    """

    def __init__(self, texts: Iterable[str]) -> None:
        self._texts = sorted({os.fsencode(text) for text in texts if len(text) >= _SHORTEST}, key=len, reverse=True)
        self.used = False

    def __call__(self, data: bytes) -> bytes:
        for text in self._texts:
            if text in data:
                data, self.used = data.replace(text, b"*" * len(text)), True
        return data

    def text(self, text: str) -> str:
        return self(text.encode()).decode()

    def entry(self, entry: Entry) -> Entry:
        return replace(entry, input=self(entry.input), value=self(entry.value), ref=self.text(entry.ref))


async def export(session: Session, run_id: str) -> Export:
    # In a task of its own, since the secrets that it loads are the task's.
    return await asyncio.create_task(_export(session, run_id))


async def _export(session: Session, run_id: str) -> Export:
    standing = await session.about(run_id, "run_standing")
    run = await session.about(run_id, "run_source")
    log = (await session.logs.load(run["id"])).entries()
    flow = await session.database.row("flow_by_id", run["flow_id"])
    stored = await load_secrets(session.database, session.workspace, session.keys)
    secrets.use_in_this_task(stored)
    names = {*stored.values, *(name for entry in log for name in entry.secrets)}
    values = [secrets.current().get(name) or "" for name in names]
    latest = {entry.key: entry for entry in log if entry.ordered}
    links = [entry.ref.rpartition("/")[2] for entry in latest.values() if "/wait/" in entry.ref and not entry.final]
    mask = _Mask([*links, *(text for value in values for text in secrets.spellings(value))])

    masked = [mask.entry(replace(entry, value=await session.logs.get_value(entry.value))) for entry in log]
    given, state = mask(run["input"]), run["state"] and mask(run["state"])
    return Export(
        perdure_export=EXPORT_FORMAT,
        id=run["id"],
        flow=run["flow"],
        version=run["version"],
        status=run["status"],
        workspace=session.workspace,
        steps=[_shown(step) for step in timeline.steps(masked, reading.claims(standing), Status(run["status"]))],
        tags=[mask.text(tag) for tag in run["tags"]],
        epoch=run["epoch"],
        step_budgets=run["step_budgets"],
        seed=run["seed"],
        input=given,
        state=state,
        document=flow["document"],
        uses=flow["uses"] or [],
        log=[encode_entry(entry) for entry in masked],
        uncompared=sorted({entry.key for entry in masked if mask.used and entry.ordered and not _is_intact(entry)}),
        unmasked=sorted(stored.locked),
    )


def _shown(step: StepInfo) -> dict[str, object]:
    error = step.error and f"{step.error.code}: {step.error.message}"
    fields = {"input": preview(step.input), "output": preview(step.output), "error": error}
    return {"key": step.key, "status": step.status, "attempts": step.attempts, **fields}


def _is_intact(entry: Entry) -> bool:
    """Whether the entry holds its whole input, just as it was fingerprinted."""
    with suppress(InvalidInput):
        return not entry.input or identify(codec.decode(entry.input), "An input")[0] == entry.fingerprint
    return False
