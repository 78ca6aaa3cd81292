"""Calling users' poll functions, in processes that have imported the app and can be killed."""

from __future__ import annotations

import asyncio
import os
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import msgspec
import structlog

from perdure.executor import processes
from perdure.model import codec, secrets
from perdure.model.errors import AppError
from perdure.model.flows import FlowSpec

log = structlog.get_logger()

_MOST_PROCESSES = 4
_IMPORT_TIMEOUT = 300.0
_EXIT_TIMEOUT = 1.5  # less than the daemon gives the sidecar to stop


class Call(msgspec.Struct):
    flow: str
    version: int
    function: str
    cursor: bytes
    stored: secrets.Stored


class Answer(msgspec.Struct):
    """The answer to a Call. A new process first sends one unasked, to say whether it could load the app."""

    value: bytes = b""
    error: str | None = None
    printed: str = ""


def frame(message: Call | Answer) -> bytes:
    data = msgspec.msgpack.encode(message)
    return len(data).to_bytes(4) + data


class _Process:
    def __init__(self, apps: Sequence[str], stamp: int) -> None:
        self.stamp = stamp  # user code may keep a secret, so a process serves one version of one workspace's
        self._socket, theirs = socket.socketpair()
        self._socket.setblocking(False)
        with theirs:
            self.child = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-m",
                    "perdure.triggers.poll_process",
                    str(theirs.fileno()),
                    str(os.getpid()),
                    *apps,
                ],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                process_group=0,
            )

    async def ask(self, call: Call | None, timeout: float, what: str) -> Answer:
        try:
            async with asyncio.timeout(timeout):
                if call:
                    await asyncio.get_running_loop().sock_sendall(self._socket, frame(call))
                return msgspec.msgpack.decode(await self._read(int.from_bytes(await self._read(4))), type=Answer)
        except TimeoutError:
            raise AppError(f"{what} took more than {timeout:g} s, and its process was killed.") from None
        except ConnectionError:
            code = self.kill()
            raise AppError(
                f"{what} ended its process with {f'signal {-code}' if code < 0 else f'exit status {code}'}."
            ) from None

    async def _read(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            if not (piece := await asyncio.get_running_loop().sock_recv(self._socket, min(size - len(data), 2**20))):
                raise ConnectionResetError
            data += piece
        return bytes(data)

    async def end(self) -> None:
        """Lets an idle process end its app's lifespans, which it does when no more calls can come."""
        try:
            with suppress(OSError):  # it is gone, or it has taken too long
                self._socket.shutdown(socket.SHUT_WR)
                async with asyncio.timeout(_EXIT_TIMEOUT):
                    await self._read(1)
        finally:
            self.kill()

    def kill(self) -> int:
        if self.child.returncode is None:
            processes.kill_group(self.child.pid)
        self._socket.close()
        return self.child.wait()


class PollPool:
    """A process is kept for the next call, since importing an app can take far longer than a poll."""

    def __init__(self, apps: Sequence[str]) -> None:
        self._apps = apps
        self._idle: list[_Process] = []
        self._room = asyncio.Semaphore(_MOST_PROCESSES)

    async def call(self, flow: FlowSpec, function: str, cursor: Any, timeout: float) -> tuple[list[Any], Any]:
        call = Call(flow.name, flow.version, function, codec.encode(cursor), secrets.current().stored)
        async with self._room:
            process = await self._take(call.stored.stamp)
            try:
                answer = await process.ask(call, timeout, function)
            except BaseException:
                process.kill()
                raise
            self._idle.append(process)
        for line in answer.printed.splitlines():
            log.info(line, stream="poll", flow=flow.name)
        if answer.error is not None:
            raise AppError(answer.error)
        items, cursor = codec.decode(answer.value, reveal=True)
        return items, cursor

    async def _take(self, stamp: int) -> _Process:
        while self._idle:
            if (process := self._idle.pop()).child.poll() is None and process.stamp == stamp:
                return process
            await process.end()
        process = _Process(self._apps, stamp)
        try:
            if error := (await process.ask(None, _IMPORT_TIMEOUT, "Importing the app")).error:
                raise AppError(error)
        except BaseException:
            process.kill()
            raise
        return process

    async def close(self) -> None:
        idle, self._idle = self._idle, []
        await asyncio.gather(*(process.end() for process in idle))
