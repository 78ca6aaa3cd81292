"""What Postgres keeps for a worker, kept in memory. The rules are those of the SQL functions."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, assert_never

from msgspec.structs import replace

from perdure.model import claims, codec, effects, failures
from perdure.model.connections import ConnectionRequest, needs_no_person
from perdure.model.entries import Entry, decode_entries, encode_entry
from perdure.model.errors import ErrorInfo
from perdure.model.jsonio import jsonable
from perdure.model.mail import MAIL_PAGE, Letter, Mail, Wanted, child_topic, event_topic
from perdure.model.pointers import Pointer, digest, is_pointer
from perdure.model.runs import Status

if TYPE_CHECKING:
    from perdure.engine.flow import Flow
    from perdure.model.units import Micros
    from perdure.testing.clock import Clock, Timer

Flows = dict[tuple[str, int], "Flow[..., Any]"]


@dataclass(eq=False)
class StoredRun:
    """A run and those that continue it, which share its id here, as they share its address in Postgres."""

    id: str
    flow: Flow[..., Any]
    part: effects.NewRun  # the latest of them
    first_event: int  # it sees the events from this index on
    parent: StoredRun | None = None
    detached: bool = False

    status: Status = Status.PENDING
    reason: str | None = None
    diverged: bool = False
    epoch: int = 0
    elapsed: Micros = 0
    log: list[Entry] = field(default_factory=list)
    earlier_logs: list[list[Entry]] = field(default_factory=list)
    outcome: Letter | None = None

    state: bytes | None = None
    tags: list[str] = field(default_factory=list)
    spent: float = 0
    children: list[StoredRun] = field(default_factory=list)
    waits: dict[str, tuple[effects.OpenWait, Micros]] = field(default_factory=dict)  # with when each was opened
    inbox: dict[int, Letter] = field(default_factory=dict)
    mail: int = 0
    topics: list[str] = field(default_factory=list)  # those that wake it while it is parked
    alarm: Timer | None = None

    def load_log(self) -> list[Entry]:
        """Through its bytes, so that a claim gets no more than a worker would."""
        return decode_entries(len(self.log), b"".join(map(encode_entry, self.log)))


class Tables:
    def __init__(self, clock: Clock, tell_owner: Callable[[StoredRun], None]) -> None:
        self._clock = clock
        self._tell_owner = tell_owner  # of mail, or that the run was cancelled
        self._message_ids = itertools.count(1)
        self._events: list[Letter] = []
        self._objects: dict[bytes, bytes] = {}
        self.runs: dict[str, StoredRun] = {}
        self.ready: deque[StoredRun] = deque()
        self.receipts: dict[str, bytes] = {}
        self.connections: dict[str, str] = {}  # each with its token

    # Runs

    def create(
        self, flow: Flow[..., Any], new: effects.NewRun, parent: StoredRun | None = None, *, detached: bool = False
    ) -> StoredRun:
        flow.check()
        run = self.runs[new.id] = StoredRun(new.id, flow, new, len(self._events), parent, detached)
        if parent:
            parent.children.append(run)
        self.make_ready(run)
        return run

    def make_ready(self, run: StoredRun) -> None:
        self._stop_waiting(run)
        self.ready.append(run)

    def _stop_waiting(self, run: StoredRun) -> None:
        run.topics = []
        if run.alarm:
            run.alarm.cancel()

    def apply(self, run: StoredRun, effect: effects.Effect, flows: Flows) -> None:
        match effect:
            case effects.AddTag():
                run.tags += [effect.tag] * (effect.tag not in run.tags)
            case effects.Spend():
                run.spent += effect.amount
            case effects.Consume():
                for message in effect.messages:
                    run.inbox.pop(message, None)
            case effects.SaveState():
                run.state = effect.state
            case effects.OpenWait() if _connection_of(effect) in self.connections:
                self.post(run, effect.topic, b"")
            case effects.OpenWait() if (name := _connection_of(effect)) and _needs_no_person(effect):
                self.connect(name, f"simulated-token-of-{name}")
                self.post(run, effect.topic, b"")
            case effects.OpenWait():
                run.waits[effect.key] = effect, self._clock.now
            case effects.CloseWait():
                run.waits.pop(effect.key, None)
            case effects.StartChild():
                self.create(flows[effect.run.flow, effect.run.version], effect.run, run, detached=effect.detached)
            case effects.CancelChild():
                self.cancel(self.runs[effect.id], "Cancelled by its parent")
            case effects.DropReceipt():
                self.receipts.pop(effect.key, None)
            case _:
                assert_never(effect)

    def end_claim(self, run: StoredRun, ending: claims.Ending, flows: Flows) -> None:
        match ending:
            case claims.Completed():
                self._end(run, Status.COMPLETED, ending.output)
            case claims.Failed():
                self._end(run, Status.FAILED, ending.error)
            case claims.Continued():
                self._continue(run, flows[ending.run.flow, ending.run.version], ending.run)
            case claims.Parked():
                run.status, run.reason, run.topics = Status.WAITING, ending.reason, ending.topics
                if ending.topics and ending.mail != run.mail:
                    self.make_ready(run)
                elif ending.until is not None:
                    run.alarm = self._clock.call_at(ending.until, lambda: self.make_ready(run))
            case claims.Diverged() | claims.Halted():
                run.status, run.reason = Status.PAUSED, ending.reason
                run.diverged = isinstance(ending, claims.Diverged)
            case claims.Released():
                self.make_ready(run)
            case _:
                assert_never(ending)

    def cancel(self, run: StoredRun, reason: str) -> None:
        if not run.status.finished:
            self._end(run, Status.CANCELLED, failures.encode_error(ErrorInfo("CANCELLED", reason)))
            run.reason = reason
            self._tell_owner(run)

    def _end(self, run: StoredRun, status: Status, value: bytes) -> None:
        run.status, run.reason = status, None
        run.outcome = Letter(child_topic(run.id), self._clock.now, value, failed=status is not Status.COMPLETED)
        self._drop_dependents(run)
        if run.parent:
            self._deliver(run.parent, run.outcome.topic)

    def _continue(self, run: StoredRun, flow: Flow[..., Any], new: effects.NewRun) -> None:
        flow.check()
        self._drop_dependents(run)
        run.state = run.state if flow.name == run.flow.name else None
        run.earlier_logs.append(run.log)
        run.flow, run.part, run.log, run.first_event = flow, new, [], len(self._events)
        run.epoch = run.elapsed = 0
        self.make_ready(run)

    def _drop_dependents(self, run: StoredRun) -> None:
        self._stop_waiting(run)
        run.waits.clear()
        for child in run.children:
            if run.status is Status.CANCELLED or not child.detached:
                self.cancel(child, "Cancelled by its parent")

    # Mail

    def post(self, run: StoredRun, topic: str, value: bytes) -> None:
        letter = Letter(topic, self._clock.now, value, next(self._message_ids))
        run.inbox[letter.id] = letter
        self._deliver(run, topic)

    def emit(self, name: str, value: bytes) -> None:
        event = Letter(event_topic(name), self._clock.now, value, next(self._message_ids))
        self._events.append(event)
        for run in self.runs.values():
            if any(wait.topic == event.topic for wait, _ in run.waits.values()):
                self._deliver(run, event.topic)

    def connect(self, name: str, token: str) -> None:
        self.connections[name] = token
        for run in self.runs.values():
            for wait in [wait for wait, _ in run.waits.values() if _connection_of(wait) == name]:
                del run.waits[wait.key]
                self.post(run, wait.topic, b"")

    def _deliver(self, run: StoredRun, topic: str) -> None:
        run.mail += 1
        if topic in run.topics:
            self.make_ready(run)
        elif run.status is Status.RUNNING:
            self._tell_owner(run)

    def read_mail(self, run: StoredRun, wanted: Wanted) -> Mail:
        room, letters = dict(wanted.inbox), list[Letter]()
        for letter in run.inbox.values():
            if room.get(letter.topic) and len(letters) < MAIL_PAGE:
                room[letter.topic] -= 1
                letters.append(letter)
        letters += [outcome for child in wanted.children if (outcome := self.runs[child].outcome)]
        for query in wanted.events:
            for event in self._events[run.first_event :]:
                if event.topic == event_topic(query.name) and event.id not in query.seen:
                    payload = jsonable(codec.decode(event.value))
                    if _contains(payload if isinstance(payload, dict) else {}, query.match):
                        letters.append(replace(event, key=query.key))
                        break
        return Mail(run.mail, sorted(letters, key=lambda letter: (letter.at, letter.id)))

    # Large values

    def put_value(self, value: bytes) -> bytes:
        pointer = Pointer("memory", "value", len(value), digest(value)).encode()
        self._objects[pointer] = value
        return pointer

    def get_value(self, data: bytes) -> bytes:
        return self._objects[data] if is_pointer(data) else data


def _connection_of(wait: effects.OpenWait) -> str | None:
    return wait.schema["connection"] if wait.schema and wait.kind == "connection" else None


def _needs_no_person(wait: effects.OpenWait) -> bool:
    return needs_no_person(ConnectionRequest.of(wait.schema).oauth)


def _contains(whole: Any, part: Any) -> bool:
    """Postgres's `@>`."""
    if isinstance(part, dict):
        return isinstance(whole, dict) and all(key in whole and _contains(whole[key], part[key]) for key in part)
    if isinstance(part, list):
        return isinstance(whole, list) and all(any(_contains(item, each) for item in whole) for each in part)
    return bool(whole == part) and isinstance(whole, bool) == isinstance(part, bool)
