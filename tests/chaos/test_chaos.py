"""A short chaos run, with every kind of fault once."""

from copy import deepcopy
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import msgspec
import pytest

from tests.chaos import checker, sabotage
from tests.chaos.faults import KINDS
from tests.chaos.trial import trial


@pytest.mark.timeout(600)
async def test_every_promise_is_kept_under_every_kind_of_fault(tmp_path):
    verdict = await trial(tmp_path, seed=1, runs=100, faults=len(KINDS), rate=10)

    assert not verdict.broken, str(verdict)
    assert sorted(verdict.faults) == sorted(KINDS)
    # The judge is not blind: it finds each of these, planted in the same evidence.
    for promise, forged in forgeries(verdict.evidence):
        assert list(promise(forged)), promise.__name__


def forgeries(evidence):
    order = next(order for order in evidence.orders if order.flow == "straight")
    done = evidence.by_token[evidence.runs[order.run.id].output]

    def with_execution(**changes):
        return replace(evidence, executions=[*evidence.executions, SimpleNamespace(**vars(done) | changes)])

    def with_run(change):
        change(run := deepcopy(evidence.runs[order.run.id]))
        return replace(evidence, runs=evidence.runs | {run.id: run})

    def with_order(flow, **changes):
        return replace(evidence, orders=[replace(o, **changes) for o in evidence.orders if o.flow == flow])

    def end_early(run):
        run.claims[-1].ended_at -= timedelta(hours=1)

    yield checker.a_completed_step_never_runs_again, with_execution(token="again", epoch=done.epoch + 1)
    yield checker.a_completed_step_never_runs_again, replace(evidence, ledger=evidence.ledger * 2)
    all_replays = {id: msgspec.structs.replace(run, replay_of=id) for id, run in evidence.runs.items()}
    yield checker.a_completed_step_never_runs_again, replace(evidence, runs=all_replays)
    yield checker.an_accepted_run_always_runs, replace(evidence, runs={})
    yield checker.one_worker_at_a_time_makes_progress, with_execution(token="usurper", epoch=done.epoch + 1, at=0)
    yield checker.one_worker_at_a_time_makes_progress, with_run(end_early)
    yield checker.one_worker_at_a_time_makes_progress, replace(evidence, appends=[(order.run.id, 2, {1})])
    yield checker.workers_can_be_killed_at_any_moment, with_execution(token="retry", attempt=2)
    yield checker.one_run_cannot_hurt_another, replace(evidence, deaths=["Segmentation fault"])
    yield checker.a_waiting_run_costs_a_row, replace(evidence, leases_when_idle=1)
    yield checker.a_waiting_run_costs_a_row, with_execution(token="early", slept=3600)
    yield checker.a_finished_run_never_changes, with_run(lambda run: run.tags.append("late"))
    yield checker.a_finished_run_never_changes, with_execution(token="newer", version=99)
    yield checker.two_builds_lose_nothing, with_order("evolving", state={"visits": [(0, 2)], "last_in_1": -1})
    yield checker.two_builds_lose_nothing, replace(evidence, stale_schedules=["every second"])
    ticks = {f"twin of {id}": run for id, run in evidence.runs.items() if run.flow == "ticker"}
    yield checker.two_builds_lose_nothing, replace(evidence, runs=evidence.runs | ticks)
    yield checker.a_chain_is_one_thing, with_order("chain", emitted={-1: True})
    yield checker.a_message_counts_once, with_order("teller", answers=[2, 3, 4, 5])
    swapped = [replace(order, cancelled=not order.cancelled) for order in evidence.orders]
    yield checker.a_chain_is_one_thing, replace(evidence, orders=swapped)


@pytest.mark.parametrize("name", sabotage.GUARDS)
def test_each_guard_can_still_be_taken_out_of_a_copy(name, tmp_path):
    guard = sabotage.GUARDS[name]
    sabotage.copy_without(guard, tmp_path)

    original = sabotage.ROOT / "worker" / "perdure" / guard.file
    assert (tmp_path / "perdure" / guard.file).read_text() != original.read_text()
    assert guard.promise.replace(" ", "_") in [promise.__name__ for promise in checker.PROMISES]
