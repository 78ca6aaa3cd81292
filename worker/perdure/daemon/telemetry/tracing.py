"""Handing committed writes to a thread that makes spans of them. OpenTelemetry is imported only if it is configured."""

from __future__ import annotations

import os
import queue
import threading
from typing import TYPE_CHECKING

from perdure.daemon.telemetry.logging import log
from perdure.daemon.write_buffer import Write
from perdure.model import traces
from perdure.model.claims import Assignment
from perdure.model.units import Micros

if TYPE_CHECKING:
    from perdure.daemon.telemetry.spans import Spans

_BACKLOG = 10_000
_LAST_EXPORT = 3.0


class Tracing:
    def __init__(self, spans: Spans) -> None:
        self._spans = spans
        self._queue: queue.SimpleQueue[tuple[Assignment, Write, Micros] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="tracing", daemon=True)
        self._thread.start()

    def committed(self, run: Assignment, write: Write, now: Micros) -> None:
        """An entry is committed once, so a step that replay skips gets no second span."""
        if self._queue.qsize() < _BACKLOG:
            self._queue.put((run, write, now))

    def _work(self) -> None:
        while committed := self._queue.get():
            try:
                self._spans.export(*committed)
            except Exception:
                log.exception("cannot make spans")
        self._spans.flush()

    def close(self) -> None:
        """A collector that is down does not hold up a stop."""
        self._queue.put(None)
        self._thread.join(_LAST_EXPORT)


def configured_tracing(worker_id: str) -> Tracing | None:
    """These variables may be meant for the app's own tracing, so what cannot be followed is only a warning."""
    os.environ.pop(traces.EXPORTING, None)
    exporters = _setting("TRACES_EXPORTER") or ("otlp" if _otlp_setting("ENDPOINT") else "none")
    if "otlp" not in map(str.strip, exporters.split(",")) or _setting("SDK_DISABLED") == "true":
        return None
    if (protocol := _otlp_setting("PROTOCOL")) not in ("", "http/protobuf"):
        log.warning("runs are not traced", why=f"Perdure exports over http/protobuf, not {protocol}")
        return None
    try:
        from perdure.daemon.telemetry.spans import Spans

        tracing = Tracing(Spans(worker_id))
        os.environ[traces.EXPORTING] = "1"
        return tracing
    except ImportError:
        log.warning("runs are not traced", why="OpenTelemetry is missing. Install it with: pip install 'perdure[otel]'")
    except ValueError as error:
        log.warning("runs are not traced", why=f"An OTEL_ variable is wrong: {error}")
    return None


def _setting(name: str) -> str:
    return os.environ.get(f"OTEL_{name}", "").strip().lower()


def _otlp_setting(name: str) -> str:
    return _setting(f"EXPORTER_OTLP_TRACES_{name}") or _setting(f"EXPORTER_OTLP_{name}")
