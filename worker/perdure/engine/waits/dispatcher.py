"""A live run's open waits, and the order in which messages and deadlines end them.

They end in the order in which things happened by the database's clock, not the order in which they were
noticed: a signal that came in time beats the timeout even if no worker was up to see it, and a late one loses.
"""

from __future__ import annotations

import heapq
import itertools
from collections import deque
from collections.abc import Container
from contextvars import Context
from typing import TYPE_CHECKING, Any, Protocol

from perdure.engine.waits.state import StateKeeper
from perdure.model import claims, units
from perdure.model.inbox import INBOX_PAGE, EventQuery, EventsTaken, Message, Wanted
from perdure.model.text import readable

if TYPE_CHECKING:
    from perdure.engine.execution import Execution
    from perdure.engine.host import Alarm


class Sleeper(Protocol):
    """Something with a deadline: a wait, or a step that backs off."""

    key: str
    until: units.Micros | None

    def expire(self) -> None: ...
    def describe(self) -> str: ...


class Listener(Sleeper, Protocol):
    """Something that a message can end: a wait, or a step that lacks a connection."""

    @property
    def topic(self) -> str | None: ...
    def take(self, message: Message) -> None: ...


class Dispatcher:
    def __init__(self, execution: Execution) -> None:
        self._execution = execution
        self._sleepers: dict[str, Sleeper] = {}
        # A heap; sleepers that have ended are dropped when they reach the top.
        self._deadlines: list[tuple[units.Micros, int, Sleeper]] = []
        self._order = itertools.count()
        self._listeners: dict[str, dict[str, Listener]] = {}  # by topic, then by key in the order they came
        self._timer: Alarm | None = None
        self._timer_due: units.Micros | None = None

        self._messages: deque[Message] = deque()
        self._passed_over: set[str] = set()
        self._horizon: units.Micros = 0  # nothing sent before this is still unread
        self._counter = 0
        self._stale = False
        self._reading = False
        self.state: StateKeeper | None = None
        self.newer_build = False  # whether one was live at the last read
        self._asked: Container[str] = ()  # the topics that the last read asked for
        self._left: set[str] = set()  # topics whose signals are left for another build
        self._deferral: claims.Released | None = None
        self._event_queries: dict[str, EventQuery] = {}
        self._events_taken: dict[tuple[str, bytes], tuple[dict[str, Any], set[int]]] = {}  # with the match

    @property
    def any(self) -> bool:
        return bool(self._sleepers)

    def open(self) -> None:
        """Starts dispatching, once replay has reached the end of the log."""
        if self._execution.flow.state is not None:
            self.state = StateKeeper(self._execution)
            self._stale = True

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()

    def save_state(self) -> None:
        if self.state:
            self.state.save()

    def hurry(self) -> None:
        """Somebody waits for an answer that was just written, so it must not wait for a later write to commit.

        The commit is asked for after this turn, since a run that parks in it commits everything at once anyway.
        """
        self._execution.outer.call_soon(self._commit, context=Context())

    def _commit(self) -> None:
        if not self._execution.closed:
            self._execution.host.commit()

    def add_alarm(self, sleeper: Sleeper) -> None:
        self._sleepers[sleeper.key] = sleeper
        if sleeper.until is not None:
            heapq.heappush(self._deadlines, (sleeper.until, next(self._order), sleeper))

    def remove_alarm(self, sleeper: Sleeper) -> None:
        self._sleepers.pop(sleeper.key, None)

    def add(self, wait: Listener) -> None:
        self.add_alarm(wait)
        if wait.topic:
            self._listeners.setdefault(wait.topic, {})[wait.key] = wait
            # No read has asked for its topic yet.
            self._stale, self._horizon = True, 0

    def remove(self, wait: Listener) -> None:
        self.remove_alarm(wait)
        self._event_queries.pop(wait.key, None)
        if wait.topic in self._listeners:
            self._listeners[wait.topic].pop(wait.key, None)
            if not self._listeners[wait.topic]:
                del self._listeners[wait.topic]

    def mark_stale(self) -> None:
        """The inbox may hold something new."""
        self._execution.steps.interventions.wake()
        self._stale = True

    def add_event_query(self, query: EventQuery) -> None:
        self._event_queries[query.key] = query

    def events_taken(self, kind: tuple[str, bytes], match: dict[str, Any]) -> list[int]:
        """Notes that the flow waits for this kind of event, and returns those that its earlier waits took."""
        return sorted(self._events_taken.setdefault(kind, (match, set()))[1])

    def note_event(self, kind: tuple[str, bytes], event_id: int) -> None:
        self._events_taken[kind][1].add(event_id)

    def all_events_taken(self) -> list[EventsTaken]:
        return [EventsTaken(name, match, sorted(ids)) for (name, _), (match, ids) in self._events_taken.items()]

    def poll(self) -> bool:
        """Ends at most one wait, since the flow may then cancel the others. False if nothing can happen yet.

        Two things end a wait: a message that has been read from the inbox, and a deadline that has passed. The earlier
        of them goes first. A deadline can only be known to be earlier once the inbox has been read past it, and
        `_horizon` is the time up to which it has. So a deadline that is due beyond the horizon starts a read, as does
        word of a new message, and the deadline waits for that. With nothing due, a timer is set for the next one.
        """
        if self._reading or not (self._sleepers or self._listeners or self.state):
            return False
        # Nothing may overtake a signal that is left for another build, unless a step in flight may be waiting for it.
        if self._deferral and not self._execution.steps.running:
            return False
        first = self._first_deadline()
        due = first if first is not None and first <= self._execution.host.now() else None
        listening = bool(self._listeners or self.state)
        if self._messages and (due is None or self._messages[0].at <= due):
            self._hand_over(self._messages.popleft())
        elif due is not None and (not listening or due <= self._horizon):
            sleeper = heapq.heappop(self._deadlines)[2]
            self.remove_alarm(sleeper)
            sleeper.expire()
        else:
            self.save_state()
            if listening and (self._stale or due is not None) and not self._execution.main.finished:
                self._start_reading()
            else:
                self._set_timer(first)
            return False
        return True

    def _first_deadline(self) -> units.Micros | None:
        while self._deadlines:
            until, _, sleeper = self._deadlines[0]
            if sleeper.key in self._sleepers and sleeper.until == until:
                return until
            heapq.heappop(self._deadlines)
        return None

    def _set_timer(self, due: units.Micros | None) -> None:
        if due is not None and due != self._timer_due:
            self.close()
            self._timer_due = due
            delay = min(3600, (due - self._execution.host.now()) / 1e6)
            self._timer = self._execution.call_later(delay, self._on_timer)

    def _on_timer(self) -> None:
        self._timer_due = None
        self._execution.advance()

    def _hand_over(self, message: Message) -> None:
        # A read is cut at a page, so what was sent after this may still be unread.
        self._horizon = min(self._horizon, message.at)
        if message.topic in self._left:
            return
        if self.state and message.topic in self.state.handlers:
            if not self.newer_build:
                self.state.apply(message)
            elif not self.state.apply_if_lossless(message):
                self.defer(message)
            return
        if message.topic.startswith("signal:") and message.topic not in self._asked:
            self.defer(message)
            return
        waits = self._listeners.get(message.topic, {})
        wait = waits.get(message.key) if message.key else next(iter(waits.values()), None)
        if wait is None:
            # It stays in the inbox, and no later one may overtake it.
            self._passed_over.add(message.topic)
        elif message.key or message.topic not in self._passed_over:
            wait.take(message)
            self._stale = self._stale or message.topic in self._listeners

    def defer(self, message: Message) -> None:
        """Leaves a signal in the inbox, and hands the run to another build at the next step boundary."""
        self.save_state()
        self._left.update([message.topic], self.state.handlers if self.state else ())
        reason = f'The signal "{message.topic.partition(":")[2]}" is left for another build'
        self._deferral = self._deferral or claims.Released("deferred", readable(reason))
        self._execution.stop(self._deferral)

    def _start_reading(self) -> None:
        self._messages.clear()
        self._stale = True
        # What was consumed must be gone from the inbox, and what was opened must be there for senders to find.
        if self._execution.caught_up():
            self._reading, self._stale = True, False
            self._execution.in_background(self._read())

    async def _read(self) -> None:
        wanted = Wanted({}, [], list(self._event_queries.values()))
        for topic, waits in self._listeners.items():
            kind, _, name = topic.partition(":")
            if kind == "child":
                wanted.children.append(name)
            elif kind != "event":
                wanted.inbox[topic] = len(waits)
        wanted.inbox.update(dict.fromkeys(self.state.handlers if self.state else (), INBOX_PAGE))
        for topic in self._left:
            wanted.inbox.pop(topic, None)
        self._horizon = self._execution.host.now()
        mail = await self._execution.host.read_inbox(wanted)
        self._messages.extend(mail.messages)
        self._passed_over.clear()
        self.newer_build, self._asked = mail.newer_build, wanted.inbox
        self._counter, self._reading = mail.counter, False
        self._stale = self._stale or mail.cut or len(mail.messages) >= INBOX_PAGE

    def ends_soon(self) -> bool:
        first, host = self._first_deadline(), self._execution.host
        return first is not None and first - host.now() <= host.linger * 1e6

    @property
    def unread(self) -> bool:
        return not self._deferral and (self._reading or (self._stale and bool(self._listeners or self.state)))

    def park(self) -> claims.Parked | claims.Released:
        if self._deferral:
            return self._deferral
        shown = [sleeper.describe() + _deadline(sleeper) for sleeper in itertools.islice(self._sleepers.values(), 3)]
        others = f", and {len(self._sleepers) - 3:,} more" if len(self._sleepers) > 3 else ""
        topics = [*self._listeners, *(self.state.handlers if self.state else ())]
        reason = readable(f"Waiting for {', and for '.join(shown)}{others}")
        return claims.Parked(reason, topics, self._counter, self._first_deadline())


def _deadline(sleeper: Sleeper) -> str:
    return "" if sleeper.until is None else f" until {units.format_instant(sleeper.until)}"
