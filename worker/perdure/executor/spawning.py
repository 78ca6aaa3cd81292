"""What each step has started, in a process that many runs share, and how to stop it.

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
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from perdure.engine.scope import current
from perdure.engine.steps.attempt import Attempt
from perdure.engine.steps.threads import POOL_PREFIX
from perdure.executor import processes
from perdure.executor.output import Pipes
from perdure.executor.protocol import uptime

# Seconds for stopped steps to unwind, and then for their tasks to end, before those are cancelled. Together they must
# leave time within the daemon's limit for a stop.
_UNWIND, _SETTLE = 1.0, 0.5


class _Child(NamedTuple):
    attempt: Attempt
    is_alive: Callable[[], bool]
    pid: int


class Spawned:
    """The subprocesses of one run's steps."""

    def __init__(self, receive: Callable[[str, str], None]) -> None:
        self._receive = receive
        self._children: list[_Child] = []
        self._lock = threading.Lock()
        self.pipes: Pipes | None = None  # its subprocesses' standard output and error

    def descriptor(self, stream: str) -> int:
        with self._lock:
            self.pipes = self.pipes or Pipes(self._receive)
            return self.pipes.writers[stream]

    def add(self, attempt: Attempt, is_alive: Callable[[], bool], pid: int) -> None:
        with self._lock:
            self._children = [*(child for child in self._children if child.is_alive()), _Child(attempt, is_alive, pid)]

    def has_subprocesses(self) -> bool:
        return any(child.is_alive() for child in self._children)

    async def stop(self, attempts: list[Attempt], steps: asyncio.Future[Any], patience: float) -> bool:
        """Ends all that these interrupted attempts began. Returns whether that took force.

        Libraries clean up in tasks of their own: asyncpg cancels its query in one, and SQLAlchemy gives its connection
        back in one. To cancel those would leave the step hanging, or a pool that other runs use a connection short. So
        tasks are cancelled last, and only if they do not end by themselves.
        """
        await asyncio.wait([steps], timeout=patience)
        forced = self._kill(attempts)
        await asyncio.wait([steps], timeout=max(0, _UNWIND - patience))
        settled, cancelled = uptime() + _SETTLE, set[object]()
        while True:
            killed = self._kill(attempts)
            work = [work for attempt in attempts for work in attempt.offspring]
            threads = any(thread.is_alive() for attempt in attempts for thread in attempt.threads)
            if steps.done() and not (killed or work or threads):
                return forced or bool(cancelled)
            forced |= killed
            if uptime() > settled:
                cancelled.update([each for each in work if each not in cancelled and each.cancel()])
            await asyncio.sleep(0.02)

    def _kill(self, attempts: list[Attempt]) -> bool:
        """Returns whether they had any subprocess left."""
        left = [child for child in self._children if child.attempt in attempts and child.is_alive()]
        for child in left:
            for pid in [child.pid, *processes.descendants(child.pid)]:
                with suppress(OSError):
                    os.kill(pid, signal.SIGKILL)
        return bool(left)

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
            attempt.threads.append(thread)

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
        given = options.get(stream, default)
        if given is None:
            options[stream] = spawned.descriptor(stream)
        elif given is sys.stdout or given is sys.stderr:
            options[stream] = spawned.descriptor("stdout" if given is sys.stdout else "stderr")
