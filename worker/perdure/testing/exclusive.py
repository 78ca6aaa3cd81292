"""Exclusive keys in the simulator. The rules are those of store/functions/exclusive/."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from perdure.model import units
from perdure.model.inbox import signal_topic
from perdure.model.runs import Status

if TYPE_CHECKING:
    from collections.abc import Callable

    from perdure.engine.flow import Flow
    from perdure.model.effects import NewRun
    from perdure.testing.clock import Clock
    from perdure.testing.memory_store import MemoryStore
    from perdure.testing.stored_run import StoredRun


class Keys:
    def __init__(self, store: MemoryStore, clock: Clock, new_id: Callable[[], str]) -> None:
        self._store = store
        self._clock = clock
        self._new_id = new_id
        self._lines: defaultdict[str, dict[StoredRun, None]] = defaultdict(dict)  # each begins with its holder
        self._sent: dict[int, tuple[Flow[..., Any], NewRun]] = {}  # by message: the run to start if it is not read
        self._handed: dict[StoredRun, list[int]] = {}
        self._receivers: dict[tuple[str, str, str], StoredRun] = {}  # by exclusive key, signal and the message's key
        self._debounced: dict[tuple[str | None, str | None], StoredRun] = {}  # by exclusive key and the start's key

    def _holder(self, key: str | None) -> StoredRun | None:
        return next(iter(self._lines.get(key or "", ())), None)

    def held_by(self, run: StoredRun) -> str | None:
        """The id of the run that it waits behind."""
        return run.behind.id if run.behind else None

    def stand_in(self, new: NewRun) -> StoredRun | None:
        """The run that a client's start gives in place of a new one, if it is debounced or skipped."""
        if new.debounce and (earlier := self._debounced.get((new.exclusive, new.key))):
            return earlier
        line = self._lines.get(new.exclusive or "")
        if not line:
            return None
        if new.debounce and (newest := next(reversed(line))).may_be_debounced:
            quiet = units.micros(new.debounce)
            newest.part = replace(newest.part, input=new.input, limit_key=new.limit_key)
            newest.tags += [tag for tag in new.tags if tag not in newest.tags]
            self._store.put_off(newest, min(self._clock.now + quiet, newest.created_at + 10 * quiet))
            if new.key is not None:
                self._debounced[new.exclusive, new.key] = newest
            return newest
        return self._holder(new.exclusive) if new.overlap == "skip" else None

    def join(self, run: StoredRun, key: str, overlap: str | None) -> None:
        """Puts a new run in a key's line. The caller schedules it afterwards, unless it has ended."""
        holder = self._holder(key)
        if holder and run.descends_from(holder):
            self._store.fail(
                run,
                code="DEADLOCK",
                message=f'Its ancestor, run {holder.id}, holds the exclusive key "{key.rstrip("/")}". '
                "Give it another value, or use perdure.continue_as.",
            )
        elif holder and overlap == "skip":
            self._store.follow(run, holder)
        else:
            older = list(self._lines[key]) if overlap == "replace" else []
            self._lines[key][run] = None
            run.exclusive_key, run.line = key, self._lines[key]
            for other in reversed(older):  # the holder goes last, since its end passes the key on
                self._store.cancel(other, f"Replaced by run {run.id}")

    def leave(self, run: StoredRun) -> None:
        """The run has ended, or goes on with another key."""
        key, held = run.exclusive_key, not run.behind
        if key is None:
            return
        del self._lines[key][run]
        run.exclusive_key, run.line = None, {}
        if not held:
            return
        unread = [id for id in run.inbox if id in self._sent] if run.status is Status.COMPLETED else []
        if unread == self._handed.pop(run, None):
            unread = []
        if following := self._holder(key):
            self._store.schedule(following)
        elif unread:
            flow, new = self._sent[unread[0]]
            following = self._store.make(flow, replace(new, id=self._new_id(), seed=self._new_id(), delay=None))
        if following and unread:
            following.inbox = dict(sorted((following.inbox | {id: run.inbox.pop(id) for id in unread}).items()))
            self._handed[following] = unread

    def send(self, flow: Flow[..., Any], new: NewRun, name: str, payload: bytes, key: str | None) -> StoredRun:
        assert new.exclusive
        if key is not None and (earlier := self._receivers.get((new.exclusive, name, key))):
            return earlier
        new = replace(new, overlap="wait")
        listening = (run for run in self._lines.get(new.exclusive or "", ()) if not run.cancelling)
        receiver = next(listening, None) or self._store.start(flow, new)
        if key is not None:
            self._receivers[new.exclusive or "", name, key] = receiver
        self._store.post(receiver, signal_topic(name), payload)
        self._sent[next(reversed(receiver.inbox))] = flow, new
        return receiver
