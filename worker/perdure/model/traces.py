"""The trace that a run belongs to, and the ids of its spans. Nothing here imports OpenTelemetry.

A run that is started inside a trace stores that trace's W3C context: a `traceparent`, and after a space a
`tracestate` if there is one. Its children and the runs that continue it get a copy. The ids of the run's own spans are
hashed from the run's id, so every worker and executor arrives at the same ones without being told.
"""

import hashlib
import re
import sys
from contextvars import ContextVar
from typing import NamedTuple

from perdure.model.units import Micros

# A worker that exports spans sets this variable for its executors.
EXPORTING = "PERDURE_EXPORTS_SPANS"

# The context that came with the HTTP request that this task serves.
of_request: ContextVar[str | None] = ContextVar("trace_of_request", default=None)

_TRACEPARENT = re.compile(r"(?!ff)([0-9a-f]{2})-(?!0{32})([0-9a-f]{32})-(?!0{16})([0-9a-f]{16})-([0-9a-f]{2})(-.*)?")
_TRACESTATE = re.compile(r"[ -~]{1,512}")


class Parent(NamedTuple):
    """The span under which a run was started."""

    trace_id: int
    span_id: int
    flags: int
    state: str


def from_headers(traceparent: str, tracestate: str = "") -> str | None:
    """The context to store. As the standard asks, a header that is not valid is ignored."""
    match = _TRACEPARENT.fullmatch(traceparent.strip())
    if not match or (match[1] == "00" and match[5]):  # only a later version may have more fields
        return None
    state = tracestate if _TRACESTATE.fullmatch(tracestate) else ""
    return f"00-{match[2]}-{match[3]}-{match[4]} {state}".rstrip()


def current() -> str | None:
    """The context to store for a run that is started here. There can be a span only if the app has imported the API."""
    if get_current_span := getattr(sys.modules.get("opentelemetry.trace"), "get_current_span", None):
        span = get_current_span().get_span_context()
        if span.is_valid:
            traceparent = f"00-{span.trace_id:032x}-{span.span_id:016x}-{span.trace_flags:02x}"
            return from_headers(traceparent, span.trace_state.to_header() if span.trace_state else "")
    return of_request.get()


def parent_in(stored: str | None) -> Parent | None:
    traceparent, _, state = (stored or "").partition(" ")
    match = _TRACEPARENT.fullmatch(traceparent)
    return Parent(int(match[2], 16), int(match[3], 16), int(match[4], 16), state) if match else None


def own_trace_id(run_id: str) -> int:
    """For a run with no context. Hashed, since samplers take a trace id for random and a UUID has fixed bits."""
    return int.from_bytes(hashlib.sha256(run_id.encode()).digest()[:16])


def span_id(run_id: str, part: str = "") -> int:
    """Of the run's own span, or of a part of the run."""
    return int.from_bytes(hashlib.sha256(f"{run_id}/{part}".encode()).digest()[:8])


def attempt_part(key: str, epoch: int, attempt: int, began: Micros) -> str:
    """Names an attempt by what is known when it begins, so that its body's spans can point to it."""
    return f"{key} {epoch} {attempt} {began}"
