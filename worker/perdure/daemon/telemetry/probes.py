"""`/metrics`, `/healthz` and `/readyz`, served by threads so that no scraper can hold up the daemon's loop."""

from __future__ import annotations

import asyncio
import errno
import io
import os
import socket
import socketserver
import threading
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from perdure.daemon.listeners import open_listener, refusal
from perdure.daemon.telemetry.metrics import Metrics
from perdure.model.errors import Unavailable

_PATIENCE = 3.0
_PAUSE = 0.05


class Probes(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(
        self,
        address: tuple[str, int],
        metrics: Metrics,
        why_not_ready: Callable[[], str | None],
        measure: Callable[[], Coroutine[Any, Any, None]],
        try_connecting: Callable[[], Coroutine[Any, Any, str | None]],
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._metrics = metrics
        self._why_not_ready = why_not_ready
        self._measure = measure
        self._try_connecting = try_connecting
        socketserver.BaseServer.__init__(self, address, _Handler)  # the rest would make a socket of one family
        try:
            self.socket = open_listener(address)
        except OSError as error:
            raise Unavailable(f"Cannot serve metrics on {refusal(address, error)}.") from None
        self.server_address = self.socket.getsockname()
        self._spare: io.FileIO | None = _spare_descriptor()
        threading.Thread(target=self.serve_forever, args=(3600,), name="probes", daemon=True).start()

    def close(self) -> None:
        # Shutting the socket down wakes the thread, which otherwise sleeps on.
        stopping = threading.Thread(target=self.shutdown, daemon=True)
        stopping.start()
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        stopping.join(1)
        self.server_close()
        if self._spare:
            self._spare.close()

    # A worker that has run out of descriptors or threads must still say so, and must not be taken for dead.

    def get_request(self) -> tuple[socket.socket, Any]:
        try:
            accepted = self.socket.accept()
        except OSError as error:
            if error.errno not in (errno.EMFILE, errno.ENFILE):
                raise
            if self._spare is None:
                time.sleep(_PAUSE)  # the caller is still there, so the next try comes at once
                raise
            self._spare.close()
            self._spare = None
            return self.socket.accept()
        with suppress(OSError):
            self._spare = self._spare or _spare_descriptor()
        return accepted

    def process_request(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request(request, client_address)
        except RuntimeError:
            self.process_request_thread(request, client_address)

    def answer(self, path: str) -> tuple[int, str]:
        if path == "/healthz":
            return _verdict(self._on_loop(asyncio.sleep(0), otherwise="the daemon's loop is stuck"))
        if path == "/readyz":
            slow = f"a new connection took over {_PATIENCE:g} s, or the daemon's loop is stuck"
            return _verdict(self._why_not_ready() or self._on_loop(self._try_connecting(), otherwise=slow))
        if path == "/metrics":
            self._on_loop(self._measure())
            return 200, generate_latest(self._metrics.registry).decode()
        return 404, "There are /metrics, /healthz and /readyz.\n"

    def _on_loop(self, work: Coroutine[Any, Any, str | None], otherwise: str | None = None) -> str | None:
        try:
            return asyncio.run_coroutine_threadsafe(work, self._loop).result(_PATIENCE)
        except (TimeoutError, RuntimeError, Unavailable):
            return otherwise

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A scraper that hangs up is not worth logging."""


def _spare_descriptor() -> io.FileIO:
    return io.FileIO(os.devnull)


def _verdict(problem: str | None) -> tuple[int, str]:
    return (503, f"{problem}\n") if problem else (200, "ok\n")


class _Handler(BaseHTTPRequestHandler):
    server: Probes
    timeout = 10

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        status, text = self.server.answer(path)
        body = text.encode()
        self.send_response(status)
        self.send_header("Content-Type", CONTENT_TYPE_LATEST if path == "/metrics" else "text/plain; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *_args: Any) -> None:
        pass
