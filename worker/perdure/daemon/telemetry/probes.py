"""`/metrics`, `/healthz` and `/readyz`, served by threads so that no scraper can hold up the daemon's loop."""

from __future__ import annotations

import asyncio
import socket
import socketserver
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from perdure.daemon.telemetry.metrics import Metrics
from perdure.model.errors import Unavailable

_PATIENCE = 3.0


class Probes(socketserver.ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = True

    def __init__(
        self,
        address: tuple[str, int],
        metrics: Metrics,
        why_not_ready: Callable[[], str | None],
        measure: Callable[[], Coroutine[Any, Any, None]],
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._metrics = metrics
        self._why_not_ready = why_not_ready
        self._measure = measure
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        try:
            super().__init__(address, _Handler)
        except OSError as error:
            raise Unavailable(f"Cannot serve metrics on {address[0]}:{address[1]}: {error.strerror}.") from None
        threading.Thread(target=self.serve_forever, args=(3600,), name="probes", daemon=True).start()

    def close(self) -> None:
        # Shutting the socket down wakes the thread, which otherwise sleeps on.
        stopping = threading.Thread(target=self.shutdown, daemon=True)
        stopping.start()
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        stopping.join(1)
        self.server_close()

    def answer(self, path: str) -> tuple[int, str]:
        if path == "/healthz":
            return (200, "ok\n") if self._on_loop(asyncio.sleep(0)) else (503, "the daemon's loop is stuck\n")
        if path == "/readyz":
            problem = self._why_not_ready()
            return (503, f"{problem}\n") if problem else (200, "ok\n")
        if path == "/metrics":
            self._on_loop(self._measure())
            return 200, generate_latest(self._metrics.registry).decode()
        return 404, "There are /metrics, /healthz and /readyz.\n"

    def _on_loop(self, work: Coroutine[Any, Any, None]) -> bool:
        try:
            asyncio.run_coroutine_threadsafe(work, self._loop).result(_PATIENCE)
        except (TimeoutError, RuntimeError, Unavailable):
            return False
        return True

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A scraper that hangs up is not worth logging."""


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
