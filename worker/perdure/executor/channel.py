"""An executor's end of its socket to the daemon."""

from __future__ import annotations

import asyncio
import socket
import threading

import msgspec

from perdure.executor import protocol

_decoder = msgspec.msgpack.Decoder(list[tuple[int, protocol.ToExecutor]])


class Channel:
    """Sending blocks, so that any thread can do it, also while a step holds up the loop."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self._frames = protocol.Frames(_decoder)
        self._lock = threading.RLock()
        self._outbox: list[tuple[int, protocol.FromExecutor]] = []
        self._loop_thread: int | None = None

    def gather(self) -> None:
        """From now on, what the calling thread's loop sends in one turn goes in one frame."""
        self._loop, self._loop_thread = asyncio.get_running_loop(), threading.get_ident()

    def scatter(self) -> None:
        """Undoes `gather`, for when the loop has stopped."""
        self._loop_thread = None
        self.flush()

    def send(self, seat: int, message: protocol.FromExecutor) -> None:
        with self._lock:
            self._outbox.append((seat, message))
            if self._loop_thread != threading.get_ident():
                self.flush()
            elif len(self._outbox) == 1:
                self._loop.call_soon(self.flush)

    def flush(self) -> None:
        with self._lock:
            if self._outbox:
                messages, self._outbox = self._outbox, []
                self.connection.sendall(protocol.frame(messages))

    def read(self) -> list[list[tuple[int, protocol.ToExecutor]]] | None:
        """The frames that have arrived, without waiting. None once the daemon is gone."""
        return self._frames.read(self.connection)
