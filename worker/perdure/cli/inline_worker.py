"""`perdure.worker`: the `perdure worker` command in a child process, for the length of a block.

A process of its own keeps its leases while the caller blocks its loop or sits at a breakpoint, and leaves the
caller's logging and signals alone.
"""

from __future__ import annotations

import asyncio
import os
import socket
import subprocess
import sys
from contextlib import ExitStack
from types import ModuleType

import click
import msgspec

from perdure.cli import database
from perdure.cli import worker as command
from perdure.model import errors
from perdure.model.errors import AppError, InvalidInput, PerdureError, did_you_mean

_MARK = "PERDURE_INLINE_WORKER"


def worker(*apps: str | os.PathLike[str] | ModuleType, **flags: object) -> InlineWorker:
    """A worker for the length of a `with` or `async with` block: in a script, a notebook or an integration test.

    Each flag of `perdure worker` is a keyword, such as `slots=4` or `database_url=url`. With no database named, it
    uses the embedded one of the working folder, as `Client()` does. The block begins once the worker takes runs.
    """
    return InlineWorker([*_arguments(flags), "--", *map(_name_of, apps)])


def _name_of(app: str | os.PathLike[str] | ModuleType) -> str:
    if not isinstance(app, ModuleType):
        return os.fspath(app)
    if app.__name__ != "__main__":
        return app.__name__
    if not (file := getattr(app, "__file__", None)):
        raise InvalidInput("A worker imports its flows, so they must be in a file. In a notebook, use %%writefile.")
    return str(file)


def _arguments(flags: dict[str, object]) -> list[str]:
    known = {
        name: option
        for option in command.worker.params
        if isinstance(option, click.Option)
        for name in (str(option.name), option.opts[0].removeprefix("--").replace("-", "_"))
    }
    arguments = []
    for name, given in flags.items():
        if name not in known:
            raise InvalidInput(f"perdure.worker has no option {name}.{did_you_mean(name, known)}")
        flag = known[name].opts[0]
        for value in given if isinstance(given, list | tuple) else [given]:
            if known[name].is_flag:
                arguments += [flag] if value else []
            elif value is not None:
                arguments.append(f"{flag}={value.total_seconds() if hasattr(value, 'total_seconds') else value}")
    return arguments


class InlineWorker:
    """The child reads its arguments from a socket, answers once it serves, and stops when the socket closes."""

    def __init__(self, arguments: list[str]) -> None:
        self._arguments = arguments
        self._cleanup = ExitStack()

    def __enter__(self) -> None:
        with self._start() as starting:
            self._check(self._control.makefile("rb").readline())
            self._cleanup = starting.pop_all()

    def __exit__(self, *_exception: object) -> None:
        self._cleanup.close()

    async def __aenter__(self) -> None:
        self._cleanup = self._start()
        try:
            self._check(await asyncio.to_thread(self._control.makefile("rb").readline))
        except BaseException:
            await self.__aexit__()
            raise

    async def __aexit__(self, *_exception: object) -> None:
        await asyncio.to_thread(self._cleanup.close)

    def _start(self) -> ExitStack:
        if _MARK in os.environ:
            raise AppError('The app starts a worker when it is imported. Put that under `if __name__ == "__main__":`.')
        with ExitStack() as stack:
            self._control, theirs = socket.socketpair()
            stack.enter_context(self._control)
            # The app's modules are found wherever the caller finds them.
            path = os.pathsep.join(os.path.abspath(folder) for folder in sys.path)
            with theirs:
                self._child = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                    stdin=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                    env={**os.environ, "PYTHONPATH": path, _MARK: "1"},
                    start_new_session=True,  # interrupting a notebook's cell does not stop it
                )
            stack.callback(self._child.wait)
            stack.callback(self._control.shutdown, socket.SHUT_WR)
            self._control.sendall(msgspec.json.encode(self._arguments) + b"\n")
            return stack.pop_all()

    def _check(self, answer: bytes) -> None:
        if not answer:
            raise AppError(f"The worker ended with status {self._child.wait()} while it started. See its output.")
        if problem := msgspec.json.decode(answer):
            kind, message = problem
            raise getattr(errors, kind, PerdureError)(message)


def _serve(control: socket.socket) -> None:
    from perdure.daemon.lifetime import started, until_signalled

    arguments = msgspec.json.decode(control.makefile("rb").readline())
    try:
        flags = command.worker.make_context("perdure.worker", arguments).params
    except click.ClickException as error:
        raise InvalidInput(error.format_message()) from None

    async def serve(stop: asyncio.Event) -> None:
        def caller_left() -> None:
            loop.remove_reader(control)
            stop.set()

        async def attend() -> None:
            control.sendall(b"null\n")
            await stop.wait()

        loop = asyncio.get_running_loop()
        loop.add_reader(control, caller_left)
        async with started(settings, stop) as daemon:
            await daemon.serve(attend())

    with database.named_or_embedded(flags.pop("database_url")) as url:
        settings = command.configure(database_url=url, **flags)
        until_signalled(serve)


def main() -> None:
    with socket.socket(fileno=int(sys.argv[1])) as control:
        control.set_inheritable(False)
        control.setblocking(True)
        try:
            _serve(control)
        except PerdureError as error:
            control.sendall(msgspec.json.encode([type(error).__name__, str(error)]) + b"\n")


if __name__ == "__main__":
    main()
