"""Making a new run from a finished one in the simulator, as the client and `perdure.create_replay` do."""

from __future__ import annotations

from typing import TYPE_CHECKING

from msgspec.structs import replace

from perdure.client.replay_plan import Plan, in_child, plan_replay
from perdure.client.replaying import check_choice
from perdure.model import failures
from perdure.model.errors import Refused
from perdure.model.replay.undone import undone_blocks
from perdure.model.runs import Status
from perdure.testing.limits import MINUTE

if TYPE_CHECKING:
    from perdure.testing.memory_daemon import MemoryDaemon
    from perdure.testing.stored_run import StoredRun

_PER_MINUTE, _MAX_DEPTH = 20, 5  # a workspace's defaults


def replay(daemon: MemoryDaemon, old: StoredRun, *, from_failed: bool, from_step: str | None) -> StoredRun:
    check_choice(from_failed, from_step)
    _check(daemon, old)
    if from_failed and old.status is Status.COMPLETED:
        raise Refused(f"Run {old.id} is completed, so it has no failed step. Name a step, or replay from the start.")
    store, run_id, reuses = daemon.store, daemon.new_id(), from_failed or from_step is not None
    plan, warnings = _plan_family(daemon, old, from_step, run_id) if reuses else (None, [])
    if plan and (rival := store.rival_for(plan)):
        raise Refused(
            f"The replay {rival.id} has taken over the unfinished children of run {old.id}. "
            "Let it end, or replay from the start."
        )

    seed = old.part.seed if plan else daemon.new_id()
    part = replace(old.part, id=run_id, seed=seed, key=None, delay=None, priority=old.priority, tags=tuple(old.tags))
    part = replace(part, exclusive=old.last_key, overlap="wait", deadline=old.time_allowed, debounce=None)
    new = store.start(old.flow, part)
    new.handles_failure = old.handles_failure
    new.replay_depth, new.warnings = old.replay_depth + 1, warnings
    if plan:
        store.go_on_from(old, new, plan)
    store.replayed_at.append(daemon.clock.now)
    return new


def _check(daemon: MemoryDaemon, old: StoredRun) -> None:
    if not old.status.finished:
        raise Refused(f"Run {old.id} is {old.status}, and only a finished run can be replayed.")
    daemon.store.breakers.refuse_if_tripped(old.flow.name)
    if old.replay_depth >= _MAX_DEPTH:
        raise Refused(
            f"Run {old.id} ends a chain of {old.replay_depth} replays, and the limit of its depth is {_MAX_DEPTH}."
        )
    if sum(at > daemon.clock.now - MINUTE for at in daemon.store.replayed_at) >= _PER_MINUTE:
        raise Refused(f"The workspace has reached its limit of {_PER_MINUTE} replays a minute. Advance the clock.")


def _plan_family(daemon: MemoryDaemon, old: StoredRun, from_step: str | None, new_id: str) -> tuple[Plan, list[str]]:
    """Plans the run's replay, and stores a plan for each descendant that it resumes."""
    store, top = daemon.store, _plan(daemon, old, from_step, new_id)
    plans, warnings = [top], top.warnings()
    for plan in plans:  # which grows
        for child_id in plan.settle_links({id: (id, store.runs[id].status) for id in plan.linked}):
            child = store.runs[child_id]
            store.child_plans[child_id] = child_plan = _plan(daemon, child, None, new_id)
            warnings += child_plan.warnings(in_child(child.flow.name, child_id))
            plans.append(child_plan)
    return top, warnings


def _plan(daemon: MemoryDaemon, old: StoredRun, from_step: str | None, new_id: str) -> Plan:
    failed = failures.decode_error(old.outcome.value) if old.outcome and old.status is Status.FAILED else None
    document = daemon.documents.get(old.flow)
    plan = plan_replay(
        old.load_log(), document, new_id=new_id, failed_key=failed.step if failed else None, from_step=from_step
    )
    for child_id in plan.not_reused:
        if (child := daemon.store.runs.get(child_id)) and _undid_a_saga(child):
            plan.renew_child(child_id, new_id)
    return plan


def _undid_a_saga(run: StoredRun) -> bool:
    """It or one of its descendants."""
    return any(map(undone_blocks, (run.log, *run.earlier_logs[:1]))) or any(map(_undid_a_saga, run.children))
