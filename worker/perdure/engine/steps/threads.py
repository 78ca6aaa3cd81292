"""The threads in which plain `def` steps run."""

from __future__ import annotations

import asyncio
import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextvars import copy_context
from typing import TYPE_CHECKING, Any

from perdure.engine.host import Postponed

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

POOL_PREFIX = "perdure"


@functools.cache
def _pool() -> ThreadPoolExecutor:
    from concurrent.futures import ThreadPoolExecutor

    # Threads are made on demand; max_parallel_steps is the real limit.
    return ThreadPoolExecutor(100_000, POOL_PREFIX)


class ThreadJob:
    def __init__(self, work: Callable[[], Any]) -> None:
        """Starts the work, or raises Postponed if the system has no thread for it."""
        self.future: Future[Any] = Future()
        self._thread: int | None = None  # while the work runs
        self._lock = threading.Lock()
        try:
            _pool().submit(copy_context().run, self._run, work)
        except RuntimeError as error:
            # The pool has queued it all the same, and another thread may have taken it.
            if self.future.cancel():
                raise Postponed(f"a thread: {error}, perhaps at the limit of processes") from None

    def _run(self, work: Callable[[], Any]) -> None:
        if not self.future.set_running_or_notify_cancel():
            return
        try:
            try:
                self._thread = threading.get_ident()
                result = work()
            finally:
                with self._lock:  # an interruption must not reach the thread's next job, which may be another run's
                    self._thread = None
            self.future.set_result(result)
        except StopIteration as error:
            failure = RuntimeError("The step raised StopIteration.")  # a future cannot carry one
            failure.__cause__ = error
            self.future.set_exception(failure)
        except BaseException as error:
            self.future.set_exception(error)

    def interrupt(self) -> None:
        """Raises CancelledError at the thread's next line of Python, wherever that is. It wears the process out."""
        import ctypes

        with self._lock:
            if self._thread:
                thread, error = ctypes.c_ulong(self._thread), ctypes.py_object(asyncio.CancelledError)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, error)
