"""A process that executes claims for as long as the daemon gives it any: one at a time, or many."""

from __future__ import annotations

import asyncio
import functools
import gc
import os
import resource
import socket
import sys
import traceback
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import Context
from typing import Any, NoReturn, TypeVar, cast

import uvloop

from perdure import integrations
from perdure.engine.hooks import enter_lifespans, lifespans
from perdure.engine.scope import current
from perdure.engine.steps.attempt import Attempt
from perdure.engine.steps.threads import POOL_PREFIX
from perdure.executor import processes, protocol
from perdure.executor.app import App, explain
from perdure.executor.channel import Channel
from perdure.executor.host import DaemonHost
from perdure.executor.output import Descriptors, capture_logging
from perdure.executor.process_state import ProcessState
from perdure.executor.randomness import Generators
from perdure.model import secrets
from perdure.model.claims import Halted
from perdure.model.errors import PerdureError
from perdure.model.limits import MIB
from perdure.model.text import readable

F = TypeVar("F", bound=asyncio.Future[Any] | Future[Any])

# With no memory limit, an executor is replaced once it has grown by this much.
_GROWTH = 512 * MIB
_PULSE = 0.25
_SHARED_THREADS, _SHARED_GC_THRESHOLD = 10_000, 50_000


def _peak_memory() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _track(work: F) -> F:
    if isinstance(attempt := current.get(), Attempt):
        attempt.track(work)
    return work


class _Threads(ThreadPoolExecutor):
    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return _track(super().submit(integrations.run_thread_job, functools.partial(function, *args, **kwargs)))


def _new_loop() -> asyncio.AbstractEventLoop:
    loop = uvloop.new_event_loop()
    asyncio.set_event_loop(loop)
    return loop


class Executor:
    def __init__(self, connection: socket.socket, setup: protocol.Setup) -> None:
        self.channel = Channel(connection)
        self.setup = setup
        self._hosts: dict[int, DaemonHost] = {}  # by seat
        self._unwinding: set[asyncio.Task[None]] = set()
        self._pulse: asyncio.TimerHandle | None = None
        self._worn: str | None = None
        self._exit = asyncio.Event()
        self._integrations = integrations.Installer(lambda families: self.send(protocol.Measured(families)))
        self.descriptors = Descriptors(self._on_output)

    def serve(self, get_app: Callable[[], App]) -> NoReturn:
        # Made first, so that what the import binds to the current loop works in steps.
        loop = _new_loop()
        try:
            self._app = get_app()
        except PerdureError as error:
            self._fail(str(error))
        self.send(protocol.Imported())
        self._graph_flow = functools.lru_cache(64)(self._app.graph_flow)
        loop = _new_loop() if loop.is_closed() else loop
        asyncio.set_event_loop(loop)
        loop.set_task_factory(lambda loop, coro, **options: _track(asyncio.Task(coro, loop=loop, **options)))
        loop.set_default_executor(_Threads(64, f"{POOL_PREFIX}-asyncio"))
        try:
            loop.run_until_complete(self._live())
        except BaseException as error:
            if not self._exit.is_set():
                self._fail(f"The app's lifespan failed: {explain(error)}")
            traceback.print_exc()
        self.channel.scatter()
        self._integrations.close()
        self.descriptors.restore()
        processes.exit_in_order()

    async def _live(self) -> None:
        async with enter_lifespans():
            capture_logging()
            self._integrations.install()
            self._state, self._generators = ProcessState(), Generators()
            limit = self.setup.memory_limit
            self._memory_mark = 0.8 * limit if limit else _peak_memory() + _GROWTH
            # The reader keeps this task's context variables, and each run starts from a copy of them.
            asyncio.get_running_loop().add_reader(self.channel.connection.fileno(), self._read)
            self.channel.connection.setblocking(True)  # uvloop has just made it non-blocking
            self.send(protocol.Ready(bool(lifespans)))
            await self._exit.wait()

    def _fail(self, problem: str) -> NoReturn:
        self.descriptors.restore()
        self.send(protocol.NotLoaded(readable(problem)))
        os._exit(1)

    def send(self, message: protocol.FromExecutor) -> None:
        self.channel.send(0, message)

    def end(self, seat: int, message: protocol.End) -> None:
        """A host that is not clean is kept, until it has unwound or the process is killed."""
        if message.clean:
            self._hosts.pop(seat, None)
        if not seat:
            message.worn = self._wear()
        self.channel.send(seat, message)
        if message.clean and not seat:
            self._generators.reset()
            self._integrations.install()  # for libraries that a step imported

    def _wear(self) -> str | None:
        """Why the process must be given no more runs, if it must not."""
        if _peak_memory() >= self._memory_mark:
            return "it has grown"
        change = self._state.change()
        return f"a run changed {change}" if change else self._worn

    def wear_out(self, why: str) -> None:
        self._worn = why
        if self._pulse:  # a shared process says so at once, or the run's retry would come back to it
            self.send(protocol.Alive(why))

    def _read(self) -> None:
        if (frames := self.channel.read()) is None:
            os._exit(0)
        for messages in frames:
            for seat, message in messages:
                if type(message) is protocol.Begin:
                    self._begin(seat, message)
                elif type(message) is protocol.Abandon:
                    self.abandon(seat, message.patience)
                elif type(message) is protocol.Exit:
                    self._exit.set()
                elif type(message) is protocol.Share:
                    self._share()
                elif host := self._hosts.get(seat):
                    host.receive(message)

    def _begin(self, seat: int, begin: protocol.Begin) -> None:
        run = begin.run
        if begin.secrets:
            secrets.current().adopt(begin.secrets)
            secrets.current().on_locked = self._on_locked
        secrets.current().serve(run.workspace)
        if seat and self._pulse is None:
            self._pulse = asyncio.get_running_loop().call_later(_PULSE, self._say_alive)
        try:
            flow = (
                self._graph_flow(begin.document, run.version)
                if begin.document
                else self._app.flows[run.flow, run.version]
            )
            host = self._hosts[seat] = DaemonHost(self, seat, flow, begin)
            host.begin(begin.log)
        except Exception as error:  # unanswered, the daemon would renew the lease for ever
            problem = str(error) if isinstance(error, PerdureError) else f"{type(error).__name__}: {error}"
            self.end(seat, protocol.End(Halted("error", readable(problem)), protocol.Append(), False))
            if seat not in self._hosts:
                self.channel.send(seat, protocol.Abandoned())

    def abandon(self, seat: int, patience: float = 0) -> None:
        """Cancels a run's steps. When they have unwound, a shared process says so, and any other exits."""
        if host := self._hosts.pop(seat, None):
            if host.has_thread_steps:
                # They are stopped by an exception at any line, which may leave a library's state half changed.
                self.wear_out("a step was interrupted in its thread")
            unwinding = asyncio.Task(host.abandon(patience), context=Context())
            self._unwinding.add(unwinding)
            unwinding.add_done_callback(functools.partial(self._unwound, seat))
        elif not seat:
            self._exit.set()

    def _unwound(self, seat: int, unwinding: asyncio.Task[None]) -> None:
        self._unwinding.remove(unwinding)
        if seat:
            self.channel.send(seat, protocol.Abandoned())
        else:
            self._exit.set()

    def _share(self) -> None:
        from perdure.executor.spawning import track_spawning

        loop = asyncio.get_running_loop()
        self.channel.gather()
        track_spawning(loop, lambda attempt: cast(DaemonHost, attempt.execution.host).spawned)
        loop.set_default_executor(_Threads(_SHARED_THREADS, f"{POOL_PREFIX}-asyncio"))
        # Each of many runs keeps objects alive for a step or two, and the collector would visit them all each time.
        gc.set_threshold(_SHARED_GC_THRESHOLD, *gc.get_threshold()[1:])

    def _say_alive(self) -> None:
        self._integrations.install()  # for libraries that a step imported
        self.send(protocol.Alive(self._wear()))
        busy = self._hosts or self._unwinding
        self._pulse = asyncio.get_running_loop().call_later(_PULSE, self._say_alive) if busy else None

    def _on_locked(self, error: secrets.Locked) -> None:
        place = current.get()
        if host := self._hosts.get(0) or (place and cast(DaemonHost, place.execution.host)):
            host.halt(str(error))

    def _on_output(self, stream: str, text: str) -> None:
        # In a shared process there is no telling who wrote it: it may be a run that has just ended.
        if host := self._hosts.get(0):
            host.keep_output(stream, text)
        else:
            self.report_output(text)

    def report_output(self, text: str) -> None:
        """Passes text that belongs to no step on to the worker's log."""
        if text.strip():
            self.send(protocol.Output(readable(text.rstrip())))
