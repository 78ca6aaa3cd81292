"""The daemon's end of a fork server."""

from __future__ import annotations

import asyncio
import os
import shutil
import socket
import subprocess
import sys
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from perdure.daemon.executors import Executor, Listener, describe_exit
from perdure.daemon.settings import Settings
from perdure.executor import processes, protocol
from perdure.model.errors import AppError
from perdure.model.tables import Allowance

_decoder = msgspec.msgpack.Decoder(protocol.FromForkServer)
_EXIT_LIMIT = 5.0


class ForkServer:
    def __init__(self, settings: Settings, on_death: Callable[[ForkServer], None]) -> None:
        self._on_death = on_death
        self._loop = asyncio.get_running_loop()
        self._frames = protocol.Frames(_decoder)
        self._setup = protocol.Setup(settings.apps, settings.memory_limit, _allowance(settings), settings.preload)
        self._answer: asyncio.Future[Any] = self._loop.create_future()
        self._forking: deque[Executor] = deque()
        self._by_pid: dict[int, Executor] = {}
        self._open = True

        self._control, theirs = socket.socketpair()
        self._control.setblocking(False)
        # With one hash seed everywhere, a flow that loops over a set of strings replays in the same order.
        environment = {"PYTHONHASHSEED": "0", **os.environ, "PERDURE_DATABASE_URL": settings.database_url}
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "perdure.executor.forkserver", str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=2,
                pass_fds=[theirs.fileno()],
                env=environment,
                start_new_session=True,  # it must outlive a kill of the daemon's group, to end the executors
            )

    async def import_app(self) -> protocol.Loaded:
        """Has the server import the app. Raises AppError, as does `prepare`."""
        loaded: protocol.Loaded = await self._load(None)
        return loaded

    async def prepare(self, plan: protocol.Plan) -> protocol.Prepared:
        prepared: protocol.Prepared = await self._load(plan)
        return prepared

    async def _load(self, plan: protocol.Plan | None) -> Any:
        with suppress(ConnectionError):  # if the server has died, reading its socket reports that better
            await self._loop.sock_sendall(self._control, protocol.frame(protocol.Load(self._setup, plan)))
        self._loop.add_reader(self._control.fileno(), self._read)
        return await self._answer

    def fork(self, listener: Listener) -> Executor:
        """Raises OSError if the daemon is out of descriptors, or the server is gone."""
        ours, theirs = socket.socketpair()
        with theirs:
            try:
                socket.send_fds(self._control, [b"f"], [theirs.fileno()])
            except OSError:
                ours.close()
                raise
        self._forking.append(executor := Executor(listener, ours))
        return executor

    def _read(self) -> None:
        if (messages := self._frames.read(self._control)) is None:
            self._died()
        for message in messages or ():
            match message:
                case protocol.Forked(None):
                    self._forking.popleft().exited(None)
                case protocol.Forked(int(pid)):
                    self._by_pid[pid] = self._forking.popleft()
                    self._by_pid[pid].forked(pid)
                case protocol.Exited(pid, code):
                    self._by_pid.pop(pid).exited(code)
                case _ if self._answer.done():
                    pass
                case protocol.NotLoaded(problem):
                    self._answer.set_exception(AppError(problem))
                case _:
                    self._answer.set_result(message)

    def _died(self) -> None:
        self._on_death(self)
        self._abandon()
        code = self._kill()
        self._loop.run_in_executor(None, shutil.rmtree, self._setup.tables.scratch, True)
        if not self._answer.done():
            self._answer.set_exception(AppError(f"Importing the app ended its process with {describe_exit(code)}."))

    def _abandon(self) -> None:
        self._open = False
        self._loop.remove_reader(self._control.fileno())
        self._control.close()
        for executor in (*self._by_pid.values(), *self._forking):
            executor.kill()
            executor.exited(None)

    def _kill(self) -> int:
        if self._process.returncode is None:
            processes.kill_group(self._process.pid)
        return self._process.wait()

    async def close(self) -> None:
        if not self._open:
            return
        self._abandon()
        # Once it has loaded the app it ends by itself, after its descendants.
        limit = _EXIT_LIMIT if self._answer.done() and not self._answer.cancelled() else 0
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(limit):
                    while self._process.poll() is None:
                        await asyncio.sleep(0.005)
        finally:
            self._kill()
            shutil.rmtree(self._setup.tables.scratch, ignore_errors=True)


def _allowance(settings: Settings) -> Allowance:
    here = os.getcwd()
    # A service that was given no working folder has the root for one.
    paths = settings.allow_paths or ((here,) if here != "/" else ())
    return Allowance(
        storage=settings.storage.replace("file://.", f"{Path(here).as_uri()}/.", 1),
        scratch=os.path.realpath(f"{os.environ.get('TMPDIR') or '/tmp'}/perdure-{os.urandom(8).hex()}"),
        slots=max(1, settings.slots),
        spill_limit=settings.spill_limit,
        paths=tuple(path if "://" in path else os.path.abspath(path) for path in paths),
    )
