"""The daemon's part in a test: it claims ready runs, commits their writes, and moves the clock."""

from __future__ import annotations

import asyncio
import copy
import inspect
import random
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextvars import Context
from operator import attrgetter
from typing import TYPE_CHECKING, Any
from uuid import UUID

from perdure.engine.flow import Flow, defined_flows
from perdure.engine.lifespans import Lifespans
from perdure.engine.scope import current
from perdure.model import claims
from perdure.model.errors import NotFound, did_you_mean
from perdure.model.runs import Status
from perdure.testing.clock import Clock
from perdure.testing.host import MemoryHost
from perdure.testing.memory_store import MemoryStore
from perdure.testing.schedules import Schedules
from perdure.testing.stored_run import StoredRun

if TYPE_CHECKING:
    from perdure.engine.flow import FlowCall
    from perdure.engine.steps.attempt import Attempt
    from perdure.engine.steps.step import Step
    from perdure.model.effects import Effect, NewRun
    from perdure.model.entries import Entry
    from perdure.model.units import Micros

Fake = Callable[..., Any]
# Asked just before and just after each write is committed.
CrashPlan = Callable[[StoredRun, "Entry | claims.Ending | None", Sequence["Effect"], bool], bool]

_TURNS = 10


class MemoryDaemon:
    def __init__(self, now: Micros, seed: int) -> None:
        self._start, self._seed = now, seed
        self._random = random.Random(seed)
        self._fakes: dict[object, Fake] = {}  # by a step's function or name, or a flow's name and version
        self._hosts: dict[StoredRun, MemoryHost] = {}
        self._crashed: list[MemoryHost] = []
        self._waiters: list[asyncio.Future[None]] = []
        self.lifespans = Lifespans()
        self.documents: dict[Flow[..., Any], bytes] = {}  # each with its checked document
        self.clock = Clock(now)
        self.store = MemoryStore(self.clock, self._tell_owner, self.new_id, self.find_flow)
        self.schedules = Schedules(self)
        self.crash_plan: CrashPlan | None = None
        self.attempts: Counter[tuple[str, str, int]] = Counter()  # bodies begun, by run, key and attempt

    def afresh(self) -> MemoryDaemon:
        """A daemon as this one began, with its replacements and connections."""
        daemon = MemoryDaemon(self._start, self._seed)
        daemon._fakes, daemon.documents = dict(self._fakes), dict(self.documents)
        daemon.lifespans = self.lifespans
        daemon.store.connections.update(self.store.connections)
        return daemon

    def close(self) -> None:
        while self._hosts:
            self._hosts.popitem()[1].die()

    # Code

    def replace_step(self, step: Step[..., Any] | str, fake: Fake) -> None:
        self._fakes[step if isinstance(step, str) else _unbound(step)] = fake

    def replace_flow(self, flow: Flow[..., Any], fake: Fake) -> None:
        self._fakes[flow.name, flow.version] = fake
        for run in self.store.runs.values():
            if run.diverged and run.flow.name == flow.name:
                self.store.unpause(run)

    def find_flow(self, name: str, version: int | None) -> Flow[..., Any]:
        """The highest version; of two that are alike, the one defined last."""
        for known in (self.documents, defined_flows):
            if found := [flow for flow in known if flow.name == name and version in (None, flow.version)]:
                return sorted(found, key=attrgetter("version"))[-1]
        wanted = f'"{name}"' if version is None else f'"{name}" of version {version}'
        advice = did_you_mean(name, {flow.name for flow in (*self.documents, *defined_flows)} - {name})
        raise NotFound(f"There is no flow {wanted}.{advice or ' Import it, or load its document, first.'}")

    def code_of(self, flow: Flow[..., Any]) -> Flow[..., Any]:
        fake = self._fakes.get((flow.name, flow.version), flow)
        if isinstance(fake, Flow):
            return fake

        async def function(**arguments: Any) -> Any:
            # As a caller would pass them, so that the stand-in need not use the flow's own names.
            bound = inspect.signature(flow.function).bind(**arguments)
            return await _call(fake, bound.args, bound.kwargs)

        stand_in = copy.copy(flow)
        stand_in.function = function
        return stand_in

    def body_of(self, step: Step[..., Any]) -> Callable[..., Any]:
        if (fake := self._fakes.get(step.name) or self._fakes.get(_unbound(step))) is None:
            return step.function

        # On the loop even if it is a plain def: threads would finish in no fixed order.
        async def body(*args: Any, **kwargs: Any) -> Any:
            return await _call(fake, args[step.transactional :], kwargs)

        return body

    # Control

    def new_id(self) -> str:
        return str(UUID(int=self._random.getrandbits(128), version=4))

    def start(self, call: FlowCall[Any], options: dict[str, Any]) -> StoredRun:
        return self.store.start(call.flow, self.new_run(call, options))

    def new_run(self, call: FlowCall[Any], options: dict[str, Any]) -> NewRun:
        return call.new_run(**options | {"id": self.new_id(), "seed": self.new_id()})

    def pause(self, run: StoredRun) -> None:
        host = self._hosts.get(run)
        self.store.pause(run, is_held=bool(host) or any(crashed.run is run for crashed in self._crashed))
        if host and not host.execution.stopping:
            host.execution.stop(claims.Released("released"))

    # What hosts call

    def stir(self) -> None:
        """Wakes `settle`, since something may have changed."""
        while self._waiters:
            if not (waiter := self._waiters.pop()).done():
                waiter.set_result(None)

    def note_attempt(self, run: StoredRun, attempt: Attempt) -> None:
        self.attempts[run.part.id, attempt.key, attempt.number] += 1

    def release(self, host: MemoryHost, ending: claims.Ending) -> None:
        self._hosts.pop(host.run).die()
        self.store.end_claim(host.run, ending, host.execution.callees)

    def crashes(
        self, host: MemoryHost, what: Entry | claims.Ending | None, effects: Sequence[Effect], *, committed: bool
    ) -> bool:
        if not (self.crash_plan and self.crash_plan(host.run, what, effects, committed)):
            return False
        self._hosts.pop(host.run).die()
        self._crashed.append(host)
        return True

    def _tell_owner(self, run: StoredRun) -> None:
        if run.status.finished and run in self._hosts:
            self._hosts.pop(run).die()
        elif host := self._hosts.get(run):
            host.execution.mark_stale()
            host.execution.advance_soon()

    # Going on

    async def settle(self) -> None:
        """Runs everything until only the clock, or the test, can make more happen.

        The clock does not move meanwhile, unless steps take so long that a timer would really have come due.
        """
        if current.get() is not None:
            self.stir()
            return  # a step is calling, so whoever runs that step is settling
        context = await self.lifespans.enter()
        moved = time.monotonic()
        while True:
            due = self.clock.next_due
            patience = None if due is None else (due - self.clock.now) / 1e6 - (time.monotonic() - moved)
            if self._work(context):
                await asyncio.sleep(0)
                # What is due now waits for the work at hand, unless that work never ends.
                if patience is None or patience > -1 or due != self.clock.next_due:
                    continue
            elif not self._crashed and not any(host.busy for host in self._hosts.values()):
                if due != self.clock.now:
                    return
            elif await self._stirred(patience) or due != self.clock.next_due:
                continue
            self.clock.fire_next()
            moved = time.monotonic()

    async def skip(self, limit: Micros | None, until: Callable[[], bool] = lambda: False) -> None:
        """Moves the clock from timer to timer: as far as `limit`, or until none is left, or until a condition holds."""
        self.schedules.expect(endless=limit is None)
        await self.settle()
        while not until():
            due = self.clock.next_due
            if due is None or (limit is not None and due > limit):
                self.clock.now = max(self.clock.now, limit or 0)
                return
            self.clock.fire_next()
            await self.settle()

    def _work(self, context: Context) -> bool:
        for host in [host for host in self._crashed if not host.busy]:
            self._crashed.remove(host)
            if not host.run.status.finished:
                self.store.end_claim(host.run, claims.Released("lease_expired"), {})
        claimed = False
        while run := self.store.ready.take(self._hosts):
            run.status, run.reason, run.epoch = Status.RUNNING, None, run.epoch + 1
            host = self._hosts[run] = context.run(MemoryHost, self, run)
            host.execution.advance()
            claimed = True
        return claimed or sum(host.flush() for host in list(self._hosts.values())) > 0

    async def _stirred(self, seconds: float | None) -> bool:
        waiter = asyncio.get_running_loop().create_future()
        self._waiters.append(waiter)
        # A step that needs only a few turns of the loop gets them, however short the time.
        for _ in range(_TURNS):
            await asyncio.sleep(0)
            if waiter.done():
                return True
        await asyncio.wait([waiter], timeout=seconds)
        return waiter.done()


def _unbound(step: Step[..., Any]) -> object:
    return getattr(step.function, "__func__", step.function)


async def _call(fake: Fake, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    value = fake(*args, **kwargs)
    return await value if inspect.isawaitable(value) else value
