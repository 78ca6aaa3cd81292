"""Making a new run from a finished one."""

from __future__ import annotations

import uuid
from collections import deque
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import msgspec

from perdure.client.replay_plan import Plan, in_child, plan_replay
from perdure.client.starting import find_flow
from perdure.model import codec, failures, inputs
from perdure.model.entries import OVERRIDE, Entry, Kind, Phase, encode_entry, from_reusable
from perdure.model.errors import Damaged, InvalidInput, NotFound, Refused, Unavailable, did_you_mean
from perdure.model.idempotency import Receipt, derive
from perdure.model.pointers import Pointer, is_pointer
from perdure.model.replay.reuse import renamed_target
from perdure.model.replay.undone import undone_blocks
from perdure.model.runs import Status
from perdure.model.tables import TableExpired, table_ids
from perdure.store import logfile
from perdure.store.notify import Notice
from perdure.store.objects.tables import Tables

if TYPE_CHECKING:
    from perdure.client.session import Session
    from perdure.store.database import Row

_RECEIPTS_AT_ONCE = 500


async def replay(
    session: Session,
    run_id: str,
    *,
    from_failed: bool,
    from_step: str | None,
    version: int | None,
    renames: Mapping[str, str],
    changes: Mapping[str, Mapping[str, str]],
    new_id: str | None = None,
) -> tuple[str, list[str]]:
    """Returns the new run's id, and the warnings about it.

    `changes` are by what is changed, such as `prompt`, and then by step.
    """
    check_choice(from_failed, from_step)
    overrides = _overrides(changes)
    reuses = from_failed or from_step is not None or bool(overrides)
    if renames and not reuses:
        raise InvalidInput("A map of renamed steps needs a step to start from: a replay from the start reuses nothing.")
    # Checked again when the run is made; this is so that nothing is copied in vain.
    await session.about(run_id, "check_replay")
    old, new_id = await session.about(run_id, "run_source"), new_id or str(uuid.uuid4())
    if from_failed and old["status"] == "completed":
        raise Refused(f"Run {run_id} is completed, so it has no failed step. Name a step, or replay from the start.")
    spec = await find_flow(session, old["flow"], old["version"] if version is None else version)
    parameters = inputs.Parameters.from_schema(spec.name, spec.input_schema)
    limit_key = inputs.new_run(spec, parameters, codec.decode(old["input"]), id=new_id).limit_key

    plan, warnings = None, []
    if reuses:
        log = (await session.logs.load(run_id)).entries()
        _check_groups(overrides, log)
        known = None
        if spec.version != old["version"] and spec.steps is not None:
            # Mapping a step to itself vouches for one that the code reaches in a way that the worker cannot see.
            known = {*spec.steps, *(name for name, new in renames.items() if name == new)}
        plan = await _plan(
            session, old, log, new_id, from_step=from_step, renames=renames, known_steps=known, changed_groups=overrides
        )
        for step, changed in overrides.items():
            key, value = OVERRIDE + renamed_target(step, renames), codec.encode({**changed, "salt": new_id})
            plan.entries.append(Entry(Kind.MARK, key, Phase.COMPLETED, 0, 0, value=value))
        warnings = await _plan_children(session, plan, new_id)
        await _restore_receipts(session, run_id)
    copies: list[Pointer] = []
    try:
        reused: tuple[Any, ...] = (None, None, [], None)
        if plan:
            await _copy_values(session, plan.entries, new_id, copies)
            reused = (*_packed(plan.entries), plan.spawned, _json(plan.signals))
        await _adopt_tables(session, old, new_id, plan)
        await session.about(run_id, "create_replay", new_id, spec.version, limit_key, *reused)
    except (Refused, NotFound, Damaged):
        # Only for these errors: after any other, the run may have been made and may need the copies.
        with suppress(Unavailable):
            for copy in copies:
                await session.logs.objects.delete(copy)
        raise
    session.notifier.send(Notice.READY)
    return new_id, warnings


async def foresee(session: Session, run_id: str, from_step: str | None) -> list[str]:
    """The warnings that a replay from this step, or else from the failed one, would give."""
    old = await session.about(run_id, "run_source")
    if not Status(old["status"]).finished:
        raise Refused(f"Run {run_id} is {old['status']}, and only a finished run can be replayed.")
    plan = await _plan(session, old, (await session.logs.load(run_id)).entries(), None, from_step=from_step)
    return await _plan_children(session, plan, None)


def check_choice(from_failed: bool, from_step: str | None) -> None:
    if from_failed and from_step is not None:
        raise InvalidInput("A replay starts from the failed step or from a named one, not both.")


async def _plan(session: Session, old: Row, log: list[Entry], new_id: str | None, **how: Any) -> Plan:
    document = (await session.database.row("flow_by_id", old["flow_id"]))["document"]
    plan = plan_replay(
        log,
        document,
        new_id=new_id or "",
        failed_key=failures.decode_error(old["error"]).step if old["error"] else None,
        **how,
    )
    if new_id and plan.not_reused:
        renewed = set()
        for child, relative in await session.database.fetch("descendants_with_sagas", list(plan.not_reused)):
            with suppress(Damaged):  # then nothing is known of what it did
                if child not in renewed and undone_blocks((await session.logs.load(relative)).entries()):
                    renewed.add(child)
                    plan.renew_child(child, new_id)
    return plan


async def _plan_children(session: Session, top: Plan, new_id: str | None) -> list[str]:
    """Plans each descendant that the replay resumes, and returns all warnings. With no `new_id`, it stores nothing."""
    warnings, waiting = top.warnings(), deque(await _settle_links(session, top))
    while waiting:
        child = await session.about(waiting.popleft(), "run_source")
        whose = in_child(child["flow"], child["id"])
        try:
            if not Status(child["status"]).finished:
                raise Refused("It is still being cancelled.")
            plan = await _plan(session, child, (await session.logs.load(child["id"])).entries(), new_id)
            resumed = await _settle_links(session, plan)
            if new_id:
                # Its large values need no copies: retention keeps a run for as long as a replay may lead to it.
                await _adopt_tables(session, child, new_id, plan)
                logs = (*_packed(plan.entries), *_packed(plan.loose_entries()))
                await session.database.fetch("save_child_plan", child["id"], *logs, plan.spawned, _json(plan.signals))
        except (Refused, Damaged, TableExpired) as error:
            warnings.append(f"The completed steps{whose} run again, with the same idempotency keys. {error}")
            if new_id:
                await session.database.fetch("drop_child_plan", child["id"])
        else:
            warnings += plan.warnings(whose)
            waiting += resumed
    return warnings


async def _settle_links(session: Session, plan: Plan) -> list[str]:
    if not (linked := plan.linked):
        return []
    # A run's end cancels its children a moment later, and a child's log is only whole after that.
    for row in await session.database.fetch("being_cancelled", linked):
        await session.deliver(row["address"])
    rows = await session.database.fetch("chain_ends", linked)
    return plan.settle_links({given: (last, Status(status)) for given, last, status in rows})


async def _restore_receipts(session: Session, run_id: str) -> None:
    """Rebuilds, from their logs, the receipts of what release 0.1 executed: a run, its descendants and its replays.

    A log does not say which steps were transactions, so every completed step gets one. Only a transaction reads it.
    """
    seen, relatives = {run_id}, {run_id}
    while rows := relatives and await session.database.fetch("lacking_receipts", list(relatives)):
        relatives = {relative for row in rows for relative in row["relatives"]}
        for row in rows:
            with suppress(Damaged):  # then nothing is known of what it did
                log = [from_reusable(entry) or entry for entry in (await session.logs.load(row["id"])).entries()]
                relatives |= {entry.ref for entry in log if entry.kind is Kind.CHILD and entry.ref}
                steps = {
                    entry.key: entry for entry in log if entry.kind is Kind.STEP and entry.phase is Phase.COMPLETED
                }
                receipts = [
                    Receipt(derive(row["seed"], key), row["id"], step.fingerprint, step.secrets, step.value)._asdict()
                    for key, step in steps.items()
                ]
                for start in range(0, len(receipts), _RECEIPTS_AT_ONCE):
                    await session.database.fetch("restore_receipts", _json(receipts[start : start + _RECEIPTS_AT_ONCE]))
        relatives -= seen
        seen |= relatives


def _json(value: Any) -> str:
    return msgspec.json.encode(value).decode()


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


async def _copy_values(session: Session, entries: list[Entry], run_id: str, copies: list[Pointer]) -> None:
    """Points the entries to copies of their large values, which belong to the new run."""
    for entry in entries:
        if is_pointer(entry.value):
            copies.append(await session.logs.objects.copy(Pointer.decode(entry.value), run_id))
            entry.value = copies[-1].encode()


def _packed(entries: list[Entry]) -> tuple[int, bytes]:
    return len(entries), logfile.pack(len(entries), b"".join(map(encode_entry, entries)), logfile.compressor())


async def _adopt_tables(session: Session, old: Row, new_id: str, plan: Plan | None) -> None:
    """Copies every table that a replay starts with. Raises TableExpired, unless all that it reuses are there."""
    tables, found = Tables(session.logs.objects), table_ids(old["input"])
    if plan and plan.entries:
        found |= table_ids(old["state"] or b"")
        for entry in plan.entries:
            found |= table_ids(await session.logs.get_value(entry.value))
    if found:
        await tables.adopt(session.workspace, old["id"], new_id, found)
    if plan and (spawned := plan.spawned):
        await tables.hold_like(new_id, spawned)
