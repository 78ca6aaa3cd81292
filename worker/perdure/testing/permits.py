"""The limits that steps share, in the simulator. The rules are those of `perdure.take_permit` and its neighbours."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from perdure.model import units
from perdure.model.permits import (
    TURN_LASTS,
    HeldBack,
    LeaveQueue,
    PermitAnswer,
    PermitRequest,
    ReturnPermit,
    TakePermit,
    format_rate,
    permit_topic,
)
from perdure.model.runs import Status

if TYPE_CHECKING:
    from perdure.testing.clock import Clock, Timer
    from perdure.testing.stored_run import StoredRun


@dataclass
class _Waiter:
    part: str  # the run of its chain that waits
    step: str
    since: units.Micros
    turn_until: units.Micros | None = None


@dataclass
class _Limit:
    terms: TakePermit
    paused_until: units.Micros = 0
    permits: set[tuple[StoredRun, int]] = field(default_factory=set)
    uses: deque[units.Micros] = field(default_factory=deque)
    waiters: dict[StoredRun, _Waiter] = field(default_factory=dict)  # in the order of their coming
    timer: Timer | None = None


class Permits:
    def __init__(self, clock: Clock, post: Callable[[StoredRun, str, bytes], object]) -> None:
        self._clock = clock
        self._post = post
        self._limits: dict[str, _Limit] = {}

    def serve(self, run: StoredRun, request: PermitRequest) -> PermitAnswer:
        if isinstance(request, TakePermit):
            return self._take(run, request)
        limit = self._limits[request.name]
        match request:
            case ReturnPermit():
                limit.permits.discard((run, request.number))
                limit.paused_until = max(limit.paused_until, self._clock.now + units.micros(request.pause))
            case LeaveQueue():
                limit.waiters.pop(run, None)
                _drop_calls(run, request.name)
        self._call_waiters(limit)
        return PermitAnswer()

    def _take(self, run: StoredRun, request: TakePermit) -> PermitAnswer:
        limit = self._limits.setdefault(request.name, _Limit(request))
        limit.terms = request
        _drop_calls(run, request.name)
        waiter = limit.waiters.setdefault(run, _Waiter(run.part.id, request.step, self._clock.now))
        waiter.part, waiter.step, waiter.turn_until = run.part.id, request.step, None
        self._call_waiters(limit, run)
        if waiter.turn_until is None:
            return PermitAnswer()
        del limit.waiters[run]
        if request.concurrency:
            limit.permits.add((run, request.number))
        if request.rate:
            limit.uses.append(self._clock.now)
        self._call_waiters(limit)  # for its timer
        return PermitAnswer(granted=True)

    def claim_ended(self, run: StoredRun) -> None:
        for limit in self._limits.values():
            if held := {permit for permit in limit.permits if permit[0] is run}:
                limit.permits -= held
                self._call_waiters(limit)

    def _call_waiters(self, limit: _Limit, asking: StoredRun | None = None) -> None:
        now, terms = self._clock.now, limit.terms
        limit.waiters = {
            run: w for run, w in limit.waiters.items() if w.part == run.part.id and not run.status.finished
        }
        room, moments = self._room(limit), [limit.paused_until]
        for run, waiter in limit.waiters.items():
            if waiter.turn_until is None and room > 0:
                comes = run.status is not Status.PAUSED
                waiter.turn_until, room = now + comes * units.micros(TURN_LASTS), room - comes
                if run is not asking:
                    self._post(run, permit_topic(terms.name), b"")
            moments.append(waiter.turn_until or 0)
        if terms.rate and limit.uses:
            moments.append(limit.uses[0] + units.micros(terms.rate[1]))
        if limit.timer:
            limit.timer.cancel()
        due = min((moment for moment in moments if moment > now), default=None)
        if due and any(waiter.turn_until is None for waiter in limit.waiters.values()):
            limit.timer = self._clock.call_at(due, lambda: self._call_waiters(limit))

    def _room(self, limit: _Limit) -> int:
        now, terms, rooms = self._clock.now, limit.terms, []
        if terms.concurrency:
            rooms.append(terms.concurrency - len(limit.permits))
        if terms.rate:
            while limit.uses and limit.uses[0] + units.micros(terms.rate[1]) <= now:
                limit.uses.popleft()
            rooms.append(terms.rate[0] - len(limit.uses))
        kept = sum((waiter.turn_until or 0) > now for waiter in limit.waiters.values())
        return 0 if limit.paused_until > now else min(rooms) - kept

    def held_back(self, run: StoredRun) -> list[HeldBack]:
        found = []
        for name, limit in self._limits.items():
            if (waiter := limit.waiters.get(run)) and not run.status.finished:
                before = list(limit.waiters.values())[: list(limit.waiters).index(run)]
                paused = limit.paused_until > self._clock.now
                found.append(
                    HeldBack(
                        limit=name,
                        step=waiter.step,
                        since=units.to_datetime(waiter.since),
                        ahead=sum(other.turn_until is None for other in before),
                        rate=format_rate(limit.terms.rate),
                        concurrency=limit.terms.concurrency,
                        paused_until=units.to_datetime(limit.paused_until) if paused else None,
                    )
                )
        return found


def _drop_calls(run: StoredRun, name: str) -> None:
    for message in [message for message in run.inbox.values() if message.topic == permit_topic(name)]:
        del run.inbox[message.id]
