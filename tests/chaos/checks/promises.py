"""The seven promises of docs/guarantees.md."""

from collections import Counter, defaultdict
from datetime import timedelta
from itertools import pairwise

from msgspec.structs import replace

from tests.chaos.checks.evidence import DRIFT, ended, where
from tests.chaos.flows.tokens import SIGNALS
from tests.chaos.users import KINDS

_UNORDERED = ("ticker", "reminder", "mourner", "mailbox", "digest", "vigil")  # their runs need have no order
_FAIL_ONCE = ("second_try", "narrate", "haul")


def a_completed_step_never_runs_again(evidence):
    for execution in evidence.executions:
        for earlier in map(evidence.by_token.get, execution.after):
            if not evidence.is_logged(earlier):
                yield f"{where(execution)} acted on a result of {where(earlier)} that is not the one in the log"
    for place, executions in evidence.by_step.items():
        if len({execution.key for execution in executions}) > 1:
            yield f"{where(executions[-1])} was repeated with another idempotency key"
        for done in filter(evidence.is_logged, executions):
            for again in executions:
                if (again.epoch, again.at) > (done.epoch, done.at):
                    yield f"{where(again)} ran again after it had completed in epoch {done.epoch}"
        if executions[0].name == "book" and place in evidence.logged:
            rows = evidence.booked[executions[0].key]
            if rows != [evidence.logged[place].output]:
                yield f"the transaction of {where(executions[-1])} left the rows {rows}"
    for execution in evidence.executions:
        # In a replayed shipment, all before the transaction is reused.
        before = evidence.by_token[execution.after[0]] if execution.name == "book" else None
        if before and (run := evidence.runs.get(before.run)) and run.replay_of:
            yield f"{where(before)} ran again in a replay, although it had completed"


def an_accepted_run_always_runs(evidence):
    children = Counter(run.parent_id for run in evidence.runs.values())
    continuations = {run.continued_as for run in evidence.runs.values()}
    ordered = {order.run.id for order in evidence.orders}
    for run in evidence.runs.values():
        if not (run.id in ordered or run.parent_id or run.id in continuations or run.flow in _UNORDERED):
            yield f"run {run.id} of {run.flow} is none that a start gave"
        if run.id not in ordered and not run.status.finished:
            yield f"run {run.id} of {run.flow} is stuck: {run.status}, {run.reason}"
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
            if same_claim and takeovers and ended(earlier) > min(takeovers):
                yield f"{where(execution)} began although the step before it ended after a takeover"
    for run in evidence.by_flow["queued"]:
        for earlier, execution in pairwise(evidence.by_run[run.id]):
            takeovers = [at for epoch, at in began[run.id].items() if epoch > execution.epoch]
            if earlier.epoch == execution.epoch and takeovers and ended(earlier) > min(takeovers):
                yield f"{where(execution)} left its queue after a takeover"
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
                ended_at = step.started_at + timedelta(milliseconds=step.duration_ms)
                if ended_at > claim.ended_at + DRIFT:
                    yield f'epoch {step.epoch} wrote step "{step.key}" of run {run.id} after it had lost the run'


def workers_can_be_killed_at_any_moment(evidence):
    for order in evidence.orders:
        run = evidence.chain_of(order)[-1]
        harmed = ("failed", "paused") if order.cancelled else ("failed", "paused", "cancelled")
        if run and not KINDS[order.flow].fails_with and run.status in harmed:
            yield f"run {run.id} of {order.flow} is {run.status}: {run.error or run.reason}"
    for execution in evidence.executions:
        if execution.name != "book" and execution.attempt > 1 + (execution.name in _FAIL_ONCE):
            yield f"a fault used up a retry of {where(execution)}"
        # A transaction that is cut off again and again does fail, but one that could not begin only waits.
        attempts = {0} | {other.attempt for other in evidence.by_step[execution.run, execution.step]}
        if execution.attempt - 1 not in attempts:
            yield f"an attempt that never began used up a retry of {where(execution)}"
    for survivor in evidence.survivors:
        yield f"the process {survivor} outlived its daemon"


def one_run_cannot_hurt_another(evidence):
    for order in evidence.orders:
        run, code = evidence.runs.get(order.run.id), KINDS[order.flow].fails_with
        if run and code and run.status.finished and (run.error and run.error.code) != code:
            yield f"run {run.id} of {order.flow} should fail with {code}, and is {run.status}: {run.error}"
    for run, epoch in {(execution.run, execution.epoch) for execution in evidence.executions if execution.shared}:
        if (claim := evidence.claim(run, epoch)) and claim.ended == "crashed":
            yield f"run {run} was blamed in epoch {epoch} for a process that it shared: {claim.detail}"
    for large, other in evidence.held_up:
        yield f"a write of run {other} had to wait for a large one of run {large}"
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
            if waited < slept - DRIFT.total_seconds():
                yield f"{where(execution)} began {waited:.2f} s into a sleep of {slept} s"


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
            yield f"{where(execution)} ran the code of version {execution.version}, not {run.version}"
