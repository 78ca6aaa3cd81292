"""What steps recorded of themselves, what the client reports, and what triggers copied of the commits."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property

# An entry's time is the database's as a worker last heard it, carried on by the worker's own clock.
DRIFT = timedelta(milliseconds=50)


@dataclass
class Evidence:
    orders: list  # what users asked for and were told
    runs: dict  # by id, every run that the client lists at the end
    executions: list  # from the record of effects
    pieces: list  # the rest of that record: work done inside a step
    ledger: list  # the rows that transactions wrote: run, step, token
    idle: list  # the runs that waited through all faults, as reported before they were woken
    leases_when_idle: int
    deaths: list  # the last words of daemons that ended unasked
    survivors: list  # processes that outlived their daemon
    appends: list  # to the logs of runs past their first claim: run, its epoch then, and the epochs that wrote
    held_up: list  # a run that made a large write, and another whose write was in the same commit
    disturbances: list  # the faults that must cost a worker no run, with the runs that it held
    stale_schedules: list  # those that outlasted the deploy that dropped them

    @cached_property
    def by_token(self):
        return {execution.token: execution for execution in self.executions}

    @cached_property
    def by_step(self):
        return grouped(self.executions, lambda one: (one.run, one.step))

    @cached_property
    def by_flow(self):
        """The runs, oldest first."""
        return grouped(sorted(self.runs.values(), key=lambda run: run.created_at), lambda run: run.flow)

    @cached_property
    def by_run(self):
        """The executions, in the order of their claims and then of time."""
        return grouped(sorted(self.executions, key=lambda one: (one.epoch, one.at)), lambda one: one.run)

    @cached_property
    def booked(self):
        """The tokens of the committed rows, by idempotency key, which a run shares with its replays."""
        found = defaultdict(list)
        for _, _, token in self.ledger:
            found[self.by_token[token].key].append(token)
        return found

    @cached_property
    def logged(self):
        steps = ((run.id, step) for run in self.runs.values() for step in run.steps)
        return {(run, step.key): step for run, step in steps if step.kind == "step" and step.status == "completed"}

    def ordered(self, *flows):
        """The orders of these flows, each with its run unless that is lost."""
        orders = (order for order in self.orders if order.flow in flows)
        return [(order, self.runs[order.run.id]) for order in orders if order.run.id in self.runs]

    def logged_in(self, run):
        return list(filter(self.is_logged, self.by_run[run.id]))

    def claim(self, run_id, epoch):
        run = self.runs.get(run_id)
        return next((claim for claim in run.claims if claim.epoch == epoch), None) if run else None

    def chain_of(self, order):
        """Its run and those that continue it. None stands for one that is lost."""
        runs = [self.runs.get(order.run.id)]
        while runs[-1] and runs[-1].continued_as:
            runs.append(self.runs.get(runs[-1].continued_as))
        return runs

    def is_logged(self, execution):
        step = self.logged.get((execution.run, execution.step))
        if step and execution.name == "bulk":  # its output is shown as a reference
            return step.epoch == execution.epoch
        return bool(step) and step.output == execution.token

    def ancestry(self, token):
        """The executions whose results went into this one, and itself."""
        execution = self.by_token[token]
        return {token}.union(*map(self.ancestry, execution.after))


def where(execution):
    return f'step "{execution.step}" of run {execution.run} in epoch {execution.epoch}'


def ended(execution):
    """No sooner than this. The event loop rounds a sleep to milliseconds."""
    return execution.at + execution.lasts - 0.002


def grouped(items, key):
    found = defaultdict(list)
    for item in items:
        found[key(item)].append(item)
    return found
