"""What Linux offers for keeping track of processes. Elsewhere these do the nearest safe thing."""

import atexit
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any, NoReturn

_SET_PDEATHSIG, _SET_CHILD_SUBREAPER = 1, 36
_THREADS_PATIENCE = 1.0
_PAGE = os.sysconf("SC_PAGE_SIZE")


@cache
def _prctl() -> Any:
    import ctypes

    return ctypes.CDLL(None).prctl if sys.platform == "linux" else lambda *_: 0


def adopt_orphans() -> None:
    """Descendants whose parent has died become this process's children, so that it can reap them."""
    _prctl()(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def die_with_parent(parent: int) -> None:
    _prctl()(_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
    if os.getppid() != parent:
        os._exit(1)


def exit_in_order() -> NoReturn:
    """Exits as a program does, with `atexit` and its files flushed, but waits only briefly for other threads."""

    def leave() -> None:
        atexit._run_exitfuncs()
        os._exit(0)

    impatience = threading.Timer(_THREADS_PATIENCE, leave)
    impatience.daemon = True
    with suppress(RuntimeError):  # at the limit of processes
        impatience.start()
    atexit.register(impatience.cancel)
    sys.exit(0)


def kill_group(leader: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)


def group_has_others() -> bool:
    """Whether any other live process is in this one's group."""
    if sys.platform != "linux":
        return True
    me = os.getpid()
    for name in os.listdir("/proc"):
        if name.isdigit() and int(name) != me:
            with suppress(OSError, ValueError):
                state, _, group = _read(f"/proc/{name}/stat").rpartition(b")")[2].split()[:3]
                if int(group) == me and state != b"Z":
                    return True
    return False


def descendants(pid: int) -> Iterator[int]:
    with suppress(OSError):
        for thread in os.listdir(f"/proc/{pid}/task"):
            for child in map(int, _read(f"/proc/{pid}/task/{thread}/children").split()):
                yield child
                yield from descendants(child)


def thread_names() -> list[str]:
    """The names of this process's other threads, including those of C libraries."""
    names = []
    with suppress(OSError):
        for thread in os.listdir("/proc/self/task"):
            with suppress(OSError):
                if int(thread) != os.getpid():
                    names.append(_read(f"/proc/self/task/{thread}/comm").decode(errors="replace").strip())
    return names


def open_descriptors() -> set[int]:
    listed = set(map(int, os.listdir("/dev/fd")))
    return {descriptor for descriptor in listed if os.path.exists(f"/dev/fd/{descriptor}")}  # less the listing's own


def resident_memory(pid: int) -> int:
    """The memory, in bytes, of a process and its descendants."""
    pages = 0
    for member in (pid, *descendants(pid)):
        with suppress(OSError, IndexError):
            pages += int(_read(f"/proc/{member}/statm").split()[1])
    return pages * _PAGE


def _read(path: str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.read()
