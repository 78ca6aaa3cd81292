"""The daemon's side of the process that serves HTTP and SMTP and fires triggers, away from the heartbeat."""

from __future__ import annotations

import asyncio
import os
import socket
import subprocess
import sys
from contextlib import suppress

import msgspec

from perdure.daemon.catalog import Catalog
from perdure.daemon.executors import describe_exit
from perdure.daemon.settings import Settings
from perdure.daemon.telemetry.logging import log
from perdure.executor import processes
from perdure.model.errors import Unavailable
from perdure.store.database import Database

_LOOK_EVERY = 1.0
_LAST_WORDS = 2.0  # after the grace


class Setup(msgspec.Struct, frozen=True, kw_only=True):
    """What the sidecar is told. The database's URL is in its environment, where other users cannot read it."""

    control: int  # descriptors
    http: int | None
    smtp: int | None
    apps: tuple[str, ...]
    build: str
    flows: list[int]
    capabilities: list[str]
    lease: float
    grace: float
    log_level: str
    log_json: bool | None


class Sidecar:
    def __init__(self, settings: Settings, catalog: Catalog, database: Database) -> None:
        self._settings = settings
        self._catalog = catalog
        self._database = database
        self._listeners = [listener for listener in (settings.http, settings.smtp) if listener]
        self._serving = False

    @property
    def problem(self) -> str | None:
        return "not serving its ports" if self._listeners and not self._serving else None

    async def run(self) -> None:
        """Keeps the process going, from when there is a use for it until this is cancelled."""
        try:
            while not (self._listeners or await self._has_work()):
                await asyncio.sleep(_LOOK_EVERY)
            while True:
                try:
                    code = await self._run_once()
                except OSError as error:  # the worker is short of descriptors or processes
                    log.warning("cannot start the sidecar; trying again", error=error.strerror)
                else:
                    log.error("the sidecar died and is started again", cause=describe_exit(code))
                await asyncio.sleep(0.5)
        except asyncio.CancelledError:
            # While the daemon lets go of its runs, callers are better refused than kept waiting.
            for listener in () if self._settings.reloads else self._listeners:
                listener.close()
            raise

    async def _has_work(self) -> bool:
        with suppress(Unavailable):
            return bool(await self._database.value("sidecar_wanted"))
        return False

    async def _run_once(self) -> int:
        """The process sends a byte once it serves. Each side learns of the other's death when the socket closes."""
        loop = asyncio.get_running_loop()
        control, theirs = socket.socketpair()
        with control:
            with theirs:
                child = self._spawn(theirs)
            control.setblocking(False)
            try:
                while await loop.sock_recv(control, 1):
                    self._serving = True
            except asyncio.CancelledError:
                self._serving = False
                child.terminate()
                with suppress(TimeoutError):
                    async with asyncio.timeout(self._settings.grace + _LAST_WORDS):
                        while child.poll() is None:
                            await asyncio.sleep(0.01)
                raise
            finally:
                self._serving = False
                if child.returncode is None:
                    processes.kill_group(child.pid)
                while child.poll() is None:
                    await asyncio.sleep(0.01)
        return child.returncode

    def _spawn(self, control: socket.socket) -> subprocess.Popen[bytes]:
        settings = self._settings
        setup = Setup(
            control=control.fileno(),
            http=settings.http.fileno() if settings.http else None,
            smtp=settings.smtp.fileno() if settings.smtp else None,
            apps=settings.apps,
            build=self._catalog.build,
            flows=list(self._catalog.specs),
            capabilities=self._catalog.capabilities,
            lease=settings.lease,
            grace=settings.grace,
            log_level=settings.log_level,
            log_json=settings.log_json,
        )
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "perdure.web.server", msgspec.json.encode(setup).decode()],
            stdin=subprocess.DEVNULL,
            stdout=2,
            pass_fds=[inherited.fileno() for inherited in (control, *self._listeners)],
            env={**os.environ, "PERDURE_DATABASE_URL": settings.database_url},
            start_new_session=True,  # it must outlive a kill of the daemon's group, to end its own children
        )
