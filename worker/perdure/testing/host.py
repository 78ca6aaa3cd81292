"""The engine's Host in a test: one claim, on tables in memory and a clock that is moved."""

from __future__ import annotations

import asyncio
import inspect
import threading
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any
from uuid import UUID

from perdure.engine.execution import Execution
from perdure.engine.scope import current
from perdure.engine.steps.attempt import Attempt
from perdure.model import claims, failures
from perdure.model.connections import Token
from perdure.model.errors import ErrorInfo, StepError

if TYPE_CHECKING:
    from perdure.engine.steps.step import Step
    from perdure.model.effects import Effect
    from perdure.model.entries import Entry
    from perdure.model.flows import FlowSpec
    from perdure.model.idempotency import Receipt
    from perdure.model.inbox import InboxPage, Wanted
    from perdure.model.permits import PermitAnswer, PermitRequest
    from perdure.model.units import Micros
    from perdure.testing.clock import Timer
    from perdure.testing.memory_daemon import MemoryDaemon
    from perdure.testing.stored_run import StoredRun


class _Execution(Execution):
    host: MemoryHost

    def advance(self) -> None:
        super().advance()
        self.host.daemon.stir()

    def call_later(self, seconds: float, callback: Callable[[], None]) -> Timer:
        return self.host.daemon.clock.call_later(seconds, callback)


class _NoConnection:
    def __getattr__(self, name: str) -> Any:
        raise StepError(
            "A @transaction has no database in the simulator. Give it a stand-in with simulator.replace.",
            retryable=False,
        )


class MemoryHost:
    # Every wait parks, so that every test of a wait is also a test of replay.
    linger = 0.0
    data_environment = None

    def __init__(self, daemon: MemoryDaemon, run: StoredRun) -> None:
        self.daemon = daemon
        self.run = run
        self.over = False
        self._loop = asyncio.get_running_loop()
        self._lock = threading.RLock()
        self._queued: deque[tuple[Entry | None, Sequence[Effect]]] = deque()
        self._written = self._committed = 0
        self._ending: claims.Ending | None = None
        self._watches: dict[str, Timer] = {}
        self._naps: dict[asyncio.Future[None], Attempt] = {}
        self._threads = 0  # that are in a step's body
        self._timeout: Timer | None = None
        self._working_since: Micros | None = None

        flow, new = daemon.code_of(run.flow), run.part
        assignment = claims.Assignment(
            new.id, new.flow, new.version, run.epoch, UUID(new.seed).bytes, new.input,
            tags=run.tags, step_budgets=run.step_budgets, state=run.state, mail=run.mail,
            reason=claims.LAST_RESORT,
        )  # fmt: skip
        self.execution = _Execution(flow, assignment, run.load_log(), self)

    # What the daemon calls

    @property
    def busy(self) -> bool:
        """Whether something will happen here without the clock being moved."""
        if self.over:
            return self._threads > 0
        asleep = {attempt for nap, attempt in self._naps.items() if not nap.done()}
        return self.execution.occupied or not asleep.issuperset(self.execution.steps.running)

    def flush(self) -> bool:
        """Commits what is queued, unless a crash comes between. False if there was nothing."""
        if self.over or not (self._queued or self._ending):
            return False
        while self._queued:
            entry, effects = self._queued.popleft()
            if self.daemon.crashes(self, entry, effects, committed=False):
                return True
            self.run.log += [entry] if entry else []
            for effect in effects:
                self.daemon.store.apply(self.run, effect, self.execution.callees)
            self._committed += 1
            if self.daemon.crashes(self, entry, effects, committed=True):
                return True
        if not self._ending:
            self.execution.committed(self._committed)
        elif not self.daemon.crashes(self, self._ending, (), committed=False):
            self.daemon.release(self, self._ending)
        return True

    def die(self) -> None:
        """As a process that is killed: what is not committed is lost."""
        with self._lock:
            self.over = True
        self.set_idle(True)
        self.daemon.store.permits.claim_ended(self.run)
        for timer in self._watches.values():
            timer.cancel()
        # Nothing can be cancelled on a loop that its test has closed.
        with suppress(RuntimeError):
            if not self.execution.closed:
                self.execution.close()

    async def nap(self, attempt: Attempt, seconds: float) -> None:
        if not attempt.marked:
            self.execution.steps.mark([attempt])
        nap = self._loop.create_future()
        self._naps[nap] = attempt
        timer = self.daemon.clock.call_later(seconds, lambda: None if nap.done() else nap.set_result(None))
        self.daemon.stir()
        try:
            await nap
        finally:
            timer.cancel()
            del self._naps[nap]

    # The log

    def now(self) -> Micros:
        return self.daemon.clock.now

    def write(self, entry: Entry | None, effects: Sequence[Effect] = (), *, urgent: bool = False) -> int:
        with self._lock:
            self._queued.append((entry, effects))
            self._written += 1
            if urgent:
                self.commit()
            return self._written

    def send(self) -> None:
        with suppress(RuntimeError):  # a thread may outlive the loop
            self._loop.call_soon_threadsafe(self.daemon.stir)

    def commit(self) -> None:
        if self._on_the_loop:
            self.daemon.stir()
        else:
            self.send()

    @property
    def _on_the_loop(self) -> bool:
        return asyncio._get_running_loop() is self._loop

    def end(self, ending: claims.Ending, *, clean: bool) -> None:
        self._ending = ending
        self.daemon.stir()

    def went_live(self, replayed: int) -> None:
        self.set_idle(False)

    def may_start(self) -> bool:
        return True

    def set_idle(self, idle: bool) -> None:
        limit = self.execution.flow.spec.timeout
        if idle and self._timeout and self._working_since is not None:
            self._timeout.cancel()
            self.run.elapsed += self.now() - self._working_since
            self._working_since = None
        elif not idle and limit and self._working_since is None:
            error = ErrorInfo("TIMEOUT", f"The run passed its timeout of {limit:g} s of executing time.")
            self._working_since = self.now()
            self._timeout = self.daemon.clock.call_later(
                limit - self.run.elapsed / 1e6, lambda: self._kill(claims.Failed(failures.encode_error(error)))
            )

    # Steps

    def watch(self, entry: Entry, seconds: float) -> None:
        if not self._on_the_loop:
            self._loop.call_soon_threadsafe(self._move_watch, self._watches.get(entry.key), entry, seconds)
            return
        self.unwatch(entry.key)
        if not self.over:
            ending = claims.Released("step_killed")
            self._watches[entry.key] = self.daemon.clock.call_later(seconds, lambda: self._kill(ending, entry))

    def _move_watch(self, timer: Timer | None, entry: Entry, seconds: float) -> None:
        """For a step's thread, unless the loop has changed that watch since."""
        if timer and self._watches.get(entry.key) is timer:
            self.watch(entry, seconds)

    def unwatch(self, key: str) -> None:
        if timer := self._watches.pop(key, None):
            timer.cancel()

    def _kill(self, ending: claims.Ending, last: Entry | None = None) -> None:
        if not self.execution.closed:
            self.execution.close()
            self.write(last)
            self.end(ending, clean=False)

    def has_subprocesses(self) -> bool:
        return False

    def body_of(self, step: Step[..., Any]) -> Callable[..., Any]:
        attempt = current.get()
        assert isinstance(attempt, Attempt)
        self.daemon.note_attempt(self.run, attempt)
        body = self.daemon.body_of(step)
        return body if inspect.iscoroutinefunction(body) else self._counted(body)

    def _counted(self, body: Callable[..., Any]) -> Callable[..., Any]:
        """A crash cannot stop a thread, so the next claim waits for it."""

        def call(*args: Any, **kwargs: Any) -> Any:
            with self._lock:
                if self.over:
                    raise asyncio.CancelledError
                self._threads += 1
            try:
                return body(*args, **kwargs)
            finally:
                with self._lock:
                    self._threads -= 1
                self.send()

        return call

    # Requests

    async def store(self, value: bytes) -> bytes:
        return self.daemon.store.put_value(value)

    async def fetch(self, pointer: bytes) -> bytes:
        return self.daemon.store.get_value(pointer)

    async def read_inbox(self, wanted: Wanted) -> InboxPage:
        return self.daemon.store.read_inbox(self.run, wanted)

    async def find_flow(self, name: str, version: int | None) -> FlowSpec:
        flow = self.daemon.find_flow(name, version)
        self.execution.add_callee(flow)
        return flow.spec

    async def saved_progress(self, step: str) -> bytes:
        return self.run.output.saved(self.run.part.id, step)

    async def permit(self, request: PermitRequest) -> PermitAnswer:
        return self.daemon.store.permits.serve(self.run, request)

    async def is_connected(self, connection: str) -> bool:
        return connection in self.daemon.store.connections

    async def token(self, connection: str, rejected: str | None) -> Token:
        token = self.daemon.store.connections.get(connection)
        return Token("missing") if token is None else Token("given", token)

    async def transact(self, receipt: Receipt, body: Callable[[Any], Awaitable[bytes]]) -> Receipt:
        store = self.daemon.store
        async with store.receipt_locks[receipt.key]:  # as Postgres waits for a transaction that has the key
            if receipt.key not in store.receipts:
                store.receipts[receipt.key] = receipt._replace(output=await body(_NoConnection()))
        return store.receipts[receipt.key]
