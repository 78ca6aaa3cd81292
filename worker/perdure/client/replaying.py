"""Making a new run from a finished one."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from perdure.client.starting import find_flow
from perdure.model import codec, failures, inputs
from perdure.model.entries import OVERRIDE, Entry, Kind, Phase, encode_entry, from_reusable
from perdure.model.errors import Damaged, InvalidInput, NotFound, Refused, Unavailable, did_you_mean
from perdure.model.pointers import Pointer, is_pointer
from perdure.model.replay.reuse import renamed_target, reusable
from perdure.model.tables import table_ids
from perdure.store import logfile
from perdure.store.notify import Notice
from perdure.store.objects.tables import Tables

if TYPE_CHECKING:
    from perdure.client.session import Session


async def replay(
    session: Session,
    run_id: str,
    *,
    from_failed: bool,
    from_step: str | None,
    version: int | None,
    renames: Mapping[str, str],
    changes: Mapping[str, Mapping[str, str]],
) -> str:
    """Returns the new run's id. `changes` are by what is changed, such as `prompt`, and then by step."""
    check_choice(from_failed, from_step)
    overrides = _overrides(changes)
    reuses = from_failed or from_step is not None or bool(overrides)
    if renames and not reuses:
        raise InvalidInput("A map of renamed steps needs a step to start from: a replay from the start reuses nothing.")
    # Checked again when the run is made; this is so that nothing is copied in vain.
    await session.about(run_id, "check_replay")
    old, new_id = await session.about(run_id, "run_source"), str(uuid.uuid4())
    if from_failed and old["status"] == "completed":
        raise Refused(f"Run {run_id} is completed, so it has no failed step. Name a step, or replay from the start.")
    spec = await find_flow(session, old["flow"], old["version"] if version is None else version)
    parameters = inputs.Parameters.from_schema(spec.name, spec.input_schema)
    limit_key = inputs.new_run(spec, parameters, codec.decode(old["input"]), id=new_id).limit_key

    entries = None
    if reuses:
        log = (await session.logs.load(run_id)).entries()
        _check_groups(overrides, log)
        known = None
        if spec.version != old["version"] and spec.steps is not None:
            # Mapping a step to itself vouches for one that the code reaches in a way that the worker cannot see.
            known = {*spec.steps, *(name for name, new in renames.items() if name == new)}
        entries = (await _seeder(session, old["flow_id"]))(
            log,
            failed_key=failures.decode_error(old["error"]).step if old["error"] else None,
            from_step=from_step,
            renames=renames,
            known_steps=known,
            changed_groups=overrides,
        )
        for step, changed in overrides.items():
            key, value = OVERRIDE + renamed_target(step, renames), codec.encode({**changed, "salt": new_id})
            entries.append(Entry(Kind.MARK, key, Phase.COMPLETED, 0, 0, value=value))
    copies: list[Pointer] = []
    try:
        reused = (None, None, []) if entries is None else await _own_log(session, entries, new_id, copies)
        await _adopt_tables(session, run_id, new_id, entries or [], reused[2])
        await session.about(run_id, "create_replay", new_id, spec.version, limit_key, *reused)
    except (Refused, NotFound, Damaged):
        # Only for these errors: after any other, the run may have been made and may need the copies.
        with suppress(Unavailable):
            for copy in copies:
                await session.logs.objects.delete(copy)
        raise
    session.notifier.send(Notice.READY)
    return new_id


def check_choice(from_failed: bool, from_step: str | None) -> None:
    if from_failed and from_step is not None:
        raise InvalidInput("A replay starts from the failed step or from a named one, not both.")


async def _seeder(session: Session, flow_id: int) -> Callable[..., list[Entry]]:
    if document := (await session.database.row("flow_by_id", flow_id))["document"]:
        from perdure.graph import reuse

        return partial(reuse.reusable, document)
    return reusable


def _overrides(changes: Mapping[str, Mapping[str, str]]) -> dict[str, dict[str, str]]:
    by_step: dict[str, dict[str, str]] = {}
    for what, values in changes.items():
        for step, value in values.items():
            by_step.setdefault(step, {})[what] = value
    return by_step


def _check_groups(steps: Collection[str], log: list[Entry]) -> None:
    groups = {name for entry in log if entry.kind is Kind.GROUP for name in (entry.key, entry.name)}
    for step in steps:
        if step not in groups:
            raise InvalidInput(f'The run has no agent step "{step}".{did_you_mean(step, groups)}')


def _is_spawn(entry: Entry) -> bool:
    """An awaited child's entry holds its result."""
    started = entry.kind is Kind.CHILD and entry.phase is Phase.COMPLETED and not entry.value
    return started and not entry.name.startswith("cancel:")


def spawned_in(entries: list[Entry]) -> list[str]:
    return [entry.ref for entry in entries if _is_spawn(from_reusable(entry) or entry)]


async def _own_log(
    session: Session, entries: list[Entry], run_id: str, copies: list[Pointer]
) -> tuple[int, bytes, list[str]]:
    """A log's length, its file and the children that it spawned. It needs nothing of the old run, which may go."""
    for entry in entries:
        if is_pointer(entry.value):
            copies.append(await session.logs.objects.copy(Pointer.decode(entry.value), run_id))
            entry.value = copies[-1].encode()
    spawned = spawned_in(entries)
    return len(entries), logfile.pack(len(entries), b"".join(map(encode_entry, entries)), logfile.compressor()), spawned


async def _adopt_tables(session: Session, old: str, new: str, log: list[Entry], spawned: Collection[str]) -> None:
    """Copies every table that a replay starts with. Raises TableExpired, unless all that it reuses are there."""
    tables, row = Tables(session.logs.objects), await session.about(old, "replayed_payloads")
    found = table_ids(row["input"]) | table_ids(row["state"] or b"" if log else b"")
    for entry in log:
        found |= table_ids(await session.logs.get_value(entry.value))
    if found:
        await tables.adopt(session.workspace, old, new, found)
    if spawned:
        await tables.hold_like(new, spawned)
