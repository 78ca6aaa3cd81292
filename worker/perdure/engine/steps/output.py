"""What a step streams and the progress that it saves, across the attempts of one call.

Both are effects, so they commit under the fence and in order with the log, without being part of it. The log gets one
mark for a step that has any. By that mark a later claim knows to reset the step's items and to fetch its progress, and
a step without output costs nothing.
"""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Sequence
from contextlib import suppress
from contextvars import Context
from typing import TYPE_CHECKING, Any

from perdure.model import codec, units
from perdure.model.entries import COMPLETED, Entry, Kind
from perdure.model.errors import TooLarge
from perdure.model.limits import format_size
from perdure.model.output import ITEM_OVERHEAD, MAX_STREAMED, Output, Publish, Reset, SaveProgress

if TYPE_CHECKING:
    from perdure.engine.steps.attempt import Attempt
    from perdure.engine.steps.call import StepCall

# A step may report progress for every row. The first _BURST are written at once, and then one each _SPACING.
_SPACING: units.Micros = 100_000
_BURST = 20


def mark_of(key: str) -> str:
    return f"{key}/:output"


def within_budget(used: int, data: bytes, who: str) -> int:
    """The bytes that are used once `data` is streamed too."""
    if (used := used + len(data) + ITEM_OVERHEAD) > MAX_STREAMED:
        raise TooLarge(
            f"{who} has streamed more than its limit of {format_size(MAX_STREAMED)}. "
            "Store large output elsewhere, and stream its path or URL."
        )
    return used


class StepOutput:
    """Any thread may publish and save. What comes from an attempt that has ended is dropped."""

    def __init__(self, call: StepCall) -> None:
        self._call = call
        self._execution = call.execution
        self._lock = threading.Lock()
        self._marked = call.execution.replay.has_mark(mark_of(call.key))
        self._streamed = 0  # bytes, in this attempt
        self._latest: bytes | None = None  # empty if there is none, and None until that is known
        self._unwritten = False
        self._next_write: units.Micros = 0

    async def begin_again(self) -> Any:
        """Called before the body runs again. Returns the progress that it may go on from."""
        host, key = self._execution.host, self._call.key
        self._streamed = 0
        host.write(None, [Reset(key)], urgent=True)
        if self._call.step.transactional:
            return None  # the work that it reported was rolled back
        if self._latest is None:
            self._latest = await host.saved_progress(key)
            while not host.may_start():  # the read may have outlasted the run's hold
                await asyncio.sleep(0.02)
        return codec.decode(self._latest, reveal=True) if self._latest else None

    def publish(self, attempt: Attempt, name: str, data: bytes) -> None:
        with self._lock:
            if self._call.is_running(attempt):
                self._streamed = within_budget(self._streamed, data, f'Step "{attempt.key}"')
                self._write(Publish(name, data, attempt.key))

    def save(self, attempt: Attempt, data: bytes) -> None:
        with self._lock:
            if not self._call.is_running(attempt):
                return
            self._latest = data
            if self._execution.host.now() >= self._next_write:
                self._write_progress()
            elif not self._unwritten:
                self._unwritten = True
                with suppress(RuntimeError):  # a thread may outlive the loop
                    self._execution.outer.call_soon_threadsafe(self._write_later, context=Context())

    def _write_later(self) -> None:
        self._execution.call_later(_SPACING / 1e6, self._catch_up)

    def _catch_up(self) -> None:
        with self._lock:
            if self._unwritten:
                self._write_progress()

    def _write_progress(self) -> None:
        self._unwritten = False
        self._next_write = max(self._next_write, self._execution.host.now() - _BURST * _SPACING) + _SPACING
        self._write(SaveProgress(self._call.key, self._latest))

    def _write(self, effect: Output) -> None:
        execution, mark = self._execution, None
        if not self._marked:
            self._marked = True
            mark = Entry(Kind.MARK, mark_of(self._call.key), COMPLETED, execution.run.epoch, execution.host.now())
        if not execution.closed:
            execution.host.write(mark, [effect], urgent=True)

    def attempt_ended(self, entry: Entry) -> Sequence[Output]:
        """What commits with the attempt's entry."""
        with self._lock:
            unwritten, self._unwritten = self._unwritten, False
            if entry.phase is COMPLETED:
                return [SaveProgress(self._call.key)] if self._latest or self._call.step.transactional else ()
            return [SaveProgress(self._call.key, self._latest)] if unwritten else ()
