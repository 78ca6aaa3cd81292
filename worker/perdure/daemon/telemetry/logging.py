"""The daemon's own log. A thread renders and writes it, so that a full pipe cannot hold up a heartbeat."""

from __future__ import annotations

import atexit
import logging
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import msgspec
import structlog

from perdure.client import timeline
from perdure.model import failures, secrets
from perdure.model.claims import Assignment
from perdure.model.entries import Entry, Kind, Phase, decode_entries
from perdure.model.jsonio import to_json
from perdure.model.terminal import printable

Event = dict[str, Any]

_BACKLOG = 10_000
_SIMPLE = frozenset({str, int})
_LEVELS = logging.getLevelNamesMapping()

log = structlog.get_logger()


class _Writer:
    def __init__(self, level: int, render: Callable[[Event], str]) -> None:
        self.level = level
        self._render = render
        self._queue: queue.SimpleQueue[Iterable[Event] | threading.Event] = queue.SimpleQueue()
        self._dropped = 0
        threading.Thread(target=self._work, name="log", daemon=True).start()
        atexit.register(self.flush)

    def put(self, events: Iterable[Event]) -> None:
        if self._queue.qsize() < _BACKLOG:
            self._queue.put(events)
        else:
            self._dropped += 1

    def msg(self, **event: Any) -> None:
        self.put([event])

    debug = info = warning = error = critical = msg

    def _work(self) -> None:
        while True:
            events = self._queue.get()
            if isinstance(events, threading.Event):
                events.set()
                continue
            with suppress(Exception):
                if self._dropped:
                    dropped, self._dropped = self._dropped, 0
                    log.warning("log lines dropped: stderr is not read fast enough", count=dropped)
                sys.stderr.write("".join(map(self._line, events)))
                sys.stderr.flush()
            if self._queue.empty():
                time.sleep(0.02)  # lets lines gather, so that this thread takes the GIL less often

    def _line(self, event: Event) -> str:
        moment = datetime.fromtimestamp(event.pop("timestamp"), UTC).isoformat(timespec="milliseconds")
        shown = {name: value for name, value in event.items() if value is not None}
        return self._render({"timestamp": moment.replace("+00:00", "Z"), **shown}) + "\n"

    def flush(self) -> None:
        written = threading.Event()
        self._queue.put(written)
        written.wait(2)


_writer: _Writer | None = None


def configure(level: str = "info", json: bool | None = None) -> None:
    """JSON lines on stderr, unless that is a terminal."""
    console = structlog.dev.ConsoleRenderer(colors=sys.stderr.isatty(), sort_keys=False, pad_event_to=24)
    as_json = not sys.stderr.isatty() if json is None else json
    render_with(_as_json if as_json else lambda event: console(None, "", _inert(event)), own=level, runs=level)


def render_with(render: Callable[[Event], str], *, own: str, runs: str) -> None:
    """`own` is the least level of the daemon's events, and `runs` that of what runs print and log."""
    global _writer
    writer = _writer = _Writer(_LEVELS[runs.upper()], render)
    structlog.configure(
        processors=[structlog.processors.format_exc_info, _stamp],
        wrapper_class=structlog.make_filtering_bound_logger(_LEVELS[own.upper()]),
        logger_factory=lambda *_: writer,
        cache_logger_on_first_use=True,
    )


def flush() -> None:
    """Waits briefly until all that was logged is written."""
    if _writer:
        _writer.flush()


def _stamp(_logger: Any, level: str, event: Any) -> Event:
    return {"timestamp": time.time(), "level": "error" if level == "exception" else level, "event": None, **event}


def _as_json(event: Event) -> str:
    """Renders an event, with a fast path for plain values.

    Without that, a line for each run would cost a tenth of the daemon's time.
    """
    if _SIMPLE.issuperset(map(type, event.values())) and not secrets.current().known.active:
        with suppress(UnicodeEncodeError):
            return msgspec.json.encode(event).decode()
    return to_json(event)


def _inert(event: Event) -> Event:
    """Escapes control characters, so that a step's text cannot drive the terminal."""
    return {name: printable(value) if isinstance(value, str) else value for name, value in event.items()}


def labels_of(run: Assignment) -> Event:
    return {"run": run.run_id, "flow": run.flow, "epoch": run.epoch}


def report_entries(run: Assignment, count: int, data: bytes, *, notable: bool) -> None:
    """Logs a run's lines and failed attempts, and at debug level every step.

    It is called once they are committed, so a line that a replay skips was shown, and none is shown twice.
    """
    if _writer and count and (notable or _writer.level <= logging.DEBUG):
        _writer.put(_entry_events(run, count, data, _writer.level))


def _entry_events(run: Assignment, count: int, data: bytes, least: int) -> Iterable[Event]:
    for entry in decode_entries(count, data):
        event = _entry_event(entry)
        if event and _LEVELS.get(event["level"].upper(), logging.INFO) >= least:
            moment = (entry.at + entry.duration) / 1e6
            yield {"timestamp": moment, **event, **labels_of(run)}


def _entry_event(entry: Entry) -> Event | None:
    if entry.kind is Kind.LINE:
        line = timeline.line(entry)
        printed = line.level in ("stdout", "stderr")
        return {
            "level": "info" if printed else line.level,
            "event": line.message,
            "step": line.step,
            "stream": line.level if printed else None,
            "fields": line.fields or None,
        }
    if entry.kind is not Kind.STEP:
        return None
    event = {"level": "debug", "event": f"step {entry.phase.name.lower()}", "step": entry.key, "attempt": entry.attempt}
    if entry.phase in (Phase.FAILED, Phase.RETRYING):
        error = failures.decode_error(entry.value)
        event |= {"level": "warning", "code": error.code, "error": error.message}
    return event
