"""Making a run's spans from its committed entries, and exporting them. model/traces.py says where the ids come from."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence

from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import SERVICE_NAME, Resource
from opentelemetry.sdk.trace import ReadableSpan, TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.sdk.util.instrumentation import InstrumentationScope
from opentelemetry.trace import Link, Status, StatusCode

from perdure.daemon.telemetry.logging import log
from perdure.daemon.write_buffer import Write
from perdure.integrations.opentelemetry import RunTrace
from perdure.model import claims, failures, traces
from perdure.model.entries import Entry, Kind, Phase, decode_entries
from perdure.model.units import Micros

_SCOPE = InstrumentationScope("perdure")
_TRACED = (Kind.STEP, Kind.WAIT, Kind.CHILD)
_REMEMBERED = 10_000


class Spans:
    def __init__(self, worker_id: str) -> None:
        library = logging.getLogger("opentelemetry")
        library.handlers, library.propagate = [_ToLog()], False
        configured = TracerProvider(shutdown_on_exit=False)
        self._sampler, self._resource = configured.sampler, configured.resource
        if str(self._resource.attributes[SERVICE_NAME]).startswith("unknown_service"):
            self._resource = self._resource.merge(Resource({SERVICE_NAME: "perdure"}))
        self._worker_id = worker_id
        self._retried: dict[int, None] = {}  # the spans of the latest attempts that are to be retried
        self._processor = BatchSpanProcessor(OTLPSpanExporter())

    def export(self, run: claims.Assignment, write: Write, now: Micros) -> None:
        trace = RunTrace(run, self._sampler)
        if not trace.sampled:
            return
        for entry in decode_entries(len(write.append.entries), write.data):
            # Epoch 0 marks an outcome that `Run.replay` copied from the original run.
            if entry.kind in _TRACED and entry.epoch and (entry.final or entry.phase is Phase.RETRYING):
                self._export_entry(trace, entry)
        if isinstance(write.ending, claims.FINAL_ENDINGS):
            self._export_run(trace, write.ending, now)

    def flush(self) -> None:
        self._processor.force_flush()

    def _part(self, run_id: str, entry: Entry) -> str:
        part = traces.attempt_part(entry.key, entry.epoch, entry.attempt, entry.at)
        span_id = traces.span_id(run_id, part)
        if span_id in self._retried:  # cancelled while it backed off: that entry repeats its last attempt's fields
            return f"{part} {entry.phase}"
        if entry.phase is Phase.RETRYING:
            self._retried[span_id] = None
            if len(self._retried) > _REMEMBERED:
                del self._retried[next(iter(self._retried))]
        return part

    def _export_entry(self, trace: RunTrace, entry: Entry) -> None:
        self._emit(
            trace,
            entry.name,
            self._part(trace.run.run_id, entry),
            (entry.at, entry.at + entry.duration),
            {
                "perdure.kind": entry.kind.name.lower(),
                "perdure.status": entry.phase.name.lower(),
                "perdure.step.key": entry.key,
                "perdure.step.attempt": entry.attempt,
            },
            error=entry.value if entry.phase in (Phase.FAILED, Phase.RETRYING) else None,
            related=[entry.ref] if entry.kind is Kind.CHILD else [],  # a wait's ref is its secret link
        )

    def _export_run(self, trace: RunTrace, ending: claims.Ending, now: Micros) -> None:
        error = ending.error if isinstance(ending, claims.Failed) else None
        status = "cancelled" if isinstance(ending, claims.Cancelled) else "failed" if error else "completed"
        attributes = {"perdure.kind": "run", "perdure.status": status}
        following = [ending.run.id] if isinstance(ending, claims.Continued) else []
        self._emit(trace, trace.run.flow, "", (trace.run.created_at, now), attributes, error=error, related=following)

    def _emit(
        self,
        trace: RunTrace,
        name: str,
        part: str,
        times: tuple[Micros, Micros],
        own: Mapping[str, str | int],
        *,
        error: bytes | None,
        related: Sequence[str],
    ) -> None:
        run = trace.run
        attributes: dict[str, str | int] = {
            "perdure.run.id": run.run_id,
            "perdure.workspace": run.workspace,
            "perdure.flow": run.flow,
            "perdure.version": run.version,
            "perdure.epoch": run.epoch,
            "perdure.worker": self._worker_id,
            **own,
        }
        status = Status(StatusCode.UNSET)
        if error:
            failure = failures.decode_error(error)
            status, attributes["error.type"] = Status(StatusCode.ERROR, failure.message), failure.code
        self._processor.on_end(
            ReadableSpan(
                name,
                trace.context(run.run_id, part),
                parent=trace.context(run.run_id) if part else trace.above(),
                resource=self._resource,
                attributes=attributes,
                links=[Link(trace.context(other)) for other in related],
                status=status,
                start_time=times[0] * 1000,
                end_time=max(times) * 1000,
                instrumentation_scope=_SCOPE,
            )
        )


class _ToLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        log.warning("trouble with tracing", error=record.getMessage())
