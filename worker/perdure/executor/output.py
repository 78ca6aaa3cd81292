"""Catching what a flow's code prints and logs, and what its subprocesses and C libraries write."""

from __future__ import annotations

import codecs
import faulthandler
import io
import logging
import os
import select
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context

from perdure.engine.run_logging import capture_log, capture_print
from perdure.engine.scope import current


class _Stream(io.TextIOWrapper):
    """Text from a step or a flow goes to its run. Anything else goes to the descriptor."""

    def __init__(self, descriptor: int, stream: str) -> None:
        raw = io.FileIO(descriptor, "w", closefd=False)
        super().__init__(raw, encoding="utf-8", errors="backslashreplace", write_through=True)
        self._stream = stream
        self.capturing = True

    def write(self, text: str) -> int:
        if self.capturing and isinstance(text, str) and capture_print(self._stream, text):
            _record.kept = True
            return len(text)
        return super().write(text)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            text = self.format(record)
            if _capturing() and capture_log(record.levelname.lower(), text, {"logger": record.name}):
                _record.kept = True
            else:
                print(text, file=sys.stderr)
        except Exception:
            self.handleError(record)


_streams: list[_Stream] = []
_record = threading.local()  # `kept` tells whether the record that is being handled has reached its run


def _capturing() -> bool:
    return all(stream.capturing for stream in _streams)


def capture_streams() -> None:
    """Before the app is imported, so that its own logging handlers hold these streams."""
    sys.stdout, sys.stderr = _streams[:] = _Stream(1, "stdout"), _Stream(2, "stderr")


def capture_logging() -> None:
    """A run gets each record that its code logs, once, wherever the app's own handlers send it.

    A handler on the root would miss loggers that do not propagate, and could not tell whether one of the app's has
    printed the record already. So this stands where every logger calls its handlers.
    """
    handler, call_handlers = _Handler(), logging.Logger.callHandlers

    def call_handlers_and_keep(logger: logging.Logger, record: logging.LogRecord) -> None:
        _record.kept = False
        call_handlers(logger, record)
        if not _record.kept and current.get() and _capturing() and _is_heard(logger, record):
            handler.emit(record)

    logging.Logger.callHandlers = call_handlers_and_keep  # type: ignore[method-assign,assignment]
    logging.basicConfig(level=logging.INFO, format="%(message)s", handlers=[handler])


def _is_heard(logger: logging.Logger | None, record: logging.LogRecord) -> bool:
    """A record that the app shows nowhere, such as a library's debug line, is not kept either."""
    while logger:
        if any(type(to) is not logging.NullHandler and record.levelno >= to.level for to in logger.handlers):
            return True
        logger = logger.parent if logger.propagate else None
    return False


def _stop_capturing() -> None:
    for stream in _streams:
        stream.capturing = False


class Pipes:
    """A pipe for standard output and one for error. A thread empties them, since the loop may wait for the writer."""

    def __init__(self, receive: Callable[[str, str], None]) -> None:
        self._receive = receive
        self._lock = threading.Lock()
        self._readers: dict[int, tuple[str, codecs.IncrementalDecoder]] = {}
        self.writers: dict[str, int] = {}
        for stream in ("stdout", "stderr"):
            reader, self.writers[stream] = os.pipe()
            os.set_blocking(reader, False)
            self._readers[reader] = stream, codecs.getincrementaldecoder("utf-8")("replace")
        self._poll, self._peek = self._poller(), self._poller()
        Context().run(threading.Thread(target=self._pump, name="output", daemon=True).start)  # it is no step's

    def _poller(self) -> select.poll:
        poller = select.poll()
        for reader in self._readers:
            poller.register(reader, select.POLLIN)
        return poller

    def has_output(self) -> bool:
        """Only the loop's thread may call this. The pump holds the lock until it has passed on what it read."""
        return bool(self._peek.poll(0)) or self._lock.locked()

    def drain(self, receive: Callable[[str, str], None]) -> None:
        """Gives `receive` what has been written and not yet passed on."""
        with self._lock:
            for reader, _ in self._poll.poll(0):
                stream, decoder = self._readers[reader]
                with suppress(BlockingIOError):
                    receive(stream, decoder.decode(os.read(reader, 1 << 16)))

    def close(self) -> None:
        """The pipes end once every subprocess that has them has ended too."""
        while self.writers:
            os.close(self.writers.popitem()[1])

    def _pump(self) -> None:
        poller = self._poller()
        while self._readers:
            ended = [reader for reader, events in poller.poll() if not events & select.POLLIN]
            self.drain(self._receive)
            with self._lock:
                for reader in ended:
                    poller.unregister(reader)
                    self._poll.unregister(reader)
                    del self._readers[reader]
                    os.close(reader)


class Descriptors(Pipes):
    """Replaces the process's descriptors 1 and 2 with pipes."""

    def __init__(self, receive: Callable[[str, str], None]) -> None:
        # A dying process cannot wait for the thread.
        self._stderr = os.dup(2)
        faulthandler.enable(self._stderr)
        # A step's forked child must not write to the daemon's socket; it has the pipes.
        os.register_at_fork(after_in_child=_stop_capturing)
        super().__init__(receive)
        os.dup2(self.writers["stdout"], 1)
        os.dup2(self.writers["stderr"], 2)

    def restore(self) -> None:
        """For the process's last words, which the thread might not live to pass on."""
        for descriptor in (1, 2):
            os.dup2(self._stderr, descriptor)
        self.drain(self._receive)
