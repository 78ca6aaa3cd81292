"""A fork server: it forks executors, and takes them all with it when it ends.

The first one imports the app. If that left nothing that a fork spoils, executors are forked from it, and start in
milliseconds. Otherwise the daemon starts a second one with a plan of that import. The second loads only the libraries
that are safe, and each of its executors imports the app for itself.
"""

from __future__ import annotations

import gc
import os
import select
import shutil
import signal
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

import msgspec

from perdure.executor import fork_safety, output, processes, protocol, randomness
from perdure.executor.app import App, import_app, locate
from perdure.executor.executor import Executor
from perdure.executor.libraries import import_safe_libraries
from perdure.executor.pinning import ImportRecord, pinned
from perdure.model.errors import AppError, PerdureError

_EXIT_LIMIT = 5  # seconds


class ForkServer:
    def __init__(self, control: socket.socket, scratch: str) -> None:
        self._control = control
        self._scratch = scratch
        self._executors: set[int] = set()
        self._woken, self._waker = socket.socketpair()
        self._waker.setblocking(False)
        self._old_wakeup = signal.set_wakeup_fd(self._waker.fileno(), warn_on_full_buffer=False)
        self._old_handler = signal.signal(signal.SIGCHLD, _ignore)

    def serve(self) -> socket.socket:
        """Returns only in an executor, with its socket."""
        with suppress(OSError):
            while True:
                readable, _, _ = select.select([self._control, self._woken], [], [])
                if self._woken in readable:
                    self._woken.recv(4096)
                    self._reap()
                if self._control in readable:
                    request, sockets, _, _ = socket.recv_fds(self._control, 1, 1)
                    if not request:
                        break  # the daemon is gone
                    if not sockets:
                        self._tell(protocol.Forked(None))  # no descriptor was free for it
                    elif self._fork(sockets[0]):
                        return socket.socket(fileno=sockets[0])
        return self._end()

    def _tell(self, message: protocol.FromForkServer) -> None:
        self._control.sendall(protocol.frame(message))

    def _fork(self, descriptor: int) -> bool:
        """Whether this is the child."""
        server, pid = os.getpid(), None
        with suppress(OSError):
            pid = fork_safety.fork()
        if pid == 0:
            self._become_executor(descriptor, server)
            return True
        os.close(descriptor)
        if pid:
            # Both sides set the group, so that it exists before either goes on.
            with suppress(OSError):
                os.setpgid(pid, pid)
            self._executors.add(pid)
        self._tell(protocol.Forked(pid))
        return False

    def _become_executor(self, descriptor: int, server: int) -> None:
        try:
            os.setpgid(0, 0)
            processes.die_with_parent(server)
            signal.set_wakeup_fd(self._old_wakeup)
            signal.signal(signal.SIGCHLD, self._old_handler or signal.SIG_DFL)
            os.register_at_fork(after_in_child=_heed_signals)
            for inherited in (self._control, self._woken, self._waker):
                inherited.close()
            os.set_inheritable(descriptor, False)
        except OSError:
            os._exit(1)  # if it were raised, `serve` would take the error for the server's own

    def _reap(self) -> None:
        with suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                pid, status = ended
                if pid in self._executors:
                    self._executors.remove(pid)
                    processes.kill_group(pid)
                    self._tell(protocol.Exited(pid, os.waitstatus_to_exitcode(status)))
                    shutil.rmtree(f"{self._scratch}/{pid}", ignore_errors=True)

    def _end(self) -> NoReturn:
        # These include processes that left their executor's group.
        descendants = list(processes.descendants(os.getpid()))
        for pid in self._executors:
            processes.kill_group(pid)
        for pid in descendants:
            with suppress(OSError):
                os.kill(pid, signal.SIGKILL)
        for pid in (*self._executors, *descendants):
            with suppress(ChildProcessError):
                os.waitpid(pid, 0)
        shutil.rmtree(self._scratch, ignore_errors=True)
        # No daemon may be left to kill it if the app's `atexit` hangs.
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(_EXIT_LIMIT)
        processes.exit_in_order()


def _ignore(*_: object) -> None:
    """Unlike SIG_IGN, a handler is not passed on to the programs that steps start."""


def _heed_signals() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.default_int_handler)


def _import_here(setup: protocol.Setup) -> tuple[protocol.Loaded, Callable[[], App]]:
    """The answer for the daemon, and what an executor that is forked from here calls to get the app."""
    targets = [locate(given) for given in setup.apps]
    survey, record, began = fork_safety.Survey(), ImportRecord(), time.monotonic()
    with survey.noting_exit_handlers(), record.recording():
        app = import_app(targets)
    seconds, manifest = time.monotonic() - began, app.manifest
    gc.collect()  # so that objects which are already garbage do not count as hazards
    hazards, plan = survey.hazards(), None
    if setup.preload == "never" or (hazards and setup.preload == "auto"):
        plan = protocol.Plan(targets, record.modules(app.sources), sys.path, list(app.flows), survey.ports(), seconds)
    repair, generators = survey.repairs(), randomness.Generators()

    def inherit() -> App:
        repair()
        generators.reset(forked=True)
        return app

    return protocol.Loaded(manifest, hazards, plan), inherit


def _prepare(setup: protocol.Setup, plan: protocol.Plan) -> tuple[protocol.Prepared, Callable[[], App]]:
    before = len(sys.modules)
    if setup.preload != "never":
        import_safe_libraries(plan)
    pinned.pin(plan.modules)
    generators = randomness.Generators()

    def import_afresh() -> App:
        generators.reset(forked=True)
        fork_safety.yield_ports(plan.ports)
        app = import_app(plan.targets)
        pinned.check()
        if app.flows.keys() != set(plan.flows):
            raise AppError("This import defined other flows than the one when the worker started. Restart the worker.")
        return app

    return protocol.Prepared(len(sys.modules) - before), import_afresh


def main() -> None:
    # A supervisor may signal every process of the service. When to stop is the daemon's decision.
    signal.signal(signal.SIGTERM, _ignore)
    signal.signal(signal.SIGINT, _ignore)
    control = socket.socket(fileno=int(sys.argv.pop()))
    control.set_inheritable(False)
    control.setblocking(True)
    size = int.from_bytes(control.recv(4, socket.MSG_WAITALL))
    load = msgspec.msgpack.decode(control.recv(size, socket.MSG_WAITALL), type=protocol.Load)
    processes.adopt_orphans()
    output.capture_streams()
    randomness.count_seedings()
    try:
        answer, get_app = _prepare(load.setup, load.plan) if load.plan else _import_here(load.setup)
    except PerdureError as error:
        control.sendall(protocol.frame(protocol.NotLoaded(str(error))))
        os._exit(1)
    # What the collector never visits stays shared with the executors.
    gc.collect()
    gc.freeze()
    control.sendall(protocol.frame(answer))
    Executor(ForkServer(control, load.setup.tables.scratch).serve(), load.setup).serve(get_app)


if __name__ == "__main__":
    main()
