"""The event loop that flow code runs on.

It has no clock and no I/O of its own: it runs ready callbacks in order until none is left. So the flow's
behaviour depends only on the order in which the engine hands it results, and that order is the log's.

The next result is handed over only once the loop is idle, so code that stays ready in the hope of one would spin for
ever. anyio does that by design, and is made to wait (`_postpone_cancelling`). Any other spinning is counted, and
stopped with its line (`Spin`). Both count callbacks and never seconds, so every replay does the same.
"""

from __future__ import annotations

import asyncio
import sys
import zlib
from collections import Counter, deque
from collections.abc import AsyncGenerator, Callable
from contextvars import Context, copy_context
from types import MethodType
from typing import Any, NoReturn

import msgspec

from perdure.engine.scope import FlowError, Scope, current, flow_scope
from perdure.engine.spinning import Spin, line_of_callback, line_of_frame
from perdure.model.units import Micros

StartTimer = Callable[[float, asyncio.TimerHandle], Callable[[], None]]
CloseGenerator = Callable[[AsyncGenerator[Any, Any]], None]

# A turn runs the callbacks that are ready. Ordinary flow code goes idle in a few, and pays for no counting.
_FREE_TURNS = 32
_RECANCELS = 32  # how often an anyio scope may cancel its tasks again between two results
_CHECKS_PER_CALLBACK = 8  # so many calls of `task.done()` take about as long as one callback


class _Task(asyncio.Task[Any]):
    """Hashed by its scope, not its address, so that the sets from `asyncio.wait` keep their order."""

    def __init__(self, coro: Any, loop: FlowLoop, name: str | None, context: Context, path: str) -> None:
        self._hash = zlib.crc32(path.encode())
        self._flow_loop = loop
        super().__init__(coro, loop=loop, name=name, context=context)

    def done(self) -> bool:
        """`while not task.done(): pass` never comes back to the loop, so it is counted here."""
        if asyncio.Task.done(self):
            return True
        self._flow_loop.count_check()
        return False

    def __hash__(self) -> int:
        return self._hash


def _asyncio_callers() -> str:
    """The functions of `asyncio.tasks` that led to `create_task`."""
    names, frame = "", sys._getframe(2)
    while frame.f_globals.get("__name__") == "asyncio.tasks" and frame.f_back:
        names += frame.f_code.co_qualname
        frame = frame.f_back
    return names


def _refuse(what: str) -> Any:
    def refuse(*_args: Any, **_kwargs: Any) -> NoReturn:
        raise FlowError(f"Flow code cannot use {what}, because replay would repeat it. Move it into a @step.")

    return refuse


class _Callback(msgspec.Struct, eq=False):
    """What asyncio's Handle is, at a fraction of the cost."""

    function: Callable[..., object] | None
    args: tuple[Any, ...]
    context: Context

    def cancel(self) -> None:
        self.function = None

    def cancelled(self) -> bool:
        return self.function is None


def _fire(timer: asyncio.TimerHandle) -> None:
    if not timer.cancelled():
        timer._run()


class FlowLoop(asyncio.AbstractEventLoop):
    def __init__(self, start_timer: StartTimer, patience: Callable[[], int]) -> None:
        """`patience` gives the number of callbacks after which code that does not go idle is spinning."""
        self._start_timer = start_timer
        self._patience = patience
        self.ready: deque[_Callback] = deque()
        self._postponed: list[_Callback] = []
        self._checks = 0
        self._spin: Spin | None = None
        self._timers: dict[int, Callable[[], None]] = {}
        self.tasks: dict[asyncio.Task[Any], Context] = {}  # unfinished, in the order they were made
        # The loop's clock reads the time from the first outcome's start to the latest outcome's end, so it begins
        # without a jump.
        self._origin: Micros | None = None
        self._latest: Micros = 0

    def run_until_idle(self, close_generator: CloseGenerator) -> None:
        """Raises Spin if the flow's code does not go idle."""
        outer, hooks = asyncio._get_running_loop(), sys.get_asyncgen_hooks()
        # From Python 3.14 on, a thread has one current task for all its loops, and no other can run meanwhile.
        caller = asyncio.current_task(outer) if outer else None
        if outer and caller:
            asyncio._leave_task(outer, caller)
        asyncio._set_running_loop(self)
        # The outer loop's hooks would finalise the flow's generators over there.
        sys.set_asyncgen_hooks(None, close_generator)
        try:
            self._run_turns()
        finally:
            sys.set_asyncgen_hooks(*hooks)
            asyncio._set_running_loop(outer)
            if outer and caller:
                asyncio._enter_task(outer, caller)

    def _run_turns(self) -> None:
        ready, turns, spins = self.ready, 0, 0
        recancels: Counter[object] | None = None
        self._checks, self._spin = 0, None
        if self._postponed:
            ready += self._postponed
            self._postponed.clear()
        while ready:
            for _ in range(len(ready)):
                callback = ready.popleft()
                try:
                    if callback.function is not None:
                        callback.context.run(callback.function, *callback.args)
                except BaseException:
                    pass  # a task keeps its own exception; a plain callback's is dropped, live and on replay alike
            if self._spin:
                raise self._spin
            if (turns := turns + 1) > _FREE_TURNS:
                self._postpone_cancelling(recancels := Counter() if recancels is None else recancels)
                if (spins := spins + len(ready)) > self._patience() and ready:
                    raise Spin(line_of_callback(callback.function for callback in ready))

    def _postpone_cancelling(self, recancels: Counter[object]) -> None:
        """anyio cancels a scope's tasks again in every turn, until they have left it.

        A task in a cancelled step leaves only when the step's outcome comes. So the next try waits for a result.
        """
        for _ in range(len(self.ready)):
            callback = self.ready.popleft()
            if type(function := callback.function) is MethodType and function.__name__ == "_deliver_cancellation":
                recancels[function] += 1
                if recancels[function] > _RECANCELS:
                    self._postponed.append(callback)
                    continue
            self.ready.append(callback)

    def count_check(self) -> None:
        """Counts a `done()` call on an unfinished task. After too many, it raises Spin in the code that polls."""
        self._checks += 1
        if not self._checks % 4096 and self._checks > _CHECKS_PER_CALLBACK * self._patience():
            self._spin = self._spin or Spin(line_of_frame(sys._getframe()))
            raise self._spin

    def start(self, coro: Any, scope: Scope, context: Context, name: str | None = None) -> asyncio.Task[Any]:
        context.run(current.set, scope)
        task = _Task(coro, self, name, context, scope.path)
        self.tasks[task] = context
        task.add_done_callback(self.tasks.pop)
        return task

    def create_task(
        self, coro: Any, *, name: str | None = None, context: Context | None = None, **_options: Any
    ) -> asyncio.Task[Any]:
        scope, callers = flow_scope("Making a task"), _asyncio_callers()
        if "as_completed" in callers or "AsCompleted" in callers:
            coro.close()
            raise FlowError(
                "asyncio.as_completed starts coroutines in no fixed order. "
                "Give it tasks from asyncio.create_task, or use perdure.each or perdure.race."
            )
        # wait_for makes a task on Python 3.11 and none after it, so that task must leave no trace in keys.
        if "wait_for" not in callers:
            scope = scope.for_task()
        return self.start(coro, scope, copy_context() if context is None else context.copy(), name)

    def create_future(self) -> asyncio.Future[Any]:
        return asyncio.Future(loop=self)

    def call_soon(self, callback: Any, *args: Any, context: Context | None = None) -> _Callback:  # type: ignore[override]
        handle = _Callback(callback, args, copy_context() if context is None else context)
        self.ready.append(handle)
        return handle

    def call_later(  # type: ignore[override]
        self, delay: float, callback: Any, *args: Any, context: Context | None = None
    ) -> asyncio.TimerHandle:
        handle = asyncio.TimerHandle(self.time() + delay, callback, args, self, context)
        self._timers[id(handle)] = self._start_timer(delay, handle)
        return handle

    def call_at(  # type: ignore[override]
        self, when: float, callback: Any, *args: Any, context: Context | None = None
    ) -> asyncio.TimerHandle:
        # Never rounded to nothing: anyio sets its timer again until the clock has passed the deadline.
        delay = when - self.time()
        return self.call_later(round(delay, 6) or 1e-6 * (delay > 0), callback, *args, context=context)

    def fire(self, handle: asyncio.TimerHandle) -> None:
        self._timers.pop(id(handle), None)
        self.call_soon(_fire, handle, context=Context())

    def _timer_handle_cancelled(self, handle: asyncio.TimerHandle) -> None:
        if cancel := self._timers.pop(id(handle), None):
            cancel()

    def time(self) -> float:
        return 0.0 if self._origin is None else (self._latest - self._origin) / 1e6

    def advance_clock(self, began: Micros, ended: Micros) -> None:
        """Moves the loop's clock on, as the flow is given an outcome with these times."""
        if self._origin is None:
            self._origin = began
        if ended > self._latest:
            self._latest = ended

    get_debug = bool  # bool() is False, and spares a call of a Python function for every future

    def get_task_factory(self) -> None:
        return None

    def is_running(self) -> bool:
        return True

    def is_closed(self) -> bool:
        return False

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        """Reports of unretrieved exceptions come with garbage collection, on every replay. The log has them."""

    run_in_executor = call_soon_threadsafe = _refuse("threads")
    subprocess_exec = subprocess_shell = _refuse("subprocesses")
    getaddrinfo = create_connection = create_unix_connection = sock_connect = _refuse("the network")
    create_server = create_unix_server = create_datagram_endpoint = getnameinfo = _refuse("the network")
    sock_accept = sock_recv = sock_recv_into = sock_sendall = start_tls = _refuse("the network")
    add_reader = add_writer = connect_read_pipe = connect_write_pipe = _refuse("pipes or sockets")
