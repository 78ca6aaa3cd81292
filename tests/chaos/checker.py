"""The judge. It reads what steps recorded of themselves, what the client reports, and a copy of the logs' appends."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from itertools import pairwise

from msgspec.structs import replace

from tests.chaos.app import SIGNALS
from tests.chaos.load import KINDS

# An entry's time is the database's as a worker last heard it, carried on by the worker's own clock.
_DRIFT = timedelta(milliseconds=50)


@dataclass
class Evidence:
    orders: list  # what users asked for and were told
    runs: dict  # by id, every run that the client lists at the end
    executions: list  # the record of effects
    ledger: list  # the rows that transactions wrote: run, step, token
    idle: list  # the runs that waited through all faults, as reported before they were woken
    leases_when_idle: int
    deaths: list  # the last words of daemons that ended unasked
    survivors: list  # processes that outlived their daemon
    appends: list  # to the logs of runs past their first claim: run, its epoch then, and the epochs that wrote
    stale_schedules: list  # those that outlasted the deploy that dropped them

    @cached_property
    def by_token(self):
        return {execution.token: execution for execution in self.executions}

    @cached_property
    def by_step(self):
        found = defaultdict(list)
        for execution in self.executions:
            found[execution.run, execution.step].append(execution)
        return found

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


def _where(execution):
    return f'step "{execution.step}" of run {execution.run} in epoch {execution.epoch}'


def a_completed_step_never_runs_again(evidence):
    for execution in evidence.executions:
        for earlier in map(evidence.by_token.get, execution.after):
            if not evidence.is_logged(earlier):
                yield f"{_where(execution)} acted on a result of {_where(earlier)} that is not the one in the log"
    for place, executions in evidence.by_step.items():
        if len({execution.key for execution in executions}) > 1:
            yield f"{_where(executions[-1])} was repeated with another idempotency key"
        for done in filter(evidence.is_logged, executions):
            for again in executions:
                if (again.epoch, again.at) > (done.epoch, done.at):
                    yield f"{_where(again)} ran again after it had completed in epoch {done.epoch}"
        if executions[0].name == "book" and place in evidence.logged:
            rows = evidence.booked[executions[0].key]
            if rows != [evidence.logged[place].output]:
                yield f"the transaction of {_where(executions[-1])} left the rows {rows}"
    for execution in evidence.executions:
        # In a replayed shipment, all before the transaction is reused.
        before = evidence.by_token[execution.after[0]] if execution.name == "book" else None
        if before and (run := evidence.runs.get(before.run)) and run.replay_of:
            yield f"{_where(before)} ran again in a replay, although it had completed"


def an_accepted_run_always_runs(evidence):
    children = Counter(run.parent_id for run in evidence.runs.values())
    continuations = {run.continued_as for run in evidence.runs.values()}
    started = sum(not (r.parent_id or r.id in continuations or r.flow == "ticker") for r in evidence.runs.values())
    if started > len(evidence.orders):
        yield f"{len(evidence.orders)} starts made {started} runs"
    for order in evidence.orders:
        run, kind = evidence.chain_of(order)[-1], KINDS[order.flow]
        if run is None:
            yield f"run {order.run.id} of {order.flow} is lost"
        elif not run.status.finished:
            yield f"run {run.id} of {order.flow} is stuck: {run.status}, {run.reason}"
        elif run.log_error or (run.status == "completed" and run.output is None):
            yield f"run {run.id} of {order.flow} is {run.status} with the output {run.output}: {run.log_error}"
        elif run.status == "completed":
            token, more = (run.output, None) if isinstance(run.output, str) else run.output
            heard = more if order.flow == "attentive" else None
            due = len(more) if order.flow == "chain" else kind.steps
            steps = [evidence.by_token[token] for token in evidence.ancestry(token)]
            if len(steps) != due or not all(map(evidence.is_logged, steps)):
                yield f"the output of run {run.id} of {order.flow} comes from {len(steps)} steps, not its {due}"
            if children[run.id] != kind.children:
                yield f"run {run.id} has {children[run.id]} children, not {kind.children}"
            if heard and (heard != sorted(heard) or len(set(heard)) != SIGNALS or Counter(heard) - order.sent):
                yield f"run {run.id} was sent {dict(order.sent)} and heard {heard}"


def one_worker_at_a_time_makes_progress(evidence):
    for run, epoch, writers in evidence.appends:
        for writer in writers - {0, epoch}:  # 0 marks what a replay reuses
            yield f"epoch {writer} wrote to the log of run {run} in epoch {epoch}"
    began = defaultdict(dict)  # by run and epoch, when its first step began
    for execution in sorted(evidence.executions, key=lambda execution: execution.at):
        began[execution.run].setdefault(execution.epoch, execution.at)
    for execution in evidence.executions:
        takeovers = [at for epoch, at in began[execution.run].items() if epoch > execution.epoch]
        for earlier in map(evidence.by_token.get, execution.after):
            same_claim = (earlier.run, earlier.epoch) == (execution.run, execution.epoch)
            if same_claim and takeovers and earlier.at + earlier.lasts - 0.002 > min(takeovers):
                yield f"{_where(execution)} began although the step before it ended after a takeover"
    for run in evidence.runs.values():
        claims = {claim.epoch: claim for claim in run.claims}
        if list(claims) != list(range(1, run.epoch + 1)):
            yield f"run {run.id} is in epoch {run.epoch} and has the claims {list(claims)}"
        for old, new in pairwise(run.claims):
            if old.ended_at is None or old.ended_at > new.started_at:
                yield f"epochs {old.epoch} and {new.epoch} held run {run.id} at once"
        for step in run.steps:
            claim = claims.get(step.epoch)
            if step.kind == "step" and step.status == "completed" and claim and claim.ended_at:
                ended = step.started_at + timedelta(milliseconds=step.duration_ms)
                if ended > claim.ended_at + _DRIFT:
                    yield f'epoch {step.epoch} wrote step "{step.key}" of run {run.id} after it had lost the run'


def workers_can_be_killed_at_any_moment(evidence):
    for order in evidence.orders:
        run = evidence.chain_of(order)[-1]
        harmed = ("failed", "paused") if order.cancelled else ("failed", "paused", "cancelled")
        if run and not KINDS[order.flow].fails_with and run.status in harmed:
            yield f"run {run.id} of {order.flow} is {run.status}: {run.error or run.reason}"
    for execution in evidence.executions:
        if execution.name != "book" and execution.attempt > 1 + (execution.name == "second_try"):
            yield f"a fault used up a retry of {_where(execution)}"
    for survivor in evidence.survivors:
        yield f"the process {survivor} outlived its daemon"


def one_run_cannot_hurt_another(evidence):
    for order in evidence.orders:
        run, code = evidence.runs.get(order.run.id), KINDS[order.flow].fails_with
        if run and code and run.status.finished and (run.error and run.error.code) != code:
            yield f"run {run.id} of {order.flow} should fail with {code}, and is {run.status}: {run.error}"
    for last_words in evidence.deaths:
        yield f"a daemon ended by itself: {last_words}"


def a_waiting_run_costs_a_row(evidence):
    if evidence.leases_when_idle:
        yield f"{evidence.leases_when_idle} slots were taken when all runs waited"
    for run in evidence.idle:
        if run.status != "waiting" or [claim.ended for claim in run.claims].count("parked") != 1:
            yield f"run {run.id} had nothing to wake it, and is {run.status} after {run.epoch} claims"
    for execution in evidence.executions:
        if slept := getattr(execution, "slept", 0):
            waited = execution.at - evidence.by_token[execution.after[0]].at
            # A worker's idea of the database's time lags by up to the round trip that brought it.
            if waited < slept - _DRIFT.total_seconds():
                yield f"{_where(execution)} began {waited:.2f} s into a sleep of {slept} s"


def _before_its_replays(run):
    """A replay is noted in the old run's audit trail."""
    return replace(run, audit=[noted for noted in run.audit if noted.action != "replay"])


def a_finished_run_never_changes(evidence):
    for order in evidence.orders:
        run = evidence.runs.get(order.run.id)
        if run and order.first_seen_finished not in (None, _before_its_replays(run)):
            yield f"run {run.id} changed after it had finished"
        if run and order.version not in (None, run.version):
            yield f"run {run.id} began on version {order.version} and ended on {run.version}"
    for execution in evidence.executions:
        run = evidence.runs.get(execution.run)
        if run and getattr(execution, "version", None) not in (None, run.version):
            yield f"{_where(execution)} ran the code of version {execution.version}, not {run.version}"


def two_builds_lose_nothing(evidence):
    for order in evidence.orders:
        run = evidence.runs.get(order.run.id)
        if order.flow != "evolving" or not run:
            continue
        if run.status != "completed":
            yield f"run {run.id} with the input {run.input} is {run.status}: {run.error or run.reason}"
        elif order.state:
            if list(run.output[1]) != [name for name, chosen in run.input.items() if chosen]:
                yield f"run {run.id} was started with {run.input} and got {run.output[1]}"
            heard = [number for number, _ in order.state["visits"]]
            if heard != sorted(heard) or Counter(heard) - order.sent:
                yield f"run {run.id} was sent {dict(order.sent)} and heard {heard}"
            stored = {f"last_in_{release}": number for number, release in order.state["visits"]}
            if any(order.state.get(name) != number for name, number in stored.items()):
                yield f"the builds stored {stored} in run {run.id}, and its state is {order.state}"
    ticks = [run for run in evidence.runs.values() if run.flow == "ticker"]
    for tick, times in Counter(run.input["scheduled_at"] for run in ticks).items():
        if times > 1:
            yield f"the tick of {tick} started {times} runs"
    for run in ticks:
        if run.status != "completed":
            yield f"run {run.id} of a schedule is {run.status}: {run.error or run.reason}"
    for schedule in evidence.stale_schedules:
        yield f"the newest live build has no schedule, and there is {schedule}"


def a_chain_is_one_thing(evidence):
    for order in evidence.orders:
        runs = evidence.chain_of(order)
        if order.flow != "chain" or not (last := runs[-1]):
            continue
        actions = [noted.action for run in runs for noted in run.audit]
        if last.status != ("cancelled" if order.cancelled else "completed"):
            yield f"chain {order.run.id} is {last.status} after {len(runs)} runs and the actions {actions}"
        # An event whose sender got no answer may or may not exist. A chain that is cancelled leaves the rest untaken.
        heard = list(last.output[1] if last.status == "completed" else last.input["heard"])
        due = [number for number, answered in order.emitted.items() if answered or number in heard]
        if heard != due[: len(heard)] or len(heard) != len(runs) - (last.status != "completed"):
            yield f"the {len(runs)} runs of chain {order.run.id} were due the events {due} and took {heard}"


def a_message_counts_once(evidence):
    entries = [f"{how} {number}" for number in range(SIGNALS) for how in ("signal", "ask", "pay")]
    places = [3 * number + place for number in range(SIGNALS) for place in (2, 3, 2, 3)]
    for order in evidence.orders:
        run = evidence.runs.get(order.run.id)
        if order.flow != "teller" or not run or run.status != "completed":
            continue
        if order.state != {"entries": entries} or order.answers != places:
            yield f"run {run.id} gave the answers {order.answers}, and its state is {order.state}"
        if list(run.output[1]) != entries[2::3] * 2:
            yield f"the signals and events of run {run.id} arrived as {run.output[1]}"


PROMISES = [
    a_completed_step_never_runs_again,
    an_accepted_run_always_runs,
    one_worker_at_a_time_makes_progress,
    workers_can_be_killed_at_any_moment,
    one_run_cannot_hurt_another,
    a_waiting_run_costs_a_row,
    a_finished_run_never_changes,
    two_builds_lose_nothing,
    a_chain_is_one_thing,
    a_message_counts_once,
]


def judge(evidence):
    """What speaks against each promise, by its name."""
    return {promise.__name__: list(promise(evidence)) for promise in PROMISES}
