"""Breaches that are planted in a real trial's evidence, to show that the checks are not blind."""

from copy import deepcopy
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

from msgspec import structs

from tests.chaos.checks import deploys, lifecycle, messages, output, promises, recovery
from tests.chaos.disturbances import Disturbance
from tests.chaos.orders import now

_HOUR = timedelta(hours=1)


class Forger:
    """Each method returns a copy of the evidence with one change."""

    def __init__(self, evidence):
        self.evidence = evidence
        self.run = evidence.by_flow["straight"][0]
        self.last_step = evidence.by_token[self.run.output]

    def fields(self, **changes):
        return replace(self.evidence, **changes)

    def another_execution(self, **changes):
        return self.fields(executions=[*self.evidence.executions, SimpleNamespace(**vars(self.last_step) | changes)])

    def executions(self, name, change):
        def forged(one):
            return SimpleNamespace(**vars(one) | change(one)) if one.name == name else one

        return self.fields(executions=list(map(forged, self.evidence.executions)))

    def last_claim(self, **changes):
        run = deepcopy(self.run)
        run.claims[-1] = structs.replace(run.claims[-1], **changes)
        return self.fields(runs=self.evidence.runs | {run.id: run})

    def runs(self, flow, **changes):
        changed = {run.id: structs.replace(run, **changes) for run in self.evidence.by_flow[flow]}
        return self.fields(runs=self.evidence.runs | changed)

    def twins(self, flow):
        return self.fields(runs=self.evidence.runs | {f"twin of {run.id}": run for run in self.evidence.by_flow[flow]})

    def orders(self, flow, **changes):
        return self.fields(orders=[replace(order, **changes) for order in self.evidence.orders if order.flow == flow])


def forgeries(evidence):
    """Pairs of a check and evidence in which it must find a breach."""
    forge = Forger(evidence)
    for subject in (_of_steps, _of_workers, _of_messages, _of_lifecycle, _of_output):
        yield from subject(forge)


def _of_steps(forge):
    evidence, later = forge.evidence, forge.last_step.epoch + 1
    yield promises.a_completed_step_never_runs_again, forge.another_execution(token="again", epoch=later)
    yield promises.a_completed_step_never_runs_again, forge.fields(ledger=evidence.ledger * 2)
    yield promises.a_completed_step_never_runs_again, forge.runs("banker", replay_of="another")
    yield promises.an_accepted_run_always_runs, forge.fields(runs={})
    yield promises.an_accepted_run_always_runs, forge.orders("straight")
    yield promises.a_waiting_run_costs_a_row, forge.fields(leases_when_idle=1)
    yield promises.a_waiting_run_costs_a_row, forge.another_execution(token="early", slept=3600)
    yield promises.a_finished_run_never_changes, forge.runs("straight", tags=["late"])
    yield promises.a_finished_run_never_changes, forge.another_execution(token="newer", version=99)
    yield deploys.two_builds_lose_nothing, forge.orders("evolving", state={"visits": [(0, 2)], "last_in_1": -1})
    yield deploys.two_builds_lose_nothing, forge.fields(stale_schedules=["every second"])
    yield deploys.two_builds_lose_nothing, forge.twins("ticker")


def _of_workers(forge):
    run, one_at_a_time = forge.run, promises.one_worker_at_a_time_makes_progress
    yield one_at_a_time, forge.another_execution(token="usurper", epoch=run.epoch + 1, at=0)
    yield one_at_a_time, forge.last_claim(ended_at=run.created_at - _HOUR)
    yield one_at_a_time, forge.fields(appends=[(run.id, 2, {1})])
    yield promises.workers_can_be_killed_at_any_moment, forge.another_execution(token="retry", attempt=2)
    yield promises.workers_can_be_killed_at_any_moment, forge.executions("book", lambda one: {"attempt": 2})
    yield promises.one_run_cannot_hurt_another, forge.fields(deaths=["Segmentation fault"])
    yield promises.one_run_cannot_hurt_another, forge.fields(held_up=[("large", "small")])
    shared = forge.another_execution(token="shared", shared=True, epoch=run.epoch).executions
    yield promises.one_run_cannot_hurt_another, replace(forge.last_claim(ended="crashed"), executions=shared)
    cut = Disturbance("a cut", {(run.id, run.epoch): now()})
    yield recovery.a_healthy_worker_keeps_its_runs, replace(forge.last_claim(ended="lease_expired"), disturbances=[cut])


def _of_messages(forge):
    yield messages.a_chain_is_one_thing, forge.orders("chain", emitted={-1: True})
    swapped = [replace(order, cancelled=not order.cancelled) for order in forge.evidence.orders]
    yield messages.a_chain_is_one_thing, forge.fields(orders=swapped)
    yield messages.a_message_counts_once, forge.orders("teller", answers=[2, 3, 4, 5])
    yield messages.no_sent_message_is_lost, forge.twins("mailbox")


def _of_lifecycle(forge):
    backwards = forge.executions("undo", lambda one: {"at": -one.at})
    yield lifecycle.a_saga_is_undone_once_and_last_first, backwards
    yield lifecycle.a_deadline_ends_its_run, forge.runs("late_trip", deadline=now() + _HOUR)
    yield lifecycle.each_failure_starts_one_handler, forge.twins("mourner")
    yield lifecycle.a_key_has_one_holder_at_a_time, forge.runs("tenant", finished_at=now())
    yield lifecycle.a_debounced_run_gets_the_last_input, forge.runs("digest", output=["token", 0])
    yield lifecycle.a_child_gets_its_options, forge.runs("express", priority=0)
    yield lifecycle.a_schedule_fires_once_a_tick_until_it_is_deleted, forge.twins("reminder")
    yield lifecycle.a_schedule_fires_once_a_tick_until_it_is_deleted, forge.runs("reminder", created_at=now())


def _of_output(forge):
    streamed = next(order.streamed for order in forge.evidence.orders if order.flow == "narrator")
    yield output.a_stream_has_each_item_once, forge.orders("narrator", streamed=[i for i in streamed if not i.reset])
    yield output.progress_is_never_ahead_of_the_work, forge.fields(pieces=[])
    yield output.a_limit_is_never_passed, forge.executions("call_service", lambda one: {"lasts": 3600})
    yield output.a_limit_is_never_passed, forge.executions("call_service", lambda one: {"at": 0, "lasts": 0})
