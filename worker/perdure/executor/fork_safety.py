"""What an import can leave behind that a fork spoils, and what can be done about it if the process forks anyway."""

from __future__ import annotations

import atexit
import fcntl
import gc
import logging
import os
import random
import signal
import socket
import stat
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

from perdure.executor import processes
from perdure.executor.app import is_library

# The allocator of pyarrow and polars works without this thread.
_HARMLESS_THREADS = ("jemalloc_bg_thd",)


def fork() -> int:
    # Python warns of forking with threads, but a Survey judges that.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return os.fork()


class Survey:
    """Compares the process with what it was when this was made."""

    def __init__(self) -> None:
        self._descriptors = processes.open_descriptors()
        self._exit_handlers: list[str] = []
        gc.freeze()  # from here on the collector lists only new objects

    @contextmanager
    def noting_exit_handlers(self) -> Iterator[None]:
        """Notes the app's `atexit` handlers. They may undo what its import did, so must not run once for each fork."""
        register = atexit.register

        def note(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
            if not is_library(file := sys._getframe(1).f_code.co_filename):
                self._exit_handlers.append(f"an atexit handler in {file}")
            return register(function, *args, **kwargs)

        atexit.register = note
        try:
            yield
        finally:
            atexit.register = register

    def hazards(self) -> list[str]:
        found = [*_threads(), *map(_describe, self._opened()), *_objects(), *self._exit_handlers]
        if any(processes.descendants(os.getpid())):
            found.append("a subprocess")
        if signal.getitimer(signal.ITIMER_REAL)[0]:
            found.append("an alarm")
        return [hazard for hazard in dict.fromkeys(found) if hazard]

    def ports(self) -> list[int]:
        """The ports that the process has begun to listen on."""
        found = []
        for descriptor in self._opened():
            with suppress(OSError), _socket_at(descriptor) as opened:
                if opened.family in (socket.AF_INET, socket.AF_INET6) and not _peer(opened):
                    found.append(opened.getsockname()[1])
        return [port for port in found if port]

    def repairs(self) -> Callable[[], None]:
        """A function for the child of a fork: it stops sharing the connections and the files that are open now."""
        descriptors = self._opened()
        engine = getattr(sys.modules.get("sqlalchemy.engine"), "Engine", ())
        engines: list[Any] = [thing for thing in gc.get_objects() if issubclass(type(thing), engine)] if engine else []

        def repair() -> None:
            for pooling in engines:
                pooling.dispose(close=False)
            for descriptor in descriptors:
                with suppress(OSError):
                    _stop_sharing(descriptor)

        return repair

    def _opened(self) -> list[int]:
        return sorted(processes.open_descriptors() - self._descriptors)


def _threads() -> list[str]:
    if others := [thread.name for thread in threading.enumerate() if thread is not threading.main_thread()]:
        return [f"the thread {name}" for name in others[:3]]
    if not set(processes.thread_names()).issubset(_HARMLESS_THREADS):
        # A pool that can survive a fork, such as BLAS's, stops its threads before one.
        if (child := fork()) == 0:
            os._exit(0)
        os.waitpid(child, 0)
    names = [name for name in processes.thread_names() if name not in _HARMLESS_THREADS]
    return [f"a native library's thread ({name})" for name in names[:1]]


def _describe(descriptor: int) -> str | None:
    try:
        mode = os.fstat(descriptor).st_mode
        if stat.S_ISSOCK(mode):
            with _socket_at(descriptor) as opened:
                return f"a connection to {peer}" if (peer := _peer(opened)) else "a socket"
        if stat.S_ISCHR(mode) or stat.S_ISDIR(mode) or descriptor in _log_files():
            return None
        name = os.path.realpath(f"/dev/fd/{descriptor}")
    except OSError:  # a thread has closed it
        return None
    return f"the open file {name}" if stat.S_ISREG(mode) else f"an open {os.path.basename(name).partition(':[')[0]}"


def _log_files() -> set[int]:
    """The descriptors of log files. Forks can share them, since each record is appended and flushed."""
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    handlers = [handler for logger in loggers for handler in getattr(logger, "handlers", ())]
    return {to.stream.fileno() for to in handlers if isinstance(to, logging.FileHandler) and to.stream}


def _objects() -> Iterator[str]:
    """Random generators, which would give each executor the same numbers, and folders that any exit removes."""
    numpy = sys.modules.get("numpy.random")
    kinds: tuple[type, ...] = (random.Random, tempfile.TemporaryDirectory, *([numpy.BitGenerator] if numpy else []))
    # These are seeded afresh in each process.
    renewed: list[Any] = [random._inst, getattr(tempfile._name_sequence, "_rng", None)]  # type: ignore[attr-defined]
    if numpy:
        renewed.append(numpy.mtrand._rand._bit_generator)
    things = gc.get_objects()
    found = {kind for kind in set(map(type, things)) if issubclass(kind, kinds)} - {random.SystemRandom}
    for thing in things if found else ():
        if type(thing) in found and not any(thing is other for other in renewed):
            yield "a temporary folder" if isinstance(thing, tempfile.TemporaryDirectory) else "a random generator"
    if "torch" in sys.modules:
        yield "PyTorch's random generator"


def _socket_at(descriptor: int) -> closing[socket.socket]:
    # Making a socket object can change whether the descriptor blocks, and a duplicate shares that.
    default = socket.getdefaulttimeout()
    socket.setdefaulttimeout(None)
    duplicate = os.dup(descriptor)
    try:
        return closing(socket.socket(fileno=duplicate))
    except OSError:
        os.close(duplicate)
        raise
    finally:
        socket.setdefaulttimeout(default)


def _peer(opened: socket.socket) -> str | None:
    try:
        peer = opened.getpeername()
    except OSError:
        return None
    return f"{peer[0]}:{peer[1]}" if isinstance(peer, tuple) else str(peer) or None


def _stop_sharing(descriptor: int) -> None:
    mode, inheritable = os.fstat(descriptor).st_mode, os.get_inheritable(descriptor)
    if stat.S_ISSOCK(mode):
        with _socket_at(descriptor) as opened:
            if opened.type != socket.SOCK_STREAM or not _peer(opened):
                return
        # To its owner the server has hung up, so it reconnects or fails, and never reads another process's answer.
        dead, peer = socket.socketpair()
        with dead, peer:
            os.dup2(dead.fileno(), descriptor, inheritable)
    elif stat.S_ISREG(mode) and (flags := fcntl.fcntl(descriptor, fcntl.F_GETFL)) & os.O_ACCMODE != os.O_WRONLY:
        own = os.open(f"/dev/fd/{descriptor}", flags & (os.O_ACCMODE | os.O_APPEND))
        os.lseek(own, os.lseek(descriptor, 0, os.SEEK_CUR), os.SEEK_SET)
        os.dup2(own, descriptor, inheritable)
        os.close(own)


def yield_ports(taken: list[int]) -> None:
    """The app's first import keeps the ports that it bound. Here the same code gets a free port on loopback."""
    bind = socket.socket.bind

    def bind_elsewhere(listener: socket.socket, address: Any) -> None:
        if listener.family in (socket.AF_INET, socket.AF_INET6) and address[1] in taken:
            address = "127.0.0.1" if listener.family == socket.AF_INET else "::1", 0
        bind(listener, address)

    if taken:
        socket.socket.bind = bind_elsewhere  # type: ignore[method-assign,assignment]
