"""The two threads of a blocking call: the one that runs the client's event loop, and the one that waits for it."""

from __future__ import annotations

import asyncio
import os
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import CancelledError, Future
from queue import SimpleQueue
from typing import Any, TypeVar
from weakref import WeakSet

from perdure.client.pool import abandon
from perdure.model.errors import Unavailable

R = TypeVar("R")


class CallingThread:
    """The caller's thread. While it waits for the loop, it runs what the loop hands back to it: statements on the
    caller's connection.

    Django's connections work only on their own thread. And a statement that waits for another thread's transaction must
    not hold up the loop, which that thread may need before it can commit.
    """

    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()

    async def run(self, job: Callable[[], R]) -> R:
        outcome: Future[R] = Future()
        self._jobs.put((job, outcome))
        return await asyncio.wrap_future(outcome)

    def serve_until(self, call: Future[R]) -> R:
        call.add_done_callback(lambda _: self._jobs.put(None))
        for job, outcome in iter(self._jobs.get, None):
            if outcome.set_running_or_notify_cancel():
                try:
                    outcome.set_result(job())
                except Exception as error:
                    outcome.set_exception(error)
        return call.result()


class LoopThread:
    """An event loop in a thread that starts on first use, and anew in a forked child."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running: tuple[asyncio.AbstractEventLoop, threading.Thread] | None = None
        self._closed = False
        _everyones.add(self)

    def wait(self, work: Coroutine[Any, Any, R], caller: CallingThread) -> R:
        with self._lock:
            if self._closed:
                work.close()
                raise Unavailable("The client is closed.")
            self._running = self._running or _start()
            call = asyncio.run_coroutine_threadsafe(work, self._running[0])
        try:
            return caller.serve_until(call)
        except CancelledError:
            raise Unavailable("The client was closed.") from None
        finally:
            call.cancel()  # after Ctrl-C

    def close(self, last: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Runs `last` on the loop, if that was ever started, and ends it."""
        with self._lock:
            running, self._running, self._closed = self._running, None, True
        if running:
            loop, thread = running
            try:
                asyncio.run_coroutine_threadsafe(last(), loop).result()
            finally:
                loop.call_soon_threadsafe(loop.stop)
                thread.join()

    def disown(self) -> None:
        if self._running:
            abandon(self._running)
        self._lock, self._running = threading.Lock(), None


def _start() -> tuple[asyncio.AbstractEventLoop, threading.Thread]:
    loop = asyncio.new_event_loop()

    def serve() -> None:
        # Leaving the runner cancels what other threads still wait for.
        with asyncio.Runner(loop_factory=lambda: loop):
            loop.run_forever()

    thread = threading.Thread(target=serve, name="SyncClient", daemon=True)
    thread.start()
    return loop, thread


def _after_fork() -> None:
    for thread in _everyones:
        thread.disown()


_everyones: WeakSet[LoopThread] = WeakSet()
os.register_at_fork(after_in_child=_after_fork)
