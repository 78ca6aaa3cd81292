"""Sagas, deadlines, failure handlers, exclusive keys, a child's options and schedules that are made at run time."""

from collections import Counter
from datetime import timedelta
from itertools import pairwise

from tests.chaos.checks.evidence import ended, grouped, where
from tests.chaos.flows.lifecycle import DELAY, RESERVATIONS

_TRIPS = ("failed_trip", "cancelled_trip", "late_trip")
_MOURNED = (*_TRIPS, "overdue", "crasher", "blocker", "shared_crasher", "shared_blocker")
_DELAY = timedelta(seconds=DELAY)


def a_saga_is_undone_once_and_last_first(evidence):
    for order, run in evidence.ordered(*_TRIPS):
        done = evidence.logged_in(run)
        reserved = [execution.token for execution in done if execution.name == "reserve"]
        undone = [execution.after[0] for execution in done if execution.name == "undo"]
        names = [execution.name for execution in done]
        # A run that is stopped before its flow has begun has nothing to tidy.
        due = ["reserve"] * len(reserved) + ["undo"] * len(reserved) + ["tidy"] * bool(evidence.by_run[run.id])
        if undone != reserved[::-1] or names != due:
            yield f"run {run.id} of {run.flow} is {run.status} after {names}: it undid {undone} of {reserved}"
        if run.flow == "failed_trip" and len(reserved) != RESERVATIONS:
            yield f"run {run.id} failed after {len(reserved)} reservations"
        if order.cancelled and run.status != "cancelled":
            yield f"run {run.id} was cancelled, and is {run.status}"


def a_deadline_ends_its_run(evidence):
    for run in evidence.by_flow["late_trip"] + evidence.by_flow["overdue"]:
        if not (run.error and run.error.code == "DEADLINE"):
            yield f"run {run.id} with the deadline {run.deadline} is {run.status}: {run.error or run.reason}"
        elif run.finished_at < run.deadline:
            yield f"run {run.id} failed at {run.finished_at}, before its deadline, {run.deadline}"


def each_failure_starts_one_handler(evidence):
    handlers = grouped(evidence.by_flow["mourner"], lambda run: run.input["run_id"])
    for flow in _MOURNED:
        for run in evidence.by_flow[flow]:
            told = [one.output[1] if one.status == "completed" else one.status for one in handlers[run.id]]
            if told != ([run.error.code] if run.status == "failed" else []):
                yield f"run {run.id} of {flow} is {run.status} with {run.error}, and its handlers were told {told}"


def a_key_has_one_holder_at_a_time(evidence):
    """Each key has one user, who waits for each start's answer, so its runs were made in the order of their starts."""
    for flow in ("tenant", "usurper", "mailbox", "digest"):
        for runs in grouped(evidence.by_flow[flow], lambda run: run.input["name"]).values():
            holders = [run for run in runs if run.started_at]
            for old, new in pairwise(holders):
                if not old.finished_at or old.finished_at > new.started_at:
                    yield f"run {new.id} of {flow} began while run {old.id}, which was made before it, had not ended"
            for earlier, later in pairwise(one for run in holders for one in evidence.logged_in(run)):
                if ended(earlier) > later.at:
                    yield f"{where(later)} began before {where(earlier)} ended, and both have one key"


def a_debounced_run_gets_the_last_input(evidence):
    digests = grouped(evidence.by_flow["digest"], lambda run: run.input["name"])
    for order, first in evidence.ordered("digest"):
        got = {run.id: run.output[1] if run.status == "completed" else -1 for run in digests[order.key]}
        # A start whose answer was lost is made again, so a number may reach two runs.
        overtaken = all(got.get(run, -1) >= number for number, run in enumerate(order.answers))
        if not overtaken or list(got.values()) != sorted(got.values()):
            yield f"the numbered starts of {order.key} gave {order.answers}, and these runs executed {got}"
        if first.started_at and first.started_at < order.asked_at + _DELAY:
            yield f"run {first.id} began {first.started_at - order.asked_at} after its debounced start"


def a_child_gets_its_options(evidence):
    for child in evidence.by_flow["express"]:
        parent = evidence.runs[child.parent_id]
        if (child.key, child.priority, child.tags) != (f"child of {parent.key}", 5, ["express"]):
            yield f"run {child.id} has the key {child.key}, the priority {child.priority} and the tags {child.tags}"
        if child.started_at and child.started_at < parent.started_at + _DELAY:
            yield f"run {child.id} has a delay, and began {child.started_at - parent.started_at} after its parent"


def a_schedule_fires_once_a_tick_until_it_is_deleted(evidence):
    reminders = grouped(evidence.by_flow["reminder"], lambda run: run.input["name"])
    for order, _ in evidence.ordered("reminder"):
        for tick, times in Counter(run.input["scheduled_at"] for run in reminders[order.key]).items():
            if times > 1:
                yield f"the tick of {tick} started {times} runs of the schedule {order.key}"
        for run in reminders[order.key]:
            if order.unscheduled_at and run.created_at > order.unscheduled_at:
                yield f"run {run.id} was made after its schedule, {order.key}, had been deleted"
            if run.status != "completed":
                yield f"run {run.id} of a schedule is {run.status}: {run.error or run.reason}"
