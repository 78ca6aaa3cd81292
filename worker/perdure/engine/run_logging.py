"""`perdure.log`, and the prints of steps and flow code. Each line is an entry in the run's log."""

from __future__ import annotations

import logging
import threading
import traceback
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from perdure.engine.scope import Scope, current
from perdure.model import codec, secrets
from perdure.model.entries import Entry, Kind, Phase
from perdure.model.jsonio import jsonable, preview
from perdure.model.limits import MAX_LINE, format_size
from perdure.model.text import readable

if TYPE_CHECKING:
    from perdure.engine.execution import Execution

# What a line costs beyond its text, so that a flood of empty lines is limited too.
_OVERHEAD = 100


class Transcript:
    """The lines of one attempt, or of a run's flow code, up to a limit. Any thread may write."""

    def __init__(self, execution: Execution, limit: int, key: str = "", attempt: int = 0) -> None:
        self._execution = execution
        self._limit = self._room = limit
        self._key = key
        self._attempt = attempt
        self._partial: dict[str, str] = {}
        self._lock = threading.RLock()

    def print(self, stream: str, text: str, scope: Scope | None = None) -> None:
        with self._lock:
            if self._room < 0:
                return
            kept = text[: self._room + MAX_LINE]
            whole, newline, rest = (self._partial.pop(stream, "") + kept).rpartition("\n")
            # Censored as a block, since a secret may span lines.
            for line in secrets.censor(whole).split("\n") if newline else ():
                self.add(stream, line, {}, scope)
            if len(rest) > self._room or len(kept) < len(text):
                self.add(stream, rest, {}, scope)
                self._cut(scope)
            elif rest:
                self._partial[stream] = rest

    def flush(self) -> None:
        with self._lock:
            while self._partial:
                self.add(*self._partial.popitem(), {})

    def add(self, level: str, message: str, fields: dict[str, Any], scope: Scope | None = None) -> None:
        with self._lock:
            if self._room < 0:
                return
            value = codec.encode([level, readable(message, MAX_LINE), _shown(fields)])
            if len(value) + _OVERHEAD > self._room:
                self._cut(scope)
            else:
                self._room -= len(value) + _OVERHEAD
                self._write(value, scope, "print" if level in ("stdout", "stderr") else "log")

    def _cut(self, scope: Scope | None) -> None:
        if self._room >= 0:
            self._room = -1
            marker = f"[output cut: past the limit of {format_size(self._limit)}]"
            self._write(codec.encode(["warning", marker, {}]), scope, "log")

    def _write(self, value: bytes, scope: Scope | None, counter: str) -> None:
        execution = self._execution
        key = scope.key(f":{counter}") if scope else self._key
        now, epoch = execution.host.now(), execution.run.epoch
        entry = Entry(Kind.LINE, key, Phase.COMPLETED, epoch, now, value=value, attempt=self._attempt)
        if scope is None or not execution.replay.has_mark(key):
            execution.record(entry)


def _shown(fields: dict[str, Any]) -> Any:
    try:
        shown = jsonable(fields)
        return shown if len(codec.encode(shown)) <= MAX_LINE else jsonable(preview(fields))
    except Exception:
        return {name: readable(repr(value), 200) for name, value in fields.items()}


def capture_print(stream: str, text: str) -> bool:
    """Keeps printed text with the step or flow that printed it. False if it came from neither."""
    place = current.get()
    if isinstance(place, Scope):
        place.execution.main.transcript.print(stream, text, place)
    elif place is not None and not place.execution.closed:
        place.transcript.print(stream, text)
    else:
        return False
    return True


def capture_log(level: str, message: str, fields: dict[str, Any]) -> bool:
    place = current.get()
    if isinstance(place, Scope):
        place.execution.main.transcript.add(level, message, fields, place)
    elif place is not None and not place.execution.closed:
        place.transcript.add(level, message, fields)
    else:
        return False
    return True


class Log:
    """Writes lines that are kept with the run: `log.info("Charged %s", order, cents=900)`.

    Use it in flow code or in a step. A flow that is replayed after a crash or a wait does not write its lines again.
    """

    def debug(self, message: object, /, *args: object, **fields: Any) -> None:
        """Logs `message % args` at debug level. Keywords become the line's fields."""
        self._log("debug", message, args, fields)

    def info(self, message: object, /, *args: object, **fields: Any) -> None:
        """Logs `message % args` at info level. Keywords become the line's fields."""
        self._log("info", message, args, fields)

    def warning(self, message: object, /, *args: object, **fields: Any) -> None:
        """Logs `message % args` at warning level. Keywords become the line's fields."""
        self._log("warning", message, args, fields)

    def error(self, message: object, /, *args: object, **fields: Any) -> None:
        """Logs `message % args` at error level. Keywords become the line's fields."""
        self._log("error", message, args, fields)

    def exception(self, message: object, /, *args: object, **fields: Any) -> None:
        """An error line with the traceback of the exception being handled."""
        self._log("error", message, args, {"exception": traceback.format_exc(), **fields})

    def _log(self, level: str, message: object, args: tuple[object, ...], fields: dict[str, Any]) -> None:
        text = str(message)
        if args:
            # A wrong format string is no reason to fail a run.
            text = " ".join(map(str, (text, *args)))
            with suppress(TypeError, ValueError):
                text = str(message) % args
        if not capture_log(level, text, fields):
            line = secrets.censor(f"{text} {fields}" if fields else text)
            logging.getLogger("perdure").log(logging.getLevelNamesMapping()[level.upper()], "%s", line)


log = Log()
