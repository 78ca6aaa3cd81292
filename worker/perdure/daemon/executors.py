"""The daemon's end of one executor: its socket, and its process."""

from __future__ import annotations

import asyncio
import signal
import socket
from collections.abc import Mapping
from typing import Any, Protocol

import msgspec

from perdure.executor import processes, protocol

_decoder = msgspec.msgpack.Decoder(list[tuple[int, protocol.FromExecutor]])


class Listener(Protocol):
    def receive(self, executor: Executor, message: protocol.FromExecutor) -> None: ...

    def died(self, executor: Executor, code: int | None) -> None:
        """Called after the executor's last message. `code` is None if its death was not its own doing."""


class Receiver(Protocol):
    def receive(self, message: Any) -> None: ...


class Executor(asyncio.Protocol):
    def __init__(self, listener: Listener, connection: socket.socket) -> None:
        self._listener = listener
        self._frames = protocol.Frames(_decoder)
        self._transport: asyncio.WriteTransport | None = None
        self._killed = self._exited = self._silent = False
        self._code: int | None = None
        self._deadline: asyncio.TimerHandle | None = None
        self._early: list[bytes] = []  # what it said before its process id was known
        self.pid: int | None = None
        self.claims = 0
        self._entrusted: tuple[str, int] | None = None  # the workspace whose credentials it has had, and their stamp
        self.overdue = False
        self._has_had_claim = False
        self._seats: Mapping[int, Receiver] | None = None
        self._outbox: list[tuple[int, protocol.ToExecutor]] = []
        loop = self._loop = asyncio.get_running_loop()
        self._connecting = loop.create_task(loop.create_unix_connection(lambda: self, sock=connection))

    def may_serve(self, workspace: str, secrets_stamp: int) -> bool:
        """User code may keep a credential anywhere, so a process that has had one serves nobody else."""
        if self._killed or self._exited:
            return False
        return not self.claims or (self._entrusted or (workspace, 0)) == (workspace, secrets_stamp)

    def count_claim(self) -> None:
        self.claims += 1

    def entrust(self, workspace: str, secrets_stamp: int) -> None:
        self._entrusted = workspace, secrets_stamp

    def is_first_claim(self) -> bool:
        first, self._has_had_claim = not self._has_had_claim, True
        return first

    @property
    def shared(self) -> bool:
        return self._seats is not None

    def share(self, seats: Mapping[int, Receiver]) -> None:
        """From now on it holds many claims, and what is sent to them in one turn of the loop goes in one frame."""
        self._seats = seats
        self.send(protocol.Share())

    def send(self, message: protocol.ToExecutor, seat: int = 0) -> None:
        self._outbox.append((seat, message))
        if self._seats is None:
            self._flush()
        elif len(self._outbox) == 1:
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        messages, self._outbox = self._outbox, []
        if self._transport and not self._transport.is_closing():
            self._transport.write(protocol.frame(messages))

    def kill(self) -> None:
        self._killed = True
        if self.pid and not self._exited:
            processes.kill_group(self.pid)

    def kill_after(self, seconds: float | None) -> None:
        """Kills the process after this long, in place of any earlier deadline. None clears the deadline."""
        if self._deadline:
            self._deadline.cancel()
        self._deadline = None if seconds is None else asyncio.get_running_loop().call_later(seconds, self._time_out)

    def _time_out(self) -> None:
        self.overdue = True
        self.kill()

    # What the fork server says

    def forked(self, pid: int) -> None:
        self.pid = pid
        if self._killed:
            self.kill()
        while self._early:
            self.data_received(self._early.pop(0))

    def exited(self, code: int | None) -> None:
        self._exited, self._code = True, code
        self.kill_after(None)
        if self._silent:
            self._listener.died(self, code)
        else:
            # A process that left the group may hold the socket open.
            asyncio.get_running_loop().call_later(1, self._hang_up)

    def _hang_up(self) -> None:
        if self._transport:
            self._transport.abort()

    # What the socket says

    def connection_made(self, transport: Any) -> None:
        self._transport = transport

    def data_received(self, data: bytes) -> None:
        if self.pid is None:
            self._early.append(data)
            return
        for messages in self._frames.feed(data):
            for seat, message in messages:
                if not seat:
                    self._listener.receive(self, message)
                elif self._seats and (receiver := self._seats.get(seat)):
                    receiver.receive(message)

    def connection_lost(self, _error: Exception | None) -> None:
        self._silent = True
        if self._exited:
            self._listener.died(self, self._code)
        elif not self._deadline:  # with a deadline it may be exiting by itself, and gets that time
            self.kill()


def describe_exit(code: int) -> str:
    if code >= 0:
        return f"exit status {code}"
    try:
        return f"signal {signal.Signals(-code).name}"
    except ValueError:
        return f"signal {-code}"
