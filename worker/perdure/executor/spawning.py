"""Which step started a subprocess or a thread, in a process that many runs share.

Where a run has a process of its own, all output on descriptors 1 and 2 is its own, and killing the process stops all
that it began. A shared process has to keep track instead.
"""

from __future__ import annotations

import asyncio
import functools
import inspect
import os
import signal
import subprocess
import threading
from collections.abc import Callable, Container
from contextlib import suppress
from typing import Any, NamedTuple

from perdure.engine.scope import current
from perdure.engine.steps.attempt import Attempt
from perdure.engine.steps.threads import POOL_PREFIX
from perdure.executor import processes
from perdure.executor.output import Pipes


class _Child(NamedTuple):
    attempt: Attempt
    is_alive: Callable[[], bool]
    pid: int | None  # None for a thread


class Spawned:
    """The subprocesses and threads of one run's steps."""

    def __init__(self, receive: Callable[[str, str], None]) -> None:
        self._receive = receive
        self._children: list[_Child] = []
        self._lock = threading.Lock()
        self.pipes: Pipes | None = None  # its subprocesses' standard output and error

    def descriptor(self, stream: str) -> int:
        with self._lock:
            self.pipes = self.pipes or Pipes(self._receive)
            return self.pipes.writers[stream]

    def add(self, attempt: Attempt, is_alive: Callable[[], bool], pid: int | None = None) -> None:
        with self._lock:
            self._children = [*(child for child in self._children if child.is_alive()), _Child(attempt, is_alive, pid)]

    def has_subprocesses(self) -> bool:
        return any(child.pid and child.is_alive() for child in self._children)

    async def stop(self, attempts: Container[Attempt]) -> None:
        """Kills the subprocesses of these attempts. Returns when those and their threads have ended."""
        while left := [child for child in self._children if child.attempt in attempts and child.is_alive()]:
            for child in left:
                for pid in [child.pid, *processes.descendants(child.pid)] if child.pid else ():
                    with suppress(OSError):
                        os.kill(pid, signal.SIGKILL)
            await asyncio.sleep(0.02)

    def close(self) -> None:
        if self.pipes:
            self.pipes.close()


def track_spawning(loop: asyncio.AbstractEventLoop, spawned_by: Callable[[Attempt], Spawned]) -> None:
    """Wraps the usual ways to start a thread or a subprocess. What other code than a step starts is left alone."""
    process = os.getpid()

    def calling_step() -> Attempt | None:
        place = current.get()
        return place if isinstance(place, Attempt) and not place.execution.closed and os.getpid() == process else None

    start_thread, open_process = threading.Thread.start, subprocess.Popen.__init__
    signature = inspect.signature(open_process)

    @functools.wraps(start_thread)
    def start(thread: threading.Thread) -> None:
        start_thread(thread)
        if not thread.name.startswith(POOL_PREFIX) and (attempt := calling_step()):
            spawned_by(attempt).add(attempt, thread.is_alive)

    @functools.wraps(open_process)
    def popen(*args: Any, **kwargs: Any) -> None:
        if (attempt := calling_step()) is None:
            return open_process(*args, **kwargs)
        call, child = signature.bind(*args, **kwargs), args[0]
        _capture(call.arguments, spawned_by(attempt), default=None)
        open_process(*call.args, **call.kwargs)
        return spawned_by(attempt).add(attempt, lambda: child.poll() is None, child.pid)

    def on_the_loop(spawn: Callable[..., Any]) -> Callable[..., Any]:
        async def spawn_for_step(*args: Any, **kwargs: Any) -> Any:
            if attempt := calling_step():
                _capture(kwargs, spawned_by(attempt), default=subprocess.PIPE)
            transport, protocol = await spawn(*args, **kwargs)
            if attempt:
                spawned_by(attempt).add(attempt, lambda: transport.get_returncode() is None, transport.get_pid())
            return transport, protocol

        return spawn_for_step

    threading.Thread.start = start  # type: ignore[method-assign,assignment]
    subprocess.Popen.__init__ = popen  # type: ignore[method-assign]
    for name in ("subprocess_exec", "subprocess_shell"):
        setattr(loop, name, on_the_loop(getattr(loop, name)))


def _capture(options: dict[str, Any], spawned: Spawned, *, default: int | None) -> None:
    """Gives a subprocess the run's pipes in place of the streams that it would inherit."""
    for stream in ("stdout", "stderr"):
        if options.get(stream, default) is None:
            options[stream] = spawned.descriptor(stream)
