"""Streams, progress and limits."""

from tests.chaos.checks.evidence import ended, grouped, where
from tests.chaos.flows.output import AT_ONCE, FAILS_AT, PERIOD, PIECES, RATE


def a_stream_has_each_item_once(evidence):
    for order, run in evidence.ordered("narrator"):
        if run.status != "completed":
            continue
        kept = []
        for item in order.streamed:
            kept = [other for other in kept if other.step != item.step] if item.reset else [*kept, item]
        values, (token,) = [item.value for item in kept], evidence.by_token[run.output].after
        if values != ["begun", *([token, number] for number in range(PIECES)), token, "woken", run.output]:
            yield f"a reader of run {run.id}, whose step returned {token}, was left with {values}"


def progress_is_never_ahead_of_the_work(evidence):
    pieces = grouped(evidence.pieces, lambda piece: piece.run)
    for execution in evidence.executions:
        if execution.name != "haul":
            continue
        done = {piece.number for piece in pieces[execution.run] if piece.at < execution.at}
        if not done.issuperset(range(execution.resumed)):
            yield f"{where(execution)} went on from {execution.resumed} when the pieces {done} were done"
        if evidence.is_logged(execution) and execution.resumed < FAILS_AT:
            yield f"{where(execution)} went on from {execution.resumed}, though its last attempt saved {FAILS_AT}"


def a_limit_is_never_passed(evidence):
    """A permit that leaked would show as runs that are stuck."""
    calls = sorted((one for one in evidence.executions if one.name == "call_service"), key=lambda one: one.at)
    for service, executions in grouped(calls, lambda one: one.service).items():
        busy = []
        for execution in filter(evidence.is_logged, executions):
            busy = [other for other in busy if ended(other) > execution.at] + [execution]
            if len(busy) > AT_ONCE:
                yield f"{where(execution)} made {len(busy)} attempts at once under the limit {service}"
        # An attempt may begin long after it got its permit, but cannot have asked before the step ahead of it began.
        for last in range(RATE, len(executions)):
            burst = executions[last - RATE : last + 1]
            seconds = burst[-1].at - min(evidence.by_token[one.after[0]].at for one in burst)
            if seconds < PERIOD:
                yield f"{where(burst[-1])} made {len(burst)} attempts in {seconds:.2f} s under the limit {service}"
