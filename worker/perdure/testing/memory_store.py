"""What Postgres keeps for a worker, kept in memory. The rules are those of the SQL functions."""

from __future__ import annotations

import asyncio
import itertools
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, assert_never

from msgspec import to_builtins
from msgspec.structs import replace

from perdure.model import claims, codec, effects, failures, units
from perdure.model.connections import ConnectionRequest, needs_no_person
from perdure.model.errors import ErrorInfo, Refused
from perdure.model.inbox import INBOX_PAGE, InboxPage, Message, Wanted, child_topic, event_topic
from perdure.model.jsonio import jsonable
from perdure.model.limits import MAX_TAGS
from perdure.model.output import Publish, Reset, SaveProgress
from perdure.model.pointers import Pointer, digest, is_pointer
from perdure.model.runs import Status
from perdure.testing.cancelling import Cancels
from perdure.testing.events import FirstEvent
from perdure.testing.exclusive import Keys
from perdure.testing.limits import Breakers, Queue
from perdure.testing.messages import Messages
from perdure.testing.permits import Permits
from perdure.testing.stored_run import StoredRun

if TYPE_CHECKING:
    from perdure.client.replay_plan import Plan
    from perdure.engine.flow import Flow
    from perdure.model.idempotency import Receipt
    from perdure.model.units import Micros
    from perdure.testing.clock import Clock

Flows = dict[tuple[str, int], "Flow[..., Any]"]


class MemoryStore:
    def __init__(
        self,
        clock: Clock,
        tell_owner: Callable[[StoredRun], None],
        new_id: Callable[[], str],
        find_flow: Callable[[str, int | None], Flow[..., Any]],
    ) -> None:
        self._clock = clock
        self._tell_owner = tell_owner  # called when a held run gets a message or is cancelled
        self._message_ids = itertools.count(1)
        self._events: list[Message] = []
        self._objects: dict[bytes, bytes] = {}
        self.runs: dict[str, StoredRun] = {}
        self._by_key: dict[str, StoredRun] = {}
        self._continuations: dict[str, StoredRun] = {}
        self.messages = Messages(self)
        self._new_id, self._find_flow = new_id, find_flow
        self.keys = Keys(self, clock, new_id)
        self._cancels = Cancels(self, clock, tell_owner)
        self.ready = Queue(clock)
        self.breakers = Breakers(clock)
        self.permits = Permits(clock, self.post)
        self.replayed_at: list[Micros] = []
        self.receipts: dict[str, Receipt] = {}
        self.receipt_locks: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self.child_plans: dict[str, Plan] = {}  # by the child that stopped
        self.connections: dict[str, str] = {}  # each with its token

    # Runs

    def find(self, name: str) -> StoredRun | None:
        """The run with this id, which may be a continuation's, or else with this key."""
        return self.runs.get(name) or self._continuations.get(name) or self._by_key.get(name)

    def start(self, flow: Flow[..., Any], new: effects.NewRun) -> StoredRun:
        """A key that is taken gives the run that has it."""
        if new.key is not None and (taken := self._by_key.get(new.key)):
            if taken.first_flow != flow.name:
                raise Refused(
                    f'The key "{new.key}" belongs to run {taken.id} of flow {taken.first_flow}, '
                    f"so it cannot start {flow.name}."
                )
            return taken
        if stand_in := self.keys.stand_in(new):
            return stand_in
        self.breakers.refuse_if_tripped(flow.name)
        return self.make(flow, new)

    def make(self, flow: Flow[..., Any], new: effects.NewRun, lineage: frozenset[str] = frozenset()) -> StoredRun:
        """Makes a run that has no parent."""
        run = self._create(flow, new)
        run.lineage = lineage
        if new.key is not None:
            self._by_key[new.key] = run
        self._begin(run, new.overlap, chain=None)
        return run

    def _create(self, flow: Flow[..., Any], new: effects.NewRun) -> StoredRun:
        flow.check()
        run = self.runs[new.id] = StoredRun(new.id, flow.name, flow, new, FirstEvent(next(self._message_ids)))
        run.created_at = self._clock.now
        return run

    def _start_child(self, parent: StoredRun, flow: Flow[..., Any], effect: effects.StartChild) -> None:
        new, stopped = effect.run, self.runs.get(effect.resumes or "")
        if stopped and stopped.part.seed != new.seed:  # it had gone on with continue_as
            flow, new = stopped.flow, replace(stopped.part, id=new.id, exclusive=stopped.last_key)
        if stopped and not stopped.leader:
            new = replace(new, key=None, delay=None)  # the child that stopped has the key, and has waited
        run = self._create(flow, new)
        run.tags = list(parent.tags)
        if stopped and (plan := self.child_plans.get(stopped.id)) and not self.rival_for(plan):
            self.go_on_from(stopped, run, plan)
        run.parent, run.detached, run.lineage = parent, effect.detached, parent.lineage | {parent.flow.name}
        run.priority, run.replay_depth = parent.priority, parent.replay_depth
        parent.children.append(run)
        if new.key is None or (taken := self._by_key.setdefault(new.key, run)) is run:
            self._begin(run, new.overlap, chain=None)
        elif taken.first_flow != flow.name:
            whose = f"run {taken.id} of flow {taken.first_flow}"
            self.fail(run, "REFUSED", f'The key "{new.key}" belongs to {whose}, so it cannot start {flow.name}.')
        elif run.descends_from(taken):
            self.fail(run, "DEADLOCK", f'The key "{new.key}" belongs to its ancestor, run {taken.id}.')
        else:
            run.leader, run.part = taken, replace(new, exclusive=None)
            self._begin(run, None, chain=None)
            self.follow(run, taken)

    def follow(self, run: StoredRun, leader: StoredRun) -> None:
        """As `perdure.follow`: the run never executes, and ends as its leader does."""
        run.leader, run.reason = leader, f"Waiting for the outcome of run {leader.id}"
        if leader.outcome is None:
            leader.followers.append(run)
        elif not run.status.finished:
            self.end(run, leader.status, leader.outcome.value, leader.reason)

    def rival_for(self, plan: Plan) -> StoredRun | None:
        """An unfinished run that has a child which the plan would take over."""
        parents = [child.parent for id in plan.spawned if not (child := self.runs[id]).status.finished]
        return next((parent for parent in parents if parent and not parent.status.finished), None)

    def go_on_from(self, old: StoredRun, new: StoredRun, plan: Plan) -> None:
        """Gives a replay the results, state, events, signals and spawned children of the run that it replays."""
        new.log = list(plan.entries) if new.flow.version == old.flow.version else plan.loose_entries()
        new.state, new.first_event, new.tags = old.state, old.first_event, list(old.tags)
        new.children = [child for id in plan.spawned if not (child := self.runs[id]).status.finished]
        for child in new.children:
            child.parent = new
        self.messages.pass_on(old, new)
        unread = [message for message in old.inbox.values() if not message.ask and message.topic != "operator"]
        for message in (*plan.signals, *unread):
            message_id = next(self._message_ids)
            new.inbox[message_id] = replace(message, id=message_id)

    def _begin(self, run: StoredRun, overlap: str | None, chain: str | None) -> None:
        """Applies a new part's options. One that cannot be refused is paused while its flow's breaker has tripped."""
        new, now = run.part, self._clock.now
        run.priority = run.priority if new.priority is None else new.priority
        run.tags = [*dict.fromkeys((*run.tags, *new.tags))][-MAX_TAGS:]
        run.not_before = now + units.micros(new.delay) if new.delay else None
        if new.deadline:
            self._cancels.set_deadline(run, now + units.micros(new.deadline))
        if new.exclusive and new.exclusive != run.exclusive_key:
            self.keys.leave(run)
            run.last_key = new.exclusive
            self.keys.join(run, new.exclusive, overlap)
        if run.status.finished or run.leader:
            return
        if run.flow.name in run.lineage:
            self.breakers.count_start(run.flow.spec, chain)
        if run.pause_requested:
            self._pause(run)
        elif reason := self.breakers.safety_pause(run.flow.name):
            self._pause(run, "safety", reason)
        else:
            self.schedule(run)

    def put_off(self, run: StoredRun, until: Micros) -> None:
        if until > self._clock.now:
            run.not_before = max(until, run.not_before or 0)
            self.schedule(run)

    def schedule(self, run: StoredRun) -> None:
        if run.status is Status.PAUSED:
            return
        self._stop_waiting(run)
        if run.not_before is None:
            self.make_ready(run)
        else:
            run.alarm = self._clock.call_at(run.not_before, lambda: self.make_ready(run))

    def make_ready(self, run: StoredRun) -> None:
        self._stop_waiting(run)
        run.not_before = None
        if not (run.behind or run.leader):
            self.ready.add(run)

    def _stop_waiting(self, run: StoredRun) -> None:
        self.ready.remove(run)
        run.topics, run.held_back_by = [], None
        if run.alarm:
            run.alarm.cancel()

    def apply(self, run: StoredRun, effect: effects.Effect, flows: Flows) -> None:
        match effect:
            case Publish() | Reset() | SaveProgress():
                run.output.apply(run.part.id, effect, self._clock.now)
            case effects.AddTag():
                run.tags += [effect.tag] * (effect.tag not in run.tags)
            case effects.Spend():
                run.spent += effect.amount
                self.breakers.count_spend(run.flow.spec, effect.amount)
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
                self._start_child(run, flows[effect.run.flow, effect.run.version], effect)
            case effects.CancelChild():
                self.cancel(self.runs[effect.id], "Cancelled by its parent")
            case effects.Answer() | effects.SendSignal() | effects.Emit():
                self.messages.apply(run, effect)
            case effects.BackOff() | effects.EndBackOff():
                pass  # the simulator reads back-offs from the log
            case effects.SetCleanup():
                self._cancels.set_cleanup(run, effect)
            case _:
                assert_never(effect)

    def end_claim(self, run: StoredRun, ending: claims.Ending, flows: Flows) -> None:
        self.ready.free_permit(run)
        match ending:
            case claims.Completed():
                self.end(run, Status.COMPLETED, ending.output)
            case claims.Failed():
                self.end(run, Status.FAILED, ending.error)
            case claims.Continued():
                self._continue(run, flows[ending.run.flow, ending.run.version], ending)
            case claims.Cancelled():
                self._cancels.finish(run, ending)
            case claims.Halted(by="safety"):
                self.breakers.trip(run.flow.name, ending.reason)
                cure = f"Let it go on with: perdure clear {run.flow.name}"
                self._pause(run, ending.by, f"Paused (safety): {ending.reason}. {cure}")
            case claims.Halted():
                self._pause(run, ending.by, ending.reason)
            case claims.Diverged():
                self._pause(run, "operator" if run.pause_requested else "diverged", ending.reason)
            case claims.Parked() | claims.Released() if run.pause_requested:
                self._pause(run)
            case claims.Parked() if self._cancels.is_untold(run):
                self._cancels.wake_untold(run)
            case claims.Parked():
                run.status, run.reason, run.topics = Status.WAITING, ending.reason, ending.topics
                if ending.topics and ending.mail != run.mail:
                    self.make_ready(run)
                elif ending.until is not None:
                    run.alarm = self._clock.call_at(ending.until, lambda: self.make_ready(run))
            case claims.Released():
                self.make_ready(run)
            case _:
                assert_never(ending)

    def pause(self, run: StoredRun, *, is_held: bool) -> None:
        """One that is executing is only asked to pause."""
        if is_held:
            run.pause_requested = True
        else:
            self._pause(run)

    def _pause(self, run: StoredRun, by: str = "operator", reason: str = "Paused by user") -> None:
        self._stop_waiting(run)
        run.status, run.reason, run.paused_by, run.pause_requested = Status.PAUSED, reason, by, False

    def unpause(self, run: StoredRun) -> None:
        run.step_budgets += run.paused_by == "safety" and run.epoch > 0
        run.status, run.reason, run.paused_by = Status.RUNNING if run.epoch else Status.PENDING, None, None
        self.schedule(run)

    def clear(self, flow: str) -> int:
        self.breakers.reset(flow)
        held = [run for run in self.runs.values() if run.flow.name == flow and run.paused_by == "safety"]
        for run in held:
            self.unpause(run)
        return len(held)

    def cancel(self, run: StoredRun, reason: str, *, force: bool = False) -> None:
        self._cancels.cancel(run, reason, force=force)

    def fail(self, run: StoredRun, code: str, message: str) -> None:
        self.end(run, Status.FAILED, failures.encode_error(ErrorInfo(code, message)))

    def end(self, run: StoredRun, status: Status, value: bytes, reason: str | None = None) -> None:
        run.status, run.reason, run.paused_by, run.pause_requested = status, reason, None, False
        run.outcome = Message(child_topic(run.id), self._clock.now, value, failed=status is not Status.COMPLETED)
        self._cancels.forget(run)
        self._drop_dependents(run)
        self.keys.leave(run)
        for follower in run.followers:
            if not follower.status.finished:
                self.follow(follower, run)
        if run.parent:
            self._deliver(run.parent, run.outcome.topic)
        if status is Status.FAILED and run.flow.spec.on_failure and not (run.handles_failure or run.leader):
            self._start_on_failure(run, run.flow.spec.on_failure, failures.decode_error(value))

    def _start_on_failure(self, failed: StoredRun, name: str, error: ErrorInfo) -> None:
        # In Postgres the run would be made all the same, and would wait for a worker or fail. Here the test is told.
        flow = failed.flow.on_failure or self._find_flow(name, None)
        call = flow(run_id=failed.id, error=to_builtins(error))
        new = call.new_run(id=self._new_id(), seed=self._new_id(), priority=failed.priority, tags=tuple(failed.tags))
        self.make(flow, replace(new, overlap="wait"), failed.lineage | {failed.flow.name}).handles_failure = True

    def _continue(self, run: StoredRun, flow: Flow[..., Any], ending: claims.Continued) -> None:
        flow.check()
        self._drop_dependents(run)
        run.state = run.state if flow.name == run.flow.name else None
        run.earlier_logs.append(run.log)
        self._continuations[ending.run.id] = run
        run.lineage |= {run.flow.name}
        run.flow, run.part, run.log, run.first_event = flow, ending.run, [], run.first_event.after(ending.events)
        run.status, run.epoch, run.elapsed, run.step_budgets = Status.PENDING, 0, 0, 1
        run.cleanup = None
        self._begin(run, "wait", chain=run.id)
        if run.cancelling:
            self._cancels.end(run, run.cancel_reason)

    def _drop_dependents(self, run: StoredRun) -> None:
        self._stop_waiting(run)
        run.waits.clear()
        for child in run.children:
            if child.parent is run and not child.detached:
                self.cancel(child, "Cancelled by its parent")

    # The inbox

    def post(self, run: StoredRun, topic: str, value: bytes, ask: str = "") -> None:
        message = Message(topic, self._clock.now, value, next(self._message_ids), ask=ask)
        run.inbox[message.id] = message
        self._deliver(run, topic)

    def emit(self, name: str, value: bytes) -> None:
        event = Message(event_topic(name), self._clock.now, value, next(self._message_ids))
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

    def read_inbox(self, run: StoredRun, wanted: Wanted) -> InboxPage:
        room, messages = dict(wanted.inbox), list[Message]()
        for message in run.inbox.values():
            if room.get(message.topic) and len(messages) < INBOX_PAGE:
                room[message.topic] -= 1
                messages.append(message)
        messages += [outcome for child in wanted.children if (outcome := self.runs[child].outcome)]
        for query in wanted.events:
            first = bisect_left(self._events, run.first_event.of(query), key=lambda event: event.id)
            for event in self._events[first:]:
                if event.topic == event_topic(query.name) and event.id not in query.seen:
                    payload = jsonable(codec.decode(event.value))
                    if _contains(payload if isinstance(payload, dict) else {}, query.match):
                        messages.append(replace(event, key=query.key))
                        break
        return InboxPage(run.mail, sorted(messages, key=lambda message: (message.at, message.id)))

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
