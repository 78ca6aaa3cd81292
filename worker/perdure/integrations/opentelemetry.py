"""OpenTelemetry: where a run's spans lie in its trace, and putting the spans that a step makes among them."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING

from opentelemetry import trace
from opentelemetry.context import Context as TraceContext
from opentelemetry.trace import NonRecordingSpan, SpanContext, StatusCode, TraceFlags, TraceState

from perdure.engine.scope import current
from perdure.engine.steps.attempt import Attempt
from perdure.model import traces
from perdure.model.claims import Assignment

if TYPE_CHECKING:
    from opentelemetry.sdk.trace.sampling import Sampler


class RunTrace:
    """The daemon and the executors each make one, and agree on its ids and on whether it is sampled."""

    def __init__(self, run: Assignment, sampler: Sampler) -> None:
        self.run = run
        self._caller = caller = _caller_of(run)
        trace_id = caller.trace_id if caller else traces.own_trace_id(run.run_id)
        decision = sampler.should_sample(_under(caller or trace.INVALID_SPAN_CONTEXT), trace_id, run.flow).decision
        self.sampled = decision is decision.RECORD_AND_SAMPLE and (caller is None or caller.trace_flags.sampled)

    def context(self, run_id: str, part: str = "") -> SpanContext:
        """The context of a span of this run, or of a child or a continuation, which shares a caller's trace."""
        trace_id = self._caller.trace_id if self._caller else traces.own_trace_id(run_id)
        flags = TraceFlags(TraceFlags.SAMPLED if self.sampled else TraceFlags.DEFAULT)
        state = self._caller.trace_state if self._caller else None
        return SpanContext(trace_id, traces.span_id(run_id, part), False, flags, state)

    def above(self) -> SpanContext | None:
        """The parent of the run's own span."""
        return self.context(self.run.started_by) if self._caller and self.run.started_by else self._caller


def _caller_of(run: Assignment) -> SpanContext | None:
    if (parent := traces.parent_in(run.trace)) is None:
        return None
    state = TraceState.from_header([parent.state]) if parent.state else None
    return SpanContext(parent.trace_id, parent.span_id, True, TraceFlags(parent.flags), state)


def _under(span: SpanContext) -> TraceContext:
    return trace.set_span_in_context(NonRecordingSpan(span), TraceContext())


class StepSpans:
    """Makes each attempt's span the current one while its body runs."""

    def __init__(self) -> None:
        self._sampler: Sampler | None = None
        if os.environ.get(traces.EXPORTING):
            from opentelemetry.sdk.resources import Resource
            from opentelemetry.sdk.trace import TracerProvider

            self._sampler = TracerProvider(resource=Resource.get_empty(), shutdown_on_exit=False).sampler

    def around_step(self, _context: object) -> AbstractContextManager[object]:
        attempt = current.get()
        assert isinstance(attempt, Attempt)
        run = attempt.execution.run
        if self._sampler:  # the daemon exports this span once the attempt's entry has committed
            part = traces.attempt_part(attempt.key, run.epoch, attempt.number, attempt.began)
            span = NonRecordingSpan(RunTrace(run, self._sampler).context(run.run_id, part))
            return trace.use_span(span, record_exception=False, set_status_on_exception=False)
        caller = _caller_of(run)
        return _own_span(attempt, caller) if caller else nullcontext()


@contextmanager
def _own_span(attempt: Attempt, caller: SpanContext) -> Iterator[None]:
    """Only the app exports spans, so the attempt's is made with its provider, directly under the caller's."""
    run = attempt.execution.run
    attributes: dict[str, str | int] = {
        "perdure.run.id": run.run_id,
        "perdure.workspace": run.workspace,
        "perdure.flow": run.flow,
        "perdure.version": run.version,
        "perdure.epoch": run.epoch,
        "perdure.kind": "step",
        "perdure.step.key": attempt.key,
        "perdure.step.attempt": attempt.number,
    }
    span = trace.get_tracer("perdure").start_span(attempt.call.step.name, _under(caller), attributes=attributes)
    # An exception's message may hold a secret, so only its class is recorded.
    with trace.use_span(span, end_on_exit=True, record_exception=False, set_status_on_exception=False):
        try:
            yield
        except Exception as error:
            span.set_status(StatusCode.ERROR)
            span.set_attribute("error.type", type(error).__name__)
            raise
