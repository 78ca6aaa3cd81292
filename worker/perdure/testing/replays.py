"""Making a new run from a finished one in the simulator, as the client and `perdure.create_replay` do."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from msgspec.structs import replace

from perdure.client.replaying import check_choice, spawned_in
from perdure.model import failures
from perdure.model.errors import Refused
from perdure.model.replay import reuse
from perdure.model.runs import Status
from perdure.testing.limits import MINUTE

if TYPE_CHECKING:
    from perdure.model.entries import Entry
    from perdure.testing.memory_daemon import MemoryDaemon
    from perdure.testing.memory_store import StoredRun

_PER_MINUTE, _MAX_DEPTH = 20, 5  # a workspace's defaults


def replay(daemon: MemoryDaemon, old: StoredRun, *, from_failed: bool, from_step: str | None) -> StoredRun:
    check_choice(from_failed, from_step)
    _check(daemon, old)
    if from_failed and old.status is Status.COMPLETED:
        raise Refused(f"Run {old.id} is completed, so it has no failed step. Name a step, or replay from the start.")
    store, reuses = daemon.store, from_failed or from_step is not None
    log = _reusable(daemon, old, from_step) if reuses else []
    children = [child for id in spawned_in(log) if not (child := store.runs[id]).status.finished]
    for child in children:
        if child.parent and not child.parent.status.finished:
            raise Refused(
                f"The replay {child.parent.id} has taken over the unfinished children of run {old.id}. "
                "Let it end, or replay from the start."
            )

    run_id, seed = daemon.new_id(), old.part.seed if reuses else daemon.new_id()
    part = replace(old.part, id=run_id, seed=seed, key=None, delay=None, priority=old.priority, tags=tuple(old.tags))
    new = store.start(old.flow, part)
    new.log, new.children, new.replay_depth = log, children, old.replay_depth + 1
    if reuses:
        new.state, new.first_event = old.state, old.first_event
    for child in children:
        child.parent = new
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


def _reusable(daemon: MemoryDaemon, old: StoredRun, from_step: str | None) -> list[Entry]:
    reusable: Callable[..., list[Entry]] = reuse.reusable
    if old.flow in daemon.documents:
        from perdure.graph import reuse as graph_reuse

        reusable = partial(graph_reuse.reusable, daemon.documents[old.flow])
    failed = failures.decode_error(old.outcome.value) if old.outcome and old.status is Status.FAILED else None
    return reusable(
        old.load_log(), failed_key=failed and failed.step, from_step=from_step, renames={}, known_steps=None
    )
