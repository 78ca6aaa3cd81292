"""An executor: a process that executes one claim at a time, for as long as the daemon gives it claims."""

from __future__ import annotations

import asyncio
import functools
import os
import resource
import socket
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NoReturn, TypeVar

import msgspec
import uvloop

from perdure import integrations
from perdure.engine.hooks import enter_lifespans, lifespans
from perdure.engine.scope import current
from perdure.engine.steps.attempt import Attempt
from perdure.engine.steps.threads import POOL_PREFIX
from perdure.executor import processes, protocol
from perdure.executor.app import App, explain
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

_decoder = msgspec.msgpack.Decoder(protocol.ToExecutor)
# With no memory limit, an executor is replaced once it has grown by this much.
_GROWTH = 512 * MIB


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
        self._connection = connection
        self.setup = setup
        self._frames = protocol.Frames(_decoder)
        self._sending = threading.RLock()
        self._host: DaemonHost | None = None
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
            asyncio.get_running_loop().add_reader(self._connection.fileno(), self._read)
            # Sending blocks, so that any thread can do it, also while a step holds up the loop. uvloop has just
            # made the socket non-blocking.
            self._connection.setblocking(True)
            self.send(protocol.Ready(bool(lifespans)))
            await self._exit.wait()

    def _fail(self, problem: str) -> NoReturn:
        self.descriptors.restore()
        self.send(protocol.NotLoaded(readable(problem)))
        os._exit(1)

    def send(self, message: protocol.FromExecutor) -> None:
        data = protocol.frame(message)
        with self._sending:
            self._connection.sendall(data)

    def end(self, message: protocol.End) -> None:
        self._host = None
        if _peak_memory() >= self._memory_mark:
            message.worn = "it has grown"
        elif change := self._state.change():
            message.worn = f"a run changed {change}"
        self.send(message)
        if message.clean:
            self._generators.reset()
            self._integrations.install()  # for libraries that a step imported

    def _read(self) -> None:
        if (messages := self._frames.read(self._connection)) is None:
            os._exit(0)
        for message in messages:
            if type(message) is protocol.Begin:
                self._begin(message)
            elif type(message) is protocol.Exit:
                self._exit.set()
            elif type(message) is protocol.Abandon:
                self._abandon()
            elif self._host:
                self._host.receive(message)

    def _begin(self, begin: protocol.Begin) -> None:
        run = begin.run
        if begin.secrets:
            secrets.current().adopt(begin.secrets)
            secrets.current().on_locked = self._on_locked
        secrets.current().serve(run.workspace)
        try:
            flow = (
                self._graph_flow(begin.document, run.version)
                if begin.document
                else self._app.flows[run.flow, run.version]
            )
            self._host = DaemonHost(self, flow, begin)
            self._host.begin(begin.log)
        except Exception as error:  # unanswered, the daemon would renew the lease for ever
            problem = str(error) if isinstance(error, PerdureError) else f"{type(error).__name__}: {error}"
            self.end(protocol.End(Halted("error", readable(problem)), protocol.Append(), False))

    def _abandon(self) -> None:
        host, self._host = self._host, None
        self._unwinding = asyncio.ensure_future(host.abandon() if host else asyncio.sleep(0))
        self._unwinding.add_done_callback(lambda _: self._exit.set())

    def _on_locked(self, error: secrets.Locked) -> None:
        if host := self._host:
            host.halt(str(error))

    def _on_output(self, stream: str, text: str) -> None:
        host = self._host
        if not (host and host.keep_output(stream, text)) and text.strip():
            self.send(protocol.Output(readable(text.rstrip())))
