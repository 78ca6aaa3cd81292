"""The settings of a whole process that a run can change, and that the next run must not inherit.

A process in which one has changed is replaced, not put right: code that it has imported or cached since may depend on
the change, as a library does on a variable that it set when a step first imported it.
"""

from __future__ import annotations

import gc
import locale
import logging
import os
import resource
import signal
import socket
import sys
import time
import warnings
from collections.abc import Callable

from perdure.executor.pinning import raw_environment

_SIGNALS = (signal.SIGALRM, signal.SIGCHLD, signal.SIGHUP, signal.SIGINT, signal.SIGPIPE, signal.SIGTERM)
_LIMITS = (resource.RLIMIT_AS, resource.RLIMIT_CPU, resource.RLIMIT_FSIZE, resource.RLIMIT_NOFILE)
# `signal.getsignal` makes an enum of each answer, which takes ten times as long.
_handler_of = sys.modules["_signal"].getsignal


def _working_folder() -> str | None:
    try:
        return os.getcwd()
    except OSError:
        return None


class ProcessState:
    def __init__(self) -> None:
        umask = os.umask(0o077)
        os.umask(umask)
        self._readers: dict[str, Callable[[], object]] = {
            "the working folder": _working_folder,
            "os.environ": lambda: raw_environment().copy(),
            "the umask": lambda: os.umask(umask),  # the only way to read it is to set it
            "sys.path": lambda: sys.path[:],
            "the standard streams": lambda: (sys.stdin, sys.stdout, sys.stderr),
            "the locale": lambda: locale.setlocale(locale.LC_ALL),
            "the time zone": lambda: (time.tzname, time.timezone),
            "a signal's handler": lambda: list(map(_handler_of, _SIGNALS)),
            "an alarm": lambda: signal.getitimer(signal.ITIMER_REAL)[0] > 0,
            "a resource limit": lambda: list(map(resource.getrlimit, _LIMITS)),
            "the user or the priority": lambda: (os.geteuid(), os.getegid(), os.getpriority(os.PRIO_PROCESS, 0)),
            "a setting of the interpreter": lambda: (sys.getrecursionlimit(), gc.isenabled()),
            "the default socket timeout": socket.getdefaulttimeout,
            "the root logger": lambda: (logging.root.level, logging.root.manager.disable, logging.root.handlers[:]),
            # Libraries add the other kinds when they are imported, and those change no result.
            "a warnings filter": lambda: [rule for rule in warnings.filters if rule[0] == "error"],
        }
        self._expected = [read() for read in self._readers.values()]

    def change(self) -> str | None:
        """What differs from when this was made."""
        for (name, read), expected in zip(self._readers.items(), self._expected, strict=True):
            if read() != expected:
                return name
        return None
