"""One attempt of a step: its body on the real event loop or in a thread, its timeout and its entry."""

from __future__ import annotations

import asyncio
import functools
import inspect
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import CoroutineType
from typing import TYPE_CHECKING, Any

import msgspec

from perdure.engine.hooks import await_in_hooks, call_in_hooks, step_hooks
from perdure.engine.host import Postponed
from perdure.engine.operation import UNDECODED
from perdure.engine.run_logging import Transcript
from perdure.engine.scope import Scope, context, current, fork_context
from perdure.engine.steps.output import mark_of
from perdure.engine.steps.threads import POOL_PREFIX, ThreadJob
from perdure.model import failures, units
from perdure.model.entries import COMPLETED, STARTED, STEP, Entry, Phase
from perdure.model.errors import InvalidInput, StepError, StepTimeout
from perdure.model.idempotency import Receipt
from perdure.model.limits import INLINE_VALUE, MAX_STEP_OUTPUT
from perdure.model.pointers import is_pointer
from perdure.model.tables import row_count

if TYPE_CHECKING:
    from concurrent.futures import Future

    from perdure.engine.host import Alarm
    from perdure.engine.steps.call import StepCall

# Seconds until the process is killed: for a loop to notice a timeout, for a step to clean up after one,
# and for a step that its flow cancelled to end.
_NOTICE, _CLEAN_UP, _WIND_DOWN = 0.25, 2.0, 5.0
# A sign of life moves the time of the kill only if it would move by this much, which must be less than _NOTICE.
_WATCH_STEP: units.Micros = 100_000


class Attempt:
    # Most attempts never change these.
    _timed_out = False
    _job: ThreadJob | None = None  # while the body runs in a thread
    progress: Any = None  # what an earlier attempt saved
    retry_after = 0.0  # what its failure asked for
    _deadline: float | None = None  # of its timeout, once the clock has started; infinite if it has only a `stall`
    _watching: AbstractContextManager[object] = nullcontext()  # a lock, where `note_life` may come from any thread
    _pauses = 0
    _left = 0.0  # seconds of its timeout, while the clock is stopped
    _threads_before: frozenset[threading.Thread] = frozenset()

    def __init__(self, call: StepCall) -> None:
        self.call = call
        self.key = self.identity = call.key  # the idempotency key, `uuid()` and `random()` derive from the identity
        self.execution = execution = call.execution
        self.number = call.next_attempt
        self.began = execution.host.now()
        self.marked = False
        self.result: Any = UNDECODED
        self._rows: int | None = None  # how many its body says that it moved, if its result is no table
        self.missing: str | None = None  # the name of a connection that its body asked for and that is missing
        self._watched = self._body_ended = False
        self._transcript: Transcript | None = None
        self._timer: Alarm | None = None
        self.task = asyncio.Task(self._run(), loop=execution.outer, name=call.key, context=fork_context(call.context))

    @property
    def transcript(self) -> Transcript:
        if self._transcript is None:
            self._transcript = Transcript(self.execution, MAX_STEP_OUTPUT, self.key, self.number)
        return self._transcript

    @functools.cached_property
    def scope(self) -> Scope:
        """Numbers the body's calls of `uuid()` and `random()`, which give the same values in every attempt."""
        return Scope(self.execution, f"{self.identity}/")

    @functools.cached_property
    def _offspring(self) -> set[asyncio.Future[Any] | Future[Any]]:
        return set()

    def track(self, work: asyncio.Future[Any] | Future[Any]) -> None:
        """Notes a task or a thread job that the body made, so that a time-out can tell whether all of it ended."""
        self._offspring.add(work)
        work.add_done_callback(self._offspring.discard)

    @functools.cached_property
    def threads(self) -> list[threading.Thread]:
        """Those that the body started. Only a shared process keeps track."""
        return []

    def count_rows(self, rows: int) -> None:
        self._rows = (self._rows or 0) + rows

    def note_missing(self, connection: str) -> None:
        self.missing = connection

    def log_start(self) -> None:
        self.marked = True
        self.execution.host.write(self.entry(STARTED))

    def entry(
        self, phase: Phase, value: bytes = b"", after: float = 0, until: units.Micros = 0, rows: int | None = None
    ) -> Entry:
        """`after` dates an entry that is made ahead, for the daemon to log if it must kill this process."""
        call, began = self.call, self.began
        ended = self.execution.host.now() + (units.micros(after) if after else 0)
        return Entry(
            STEP, self.key, phase, self.execution.run.epoch, began, 0 if phase is STARTED else max(0, ended - began),
            call.fingerprint, call.logged_input(), value, call.seen, self.number, until, "", call.secrets, rows,
        )  # fmt: skip

    def cancel(self) -> None:
        if self._body_ended or self._timed_out:
            return
        self._watch(self.entry(Phase.CANCELLED, after=_WIND_DOWN), _WIND_DOWN)
        self._interrupt()

    def abandon(self) -> list[asyncio.Future[Any]]:
        """The claim has ended. Returns what to wait for while the body unwinds."""
        if self._job is None:
            return [self.task]
        self._job.interrupt()
        return [asyncio.wrap_future(self._job.future)]

    @property
    def in_thread(self) -> bool:
        return self._job is not None

    @property
    def offspring(self) -> list[asyncio.Future[Any] | Future[Any]]:
        """The tasks and thread jobs that the body made, and that have not ended."""
        return list(self._offspring)

    def _interrupt(self) -> None:
        # A thread cannot be interrupted, and a task that has not begun sees `cancelling` for itself.
        if not self._job and inspect.getcoroutinestate(self.task.get_coro()) != inspect.CORO_CREATED:  # type: ignore[arg-type]
            self.task.cancel()

    async def _run(self) -> None:
        current.set(self)
        call, execution, step = self.call, self.execution, self.call.step
        try:
            if call.cancelling:
                raise asyncio.CancelledError
            data = await (self._transact() if step.transactional else self._call_body())
            entry = self.entry(COMPLETED, data, rows=row_count(self.result) if self._rows is None else self._rows)
            if len(data) > INLINE_VALUE:
                entry = msgspec.structs.replace(entry, value=await execution.host.store(data))
        except Postponed as shortage:
            if not execution.closed:
                self._stop_clock()
                call.attempt_postponed(self, shortage)
            return
        except BaseException as error:
            entry = self._interruption_or_failure(error)
        if not self._body_ended:
            self._end_body()
        if execution.closed:
            return
        if entry.phase is not COMPLETED and (self._timed_out or call.cancelling) and self._left_work():
            self._watch(entry, 0)
            return
        if self._watched:
            self._unwatch()
        if self._transcript:
            self._transcript.flush()
        del self.task  # breaks a cycle, so that the memory is freed at once and reused while it is in the CPU's cache
        call.attempt_ended(self, entry)

    async def _transact(self) -> bytes:
        """Commits the body once for its input, among this run and all replays that share its seed.

        The first input to commit has the step's usual idempotency key. A replay may come to the step with another
        input, which is other work. It tries a second key, a third and so on, until one is free or holds that input.
        """
        call, execution, inputs = self.call, self.execution, 1
        while True:
            wanted = Receipt(execution.derive(self.identity), execution.run.run_id, call.fingerprint, call.secrets)
            receipt = await execution.host.transact(wanted, self._call_body)
            if receipt.fingerprint is None or call.has_input_of(receipt):
                return await execution.host.fetch(receipt.output) if is_pointer(receipt.output) else receipt.output
            if receipt.run_id == wanted.run_id:
                raise StepError(
                    f'The transaction "{self.key}" committed before this run was interrupted, and the flow now gives '
                    "it another input. Its writes stand, and are not made again. Flow code must give a step the same "
                    "input each time, also across a deploy.",
                    retryable=False,
                )
            inputs += 1
            self.identity = f"{self.key}/:input#{inputs}"

    async def _call_body(self, *connection: Any) -> bytes:
        call, step = self.call, self.call.step
        self.result, self._body_ended = UNDECODED, False
        if call.output or (self.execution.run.epoch > 1 and self.execution.replay.has_mark(mark_of(self.key))):
            self.progress = await call.open_output().begin_again()
        if step.is_timed and self._deadline is None:
            # Only now, since a transaction's wait for its connection is not the step's time.
            if not self.execution.run.shared:
                self._threads_before = frozenset(threading.enumerate())
            self._watching = threading.RLock()
            self._start_clock(step.timeout or math.inf)
        body = self.execution.host.body_of(step)
        args, kwargs = call.copy_arguments() if call.mutable and step.retries else call.arguments
        work = functools.partial(body, *connection + args, **kwargs)
        if step.is_async if body is step.function else inspect.iscoroutinefunction(body):
            value = await (await_in_hooks(step_hooks, context(), work) if step_hooks else work())
        elif not step_hooks:
            value = await self._call_in_thread(work)
        elif inspect.iscoroutinefunction(inspect.unwrap(step.function)):
            value = await await_in_hooks(step_hooks, context(), lambda: self._call_in_thread(work))
        else:
            value = await self._call_in_thread(lambda: call_in_hooks(step_hooks, context(), work))
        # The work is done, so nothing may interrupt what keeps its result.
        self._body_ended = True
        if self._watched:  # an attempt that has a timer is always watched
            self._end_body()
            self._unwatch()
        try:
            data, result = step.signature.store_result(value, must_keep_class=True)
        except InvalidInput as error:
            raise _Unstorable from error
        # A transaction's result may come from an earlier commit.
        self.result = UNDECODED if connection else result
        return data

    async def _call_in_thread(self, work: Callable[[], Any]) -> Any:
        self._job = ThreadJob(work)
        try:
            value = await asyncio.wrap_future(self._job.future)
        finally:
            self._job = None
        # A decorator may hide an async function behind a plain one.
        return await value if type(value) is CoroutineType else value

    def _start_clock(self, seconds: float) -> None:
        self._last_alive = now = self.execution.host.now()
        self._deadline = now + seconds * 1e6
        self._set_timer()

    @property
    def _due(self) -> float:
        """When it times out, unless it gives a sign of life first."""
        assert self._deadline is not None
        return min(self._deadline, self._last_alive + (self.call.step.stall or math.inf) * 1e6)

    def _set_timer(self) -> None:
        self._timer_set = self.execution.host.now(), time.monotonic()
        self._timer_due = self._due
        self._timer = self.execution.call_later(self._watch_the_clock(), self._on_timer)

    def _watch_the_clock(self) -> float:
        """Has the process killed if it is too busy to notice the time-out. Returns the seconds until then."""
        self._watched_due = self._due
        seconds = max(0, self._due - self.execution.host.now()) / 1e6
        self._watch(self._timeout_entry(after=seconds), seconds + _NOTICE)
        return seconds

    def _on_timer(self) -> None:
        if self._due > self._timer_due:
            self._set_timer()
        else:
            self._time_out()

    def note_life(self) -> None:
        """The body has reported progress or streamed, which puts off a stall. Any thread may call this."""
        if not (stall := self.call.step.stall):
            return
        with self._watching:
            if self._is_timed and not self._pauses:
                # The simulator's clock stands still while a body really works, and then jumps to the timer.
                (set_at, really_at), now = self._timer_set, self.execution.host.now()
                really_now = set_at + units.micros(time.monotonic() - really_at)
                self._last_alive = really_now if really_now - now > stall * 1e6 / 4 else now
                if self._due - self._watched_due >= _WATCH_STEP:
                    self._watch_the_clock()

    def _stop_clock(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._watched:
            self._unwatch()

    @property
    def _is_timed(self) -> bool:
        return self._deadline is not None and not (self._body_ended or self._timed_out or self.call.cancelling)

    @contextmanager
    def off_the_clock(self) -> Iterator[None]:
        """Around a wait for something of the worker's, which does not count toward the step's timeout."""
        self._pauses += 1
        if self._pauses == 1 and self._deadline and self._is_timed:
            self._stop_clock()
            self._left = max(0, self._deadline - self.execution.host.now()) / 1e6
        try:
            yield
        finally:
            self._pauses -= 1
            if not self._pauses and self._is_timed:
                self._start_clock(self._left)

    def _end_body(self) -> None:
        self._body_ended = True
        if self._timer:
            self._timer.cancel()

    def _time_out(self) -> None:
        self._timed_out = True
        self._watch(self._timeout_entry(), 0 if self._job else _CLEAN_UP)
        self._interrupt()

    def _interruption_or_failure(self, error: BaseException) -> Entry:
        if isinstance(error, _Unstorable):
            assert error.__cause__
            return self._failure_entry(error.__cause__, retryable=False)
        if self._timed_out:
            return self._timeout_entry()
        if self.call.cancelling and isinstance(error, asyncio.CancelledError):
            return self.entry(Phase.CANCELLED)
        self.retry_after = failures.retry_after(error)
        return self._failure_entry(error)

    def _timeout_entry(self, after: float = 0) -> Entry:
        if self._due == self._deadline:
            message = f'Step "{self.key}" ran past its timeout of {self.call.step.timeout:g} s.'
        else:
            message = f'Step "{self.key}" stalled: it reported no progress for {self.call.step.stall:g} s.'
        return self._failure_entry(StepTimeout(message, code="TIMEOUT"), after=after)

    def _failure_entry(self, error: BaseException, *, retryable: bool = True, after: float = 0) -> Entry:
        info, step = failures.describe(error, self.key), self.call.step
        if not retryable:
            info = msgspec.structs.replace(info, retryable=False, traceback=None)
        value = failures.encode_failure(error, info)
        if not info.retryable or self.number > step.retries or self.call.cancelling:
            return self.entry(Phase.FAILED, value, after=after)
        chance = self.execution.chance(f"{self.key}/:backoff#{self.number}")
        delay = max(step.delay_after(self.number, chance), failures.retry_after(error))
        until = self.execution.host.now() + units.micros(after + delay)
        return self.entry(Phase.RETRYING, value, after=after, until=until)

    def _left_work(self) -> bool:
        """Whether something that the interrupted body began may still be running."""
        if self._offspring or self.execution.host.has_subprocesses():
            return True
        if not self._timed_out:
            return False
        started = self.threads if self.execution.run.shared else set(threading.enumerate()) - self._threads_before
        return any(thread.is_alive() and not thread.name.startswith(POOL_PREFIX) for thread in started)

    def _watch(self, entry: Entry, seconds: float) -> None:
        with self._watching:
            self._watched = True
            self.execution.host.watch(entry, seconds)

    def _unwatch(self) -> None:
        with self._watching:
            self._watched = False
            self.execution.host.unwatch(self.key)


class _Unstorable(Exception):
    """The body succeeded and its result cannot be kept. A retry would repeat its effect to no purpose."""
