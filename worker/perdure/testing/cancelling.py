"""Cancels and deadlines in the simulator. The rules are those of store/functions/cancelling/."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from perdure.engine.cleanup import TOPIC
from perdure.model import claims, codec, failures, units
from perdure.model.errors import ErrorInfo
from perdure.model.inbox import child_topic
from perdure.model.runs import Status

if TYPE_CHECKING:
    from perdure.model.effects import SetCleanup
    from perdure.testing.clock import Clock
    from perdure.testing.memory_store import MemoryStore
    from perdure.testing.stored_run import StoredRun

PAST_DEADLINE = "It passed its deadline"
_BY_PARENT = "Cancelled by its parent"


class Cancels:
    """A reason of None stands for the run's deadline."""

    def __init__(self, store: MemoryStore, clock: Clock, tell_owner: Callable[[StoredRun], None]) -> None:
        self._store = store
        self._clock = clock
        self._tell_owner = tell_owner
        self._woken: set[StoredRun] = set()  # those that have had a claim since they were cancelled, or are about to

    def set_deadline(self, run: StoredRun, deadline: units.Micros) -> None:
        if run.deadline is None or deadline < run.deadline:
            run.deadline = deadline
            self._expire_at(run, deadline, lambda: self.cancel(run, None))

    def _expire_at(self, run: StoredRun, due: units.Micros, action: Callable[[], None]) -> None:
        if run.expiry:
            run.expiry.cancel()
        run.expiry = self._clock.call_at(due, action)

    def cancel(self, run: StoredRun, reason: str | None, *, force: bool = False) -> None:
        if run.status.finished:
            return
        if force:
            for child in _children(run):
                self.cancel(child, _BY_PARENT, force=True)
        if force or run.cleanup is None:
            self.end(run, reason)
        elif not run.cancelling:
            run.cancelling, run.cancel_reason, run.pause_requested = True, reason, False
            self._limit(run, run.cleanup)
            if run.status is Status.PAUSED:
                self._store.unpause(run)
            elif run.status is Status.WAITING:
                self._store.make_ready(run)
            self._store.post(run, TOPIC, codec.encode(reason or PAST_DEADLINE))

    def _limit(self, run: StoredRun, seconds: float) -> None:
        note = "Its clean-up was cut short at its limit."
        self._expire_at(run, self._clock.now + units.micros(seconds), lambda: self.end(run, run.cancel_reason, note))

    def set_cleanup(self, run: StoredRun, effect: SetCleanup) -> None:
        if effect.begins:
            self._limit(run, effect.seconds or run.cleanup or 0)
            self._drop_message(run)
            self._cancel_spawned(run)
        elif not run.cancelling:
            run.cleanup = effect.seconds

    def is_untold(self, run: StoredRun) -> bool:
        return run.cancelling and any(message.topic == TOPIC for message in run.inbox.values())

    def wake_untold(self, run: StoredRun) -> None:
        """It parked without having seen its cancel. If it does so twice, its code has no clean-up."""
        if run in self._woken:
            self.end(run, run.cancel_reason)
        else:
            self._woken.add(run)
            self._store.make_ready(run)

    def finish(self, run: StoredRun, ending: claims.Cancelled) -> None:
        if topics := [child_topic(child.id) for child in _children(run) if child.cancelling]:
            run.status, run.reason, run.topics = Status.WAITING, "Waiting for its children to clean up", topics
        else:
            self.end(run, run.cancel_reason if run.cancelling else ending.reason, ending.note, cleaned_up=True)

    def end(self, run: StoredRun, reason: str | None, note: str | None = None, *, cleaned_up: bool = False) -> None:
        self._store.ready.free_permit(run)
        if reason is None:
            passed = f"The run passed its deadline, {units.to_datetime(run.deadline or 0):%Y-%m-%d %H:%M:%S} UTC."
            self._store.fail(run, code="DEADLINE", message=f"{passed} {note}" if note else passed)
        else:
            reason = f"{reason.rstrip('.')}. {note}" if note else reason
            self._store.end(run, Status.CANCELLED, failures.encode_error(ErrorInfo("CANCELLED", reason)), reason)
        if not cleaned_up:
            self._cancel_spawned(run)
        self._tell_owner(run)

    def forget(self, run: StoredRun) -> None:
        """The run has ended."""
        if run.expiry:
            run.expiry.cancel()
        if run.cancelling:
            run.cancelling = False
            self._drop_message(run)

    def _drop_message(self, run: StoredRun) -> None:
        run.inbox = {id: message for id, message in run.inbox.items() if message.topic != TOPIC}

    def _cancel_spawned(self, run: StoredRun) -> None:
        for child in _children(run):
            if child.detached:
                self.cancel(child, _BY_PARENT)


def _children(run: StoredRun) -> list[StoredRun]:
    return [child for child in run.children if child.parent is run and not child.status.finished]
