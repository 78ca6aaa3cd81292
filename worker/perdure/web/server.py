"""The sidecar: the daemon's child that serves HTTP and SMTP, fires schedules and polls, and does bulk actions."""

from __future__ import annotations

import asyncio
import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import NoReturn

import msgspec
from aiohttp import web

from perdure.client.bulk_worker import carry_on_with_bulk_actions
from perdure.daemon.lifetime import first_of, until_signalled
from perdure.daemon.sidecar import Setup
from perdure.daemon.telemetry.logging import configure, flush, log
from perdure.executor import processes
from perdure.store.database import Database
from perdure.triggers.deliveries import Deliveries
from perdure.triggers.scheduler import Scheduler
from perdure.triggers.smtp import serving_smtp
from perdure.triggers.webhooks import Webhooks
from perdure.web import endpoints


def application(deliveries: Deliveries) -> web.Application:
    """All that is served on --http."""
    app = web.Application()
    Webhooks(deliveries).add_to(app)
    endpoints.add_to(app, deliveries.database.url)
    return app


@asynccontextmanager
async def _serving_http(listener: socket.socket, deliveries: Deliveries, grace: float) -> AsyncIterator[None]:
    # A URL may hold a token, so there is no access log; and signatures are of the bytes that were sent.
    runner = web.AppRunner(application(deliveries), access_log=None, auto_decompress=False, shutdown_timeout=grace)
    await runner.setup()
    try:
        await web.SockSite(runner, listener, backlog=1024).start()
        yield
    finally:
        await runner.cleanup()


async def _serve(setup: Setup, control: socket.socket, stop: asyncio.Event) -> NoReturn:
    url = os.environ["PERDURE_DATABASE_URL"]
    # Each has its own connections, so that a flood of webhooks makes no schedule late.
    deliveries = Deliveries(Database(url, "deliveries", size=3, timeout=30))
    database = Database(url, "triggers", size=2, timeout=30)
    scheduler = Scheduler(
        database,
        apps=setup.apps,
        build=setup.build,
        flows=setup.flows,
        capabilities=setup.capabilities,
        lease=setup.lease,
    )
    async with AsyncExitStack() as servers:
        servers.push_async_callback(deliveries.notifier.flush)
        for name, descriptor, serving in (("smtp", setup.smtp, serving_smtp), ("http", setup.http, _serving_http)):
            if descriptor is not None:
                listener = socket.socket(fileno=descriptor)
                listener.set_inheritable(False)
                host, port = listener.getsockname()[:2]
                await servers.enter_async_context(serving(listener, deliveries, setup.grace))
                log.info(f"serving {name}", address=f"[{host}]:{port}" if ":" in host else f"{host}:{port}")
        control.sendall(b".")
        scheduling = asyncio.create_task(scheduler.run())
        await first_of(stop.wait(), asyncio.shield(scheduling), carry_on_with_bulk_actions(url, setup.lease))
        scheduler.stop()
    await scheduling
    flush()
    _end(0)


def _end(code: int) -> NoReturn:
    """Kills all that poll functions started, and exits.

    It does not wait for threads, which may be stuck on a mail server.
    """
    for pid in list(processes.descendants(os.getpid())):
        with suppress(OSError):
            os.kill(pid, signal.SIGKILL)
    os._exit(code)


def _end_with_daemon(control: socket.socket) -> None:
    with suppress(OSError):
        control.recv(1)
    _end(1)


class _LibraryLog(logging.Handler):
    """aiohttp's and asyncio's own reports, in the worker's format."""

    def emit(self, record: logging.LogRecord) -> None:
        log.error(record.getMessage(), logger=record.name, exc_info=record.exc_info)


def main() -> None:
    setup = msgspec.json.decode(sys.argv[1], type=Setup)
    control = socket.socket(fileno=setup.control)
    control.set_inheritable(False)
    threading.Thread(target=_end_with_daemon, args=[control], name="daemon", daemon=True).start()
    configure(setup.log_level, setup.log_json)
    logging.basicConfig(level=logging.ERROR, handlers=[_LibraryLog()])
    try:
        until_signalled(lambda stop: _serve(setup, control, stop))
    except Exception:
        log.exception("the sidecar failed")
        flush()
        _end(1)


if __name__ == "__main__":
    main()
