"""The engine's Host in an executor: it passes everything on to the daemon."""

from __future__ import annotations

import asyncio
import itertools
import os
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Sequence
from contextlib import asynccontextmanager, nullcontext
from contextvars import ContextVar
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NoReturn
from weakref import WeakKeyDictionary

import msgspec

from perdure.engine.execution import Execution
from perdure.engine.host import Postponed
from perdure.engine.run_logging import Transcript
from perdure.engine.scope import current
from perdure.engine.steps.attempt import Attempt
from perdure.executor import processes, protocol
from perdure.executor.protocol import Append, uptime
from perdure.model import claims, codec
from perdure.model.connections import Token
from perdure.model.effects import Answer, Effect, StartChild
from perdure.model.entries import COMPLETED, LINE, STARTED, STEP, Entry, Kind, decode_entries, encode_entry
from perdure.model.errors import Damaged, NotFound, Unavailable
from perdure.model.flows import FlowSpec
from perdure.model.idempotency import Receipt
from perdure.model.inbox import InboxPage, Wanted
from perdure.model.jsonio import to_jsonb
from perdure.model.limits import MAX_STEP_OUTPUT, SMALL_WRITE
from perdure.model.permits import PermitAnswer, PermitRequest
from perdure.model.units import Micros

if TYPE_CHECKING:
    from perdure.engine.flow import Flow
    from perdure.engine.steps.step import Step
    from perdure.executor.data_environment import ClaimEnvironment
    from perdure.executor.executor import Executor
    from perdure.executor.output import Pipes
    from perdure.executor.spawning import Spawned

# Writes that nothing waits for leave the process when there are this many, or SMALL_WRITE bytes of them, or after this
# long. The daemon cannot split what leaves together.
_BATCH, _LATEST = 256, 0.05
_permitted = ContextVar("perdure permit", default=False)
# The step after which each flow last returned in this process.
_last_steps: WeakKeyDictionary[Flow[..., Any], str] = WeakKeyDictionary()


class DaemonHost:
    linger = 1.0

    def __init__(self, executor: Executor, seat: int, flow: Flow[..., Any], begin: protocol.Begin) -> None:
        """`seat` is 0 unless the process is shared."""
        self._executor = executor
        self._seat = seat
        self._flow = flow
        self._run = begin.run
        self._graph = begin.document is not None
        self._progress = begin.progress
        self._loop = asyncio.get_running_loop()
        self._execution: Execution | None = None
        self._tell: Callable[[protocol.FromExecutor], None] = partial(executor.channel.send, seat)
        self._spawned: Spawned | None = None

        self._lock = threading.RLock()
        self._queued, self._queued_size = Append(), 0
        self._sequence = self._sent = self._asked = 0  # the last written, sent, and asked to be committed
        self._timer: asyncio.TimerHandle | None = None

        self._request_ids = itertools.count()
        self._requests: dict[int, asyncio.Future[protocol.Reply]] = {}
        # The steps that were in flight at a crash. Until they end, what goes on beside them counts as no progress.
        self._suspects: set[str] = set()
        self._raw_output: dict[str, Transcript] = {}  # by step

    def begin(self, log: bytes) -> None:
        try:
            entries = decode_entries(self._run.entries, log) if log or not self._run.entries else None
        except Damaged as error:
            self.end(claims.storage_trouble(error, self.now()), clean=True)
        else:
            self._execution = Execution(self._flow, self._run, self._read_log if entries is None else entries, self)
            self._execution.steps.expect_last(_last_steps.get(self._flow, ""))
            self._execution.advance()

    async def _read_log(self) -> AsyncIterator[list[Entry]]:
        count, piece = 0, b""
        while piece := await self._read_piece(from_start=not piece):
            entries = decode_entries(int.from_bytes(piece[:4]), piece[4:])
            count += len(entries)
            yield entries
        if count != self._run.entries:
            raise Damaged(f"The run's log has {count} entries, and its claim found {self._run.entries}.")

    async def _read_piece(self, *, from_start: bool) -> bytes:
        self.set_idle(True)  # loading a log is no part of the run's executing time
        try:
            return await self._ask(protocol.ReadLog(next(self._request_ids), from_start))
        finally:
            self.set_idle(False)

    def receive(self, message: protocol.ToExecutor) -> None:
        if self._tell is _discard or self._execution is None:
            return
        if type(message) is protocol.Progress:
            self._progress = message
            self._execution.committed(message.committed)
        elif type(message) is protocol.Wake:
            self._execution.wake()
        elif type(message) is protocol.Stop:
            self._execution.stop(claims.Released("released"))
        elif type(message) is protocol.Reply and (waiter := self._requests.get(message.request)) and not waiter.done():
            waiter.set_result(message)

    def now(self) -> Micros:
        return self._progress.clock + int(uptime() * 1e6)

    def may_start(self) -> bool:
        if uptime() < self._progress.deadline:
            return True
        # Any commit brings a new hold, and an advance. With nothing to commit, an empty write does.
        if self._sequence > self._progress.committed:
            self.commit()
        else:
            self.write(None, urgent=True)
        return False

    # The log

    def write(self, entry: Entry | None, effects: Sequence[Effect] = (), *, urgent: bool = False) -> int:
        if entry and entry.kind is STEP and entry.phase is not STARTED:
            pipes = (self._spawned.pipes if self._spawned else None) if self._seat else self._executor.descriptors
            if (pipes and pipes.has_output()) or self._raw_output:
                self._close_output(entry, pipes)
        with self._lock:
            self._sequence = sequence = self._sequence + 1
            queued = self._queued
            if entry:
                if self._suspects and entry.kind is STEP and entry.phase is not STARTED:
                    self._suspects.discard(entry.key)
                _add(queued, entry, progress=not self._suspects)
                self._queued_size += len(queued.entries[-1])
            for effect in effects:
                queued.effects.append(to_jsonb(effect).encode())
                self._queued_size += len(queued.effects[-1])
                queued.starts_runs |= type(effect) is StartChild
                queued.answers |= type(effect) is Answer
            if urgent or sequence - self._sent >= _BATCH or self._queued_size >= SMALL_WRITE:
                self._tell(self._take(urgent=True))
            # Other writers call `send` or `commit` next, and may be threads, which cannot set a timer.
            elif self._timer is None and entry and entry.ordered:
                self._timer = self._loop.call_later(_LATEST, self._on_timer)
            return sequence

    def _on_timer(self) -> None:
        self._timer = None
        self.send()

    def send(self) -> None:
        with self._lock:
            if self._sent < self._sequence:
                self._tell(self._take())
                self._executor.channel.flush()

    def commit(self) -> None:
        with self._lock:
            if self._asked < self._sequence:
                self._tell(self._take(urgent=True))

    def _take(self, urgent: bool = False) -> Append:
        taken, self._queued, self._queued_size = self._queued, Append(), 0
        taken.sequence = self._sent = self._sequence
        if urgent:
            taken.urgent, self._asked = True, self._sequence
        return taken

    def end(self, ending: claims.Ending, *, clean: bool) -> None:
        if self._timer:
            self._timer.cancel()
        if type(ending) is claims.Completed and self._execution:
            _last_steps[self._flow] = self._execution.steps.last_completed
        if "data_environment" in vars(self):
            self.data_environment.close()
        with self._lock:
            self._say_last(ending, clean=clean)
        if self._seat and not clean:
            self._executor.abandon(self._seat)
        elif self._spawned:
            self._spawned.close()

    def _say_last(self, ending: claims.Ending, *, clean: bool) -> None:
        if self._tell is not _discard:
            self._tell = _discard
            self._executor.end(self._seat, protocol.End(ending, self._take(), clean))

    @property
    def _attempts(self) -> list[Attempt]:
        return list(self._execution.steps.running) if self._execution else []

    @property
    def has_thread_steps(self) -> bool:
        return any(attempt.in_thread for attempt in self._attempts)

    def abandon(self, patience: float) -> Coroutine[Any, Any, None]:
        """Cancels the run's steps at once. What it returns ends when they have unwound."""
        attempts = self._attempts
        with self._lock:  # so that no thread is interrupted while it sends a frame, which holds other runs' messages
            self._tell = _discard
            unwinding = [work for attempt in attempts for work in attempt.abandon()]
        for waiter in self._requests.values():
            waiter.cancel()
        if self._execution and not self._execution.closed:
            self._execution.close()
        return self._unwind(attempts, asyncio.gather(*unwinding, return_exceptions=True), patience)

    async def _unwind(self, attempts: list[Attempt], steps: asyncio.Future[Any], patience: float) -> None:
        if self._seat:
            # No kill of the process follows, so all else that the steps began is stopped here.
            if await self.spawned.stop(attempts, steps, patience):
                # It may have been a pool's or a client's, which the step was the first to use.
                self._executor.wear_out("a task or a subprocess that a stopped step began had to be ended")
            self.spawned.close()
        await steps
        if "data_environment" in vars(self):
            self.data_environment.close()

    def halt(self, problem: str) -> NoReturn:
        """Pauses the run from inside its code, on any thread. An error that was raised there would be logged."""
        with self._lock:
            self._progress = protocol.Progress(self._progress.committed, 0, self._progress.clock)
            self._say_last(claims.Halted("error", f"{problem} Then resume the run."), clean=False)
        while not self._seat:
            threading.Event().wait()  # for the daemon's kill
        raise asyncio.CancelledError

    def went_live(self, replayed: int) -> None:
        if self._run.crashes and self._execution:
            self._suspects = self._execution.interrupted_steps()
        if self._run.resumed:
            self._tell(protocol.Live(replayed))

    def set_idle(self, idle: bool) -> None:
        if self._flow.spec.timeout:
            self._tell(protocol.Idle(idle))

    # Steps

    def body_of(self, step: Step[..., Any]) -> Callable[..., Any]:
        return step.function

    @cached_property
    def data_environment(self) -> ClaimEnvironment:
        """Where data steps work."""
        from perdure.executor.data_environment import ClaimEnvironment

        assert self._execution
        return ClaimEnvironment(self._execution, self._executor.setup, self.connection_permit, graph=self._graph)

    def watch(self, entry: Entry, seconds: float) -> None:
        # If the daemon logs the entry, all that led to the step must be in the log before it.
        self.send()
        self._tell(protocol.Watch(entry.key, seconds, encode_entry(entry)))

    def unwatch(self, key: str) -> None:
        self._tell(protocol.Watch(key, None))

    def has_subprocesses(self) -> bool:
        if self._seat:
            return self._spawned is not None and self._spawned.has_subprocesses()
        return processes.group_has_others()

    @property
    def spawned(self) -> Spawned:
        """What its steps have started in a shared process."""
        from perdure.executor.spawning import Spawned

        with self._lock:
            self._spawned = self._spawned or Spawned(self.keep_output)
            return self._spawned

    def keep_output(self, stream: str, text: str) -> None:
        """A descriptor does not say who wrote to it, so the text goes to the step that started last."""
        running = [] if self._tell is _discard else self._attempts
        if running:
            self._keep(running[-1].key, running[-1].number, stream, text)
        else:
            self._executor.report_output(text)

    def _keep(self, key: str, attempt: int, stream: str, text: str) -> None:
        assert self._execution
        if key not in self._raw_output:
            self._raw_output[key] = Transcript(self._execution, MAX_STEP_OUTPUT, key, attempt)
        self._raw_output[key].print(stream, text)

    def _close_output(self, entry: Entry, pipes: Pipes | None) -> None:
        if pipes and self._tell is not _discard:
            pipes.drain(partial(self._keep, entry.key, entry.attempt))
        if self._raw_output and (transcript := self._raw_output.pop(entry.key, None)):
            transcript.flush()

    # Requests

    async def store(self, value: bytes) -> bytes:
        return await self._ask(protocol.Store(next(self._request_ids), value))

    async def fetch(self, pointer: bytes) -> bytes:
        return await self._ask(protocol.Fetch(next(self._request_ids), pointer))

    async def read_inbox(self, wanted: Wanted) -> InboxPage:
        data = await self._ask(protocol.ReadInbox(next(self._request_ids), to_jsonb(wanted)))
        return msgspec.msgpack.decode(data, type=InboxPage)

    async def find_flow(self, name: str, version: int | None) -> FlowSpec:
        data = await self._ask(protocol.FindFlow(next(self._request_ids), name, version))
        found: FlowSpec | str = msgspec.json.decode(data, type=FlowSpec | str)
        if isinstance(found, str):
            raise NotFound(found)
        return found

    async def saved_progress(self, step: str) -> bytes:
        return await self._ask(protocol.ReadProgress(next(self._request_ids), step))

    async def permit(self, request: PermitRequest) -> PermitAnswer:
        data = await self._ask(protocol.AskLimit(next(self._request_ids), request))
        return msgspec.msgpack.decode(data, type=PermitAnswer)

    async def is_connected(self, connection: str) -> bool:
        data = await self._ask(protocol.IsConnected(next(self._request_ids), connection))
        return msgspec.msgpack.decode(data, type=bool)

    async def token(self, connection: str, rejected: str | None) -> Token:
        data = await self._ask(protocol.GetToken(next(self._request_ids), connection, rejected))
        if (token := msgspec.msgpack.decode(data, type=Token)).outcome == "locked":
            self.halt(token.text)
        return token

    @asynccontextmanager
    async def connection_permit(self) -> AsyncIterator[None]:
        # A transaction that reads a table reuses its permit. If it waited for a second one, and such transactions held
        # all the permits, they would deadlock.
        if _permitted.get():
            yield
            return
        permit, token = next(self._request_ids), _permitted.set(True)
        try:
            with attempt.off_the_clock() if isinstance(attempt := current.get(), Attempt) else nullcontext():
                await self._ask(protocol.TakePermit(permit))
            yield
        finally:
            _permitted.reset(token)
            self._tell(protocol.ReturnPermit(permit))

    async def transact(self, receipt: Receipt, body: Callable[[Any], Awaitable[bytes]]) -> Receipt:
        from perdure.store.transactions import NoConnection, transact

        async with self.connection_permit():
            try:
                return await transact(os.environ["PERDURE_DATABASE_URL"], self._run, receipt, body)
            except NoConnection as error:
                raise Postponed(f"a connection. {error}") from None

    async def _ask(self, request: protocol.Request) -> bytes:
        if self._tell is _discard:
            raise asyncio.CancelledError  # no answer would come
        waiter = self._requests[request.request] = self._loop.create_future()
        self._tell(request)
        try:
            reply: protocol.Reply = await waiter
        finally:
            del self._requests[request.request]
        if reply.unavailable is not None:
            raise Unavailable(reply.unavailable)
        if reply.damaged is not None:
            raise Damaged(reply.damaged)
        return reply.value


def _add(queued: Append, entry: Entry, *, progress: bool) -> None:
    if entry.kind is LINE:
        queued.notable = True
    elif entry.phase is STARTED:
        queued.in_flight = entry.key
    else:
        queued.progressed |= progress
        if entry.kind is STEP:
            queued.steps += entry.phase >= COMPLETED
            queued.notable |= entry.phase is not COMPLETED
        # A step counts its own rows. A group or a child only passes on a table, so its rows are counted here.
        elif entry.kind in (Kind.GROUP, Kind.CHILD) and codec.is_table(entry.value):
            entry.rows = codec.decode(entry.value).rows
    queued.entries.append(encode_entry(entry))


def _discard(_message: protocol.FromExecutor) -> None:
    """A thread that a step left behind must not write to the next run's log."""
