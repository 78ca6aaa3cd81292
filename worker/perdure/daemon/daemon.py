"""A daemon's life: starting up, keeping its services going, and letting go of its runs."""

from __future__ import annotations

import asyncio
import os
import resource
import signal
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import Any

from perdure.daemon.archive import Archive
from perdure.daemon.checkpoints import checkpoint_forever, seal_forever
from perdure.daemon.expiry import expire_forever
from perdure.daemon.gauges import Gauges
from perdure.daemon.heartbeat import Heartbeat
from perdure.daemon.logging import log
from perdure.daemon.orphans import collect_forever
from perdure.daemon.pool import Pool
from perdure.daemon.probes import Probes
from perdure.daemon.retention import retain_forever
from perdure.daemon.settings import Settings
from perdure.daemon.sidecar import Sidecar
from perdure.daemon.slots import Slots
from perdure.daemon.upkeep import Upkeep
from perdure.model import claims
from perdure.model.errors import PerdureError, Unavailable
from perdure.model.flows import Manifest
from perdure.store.database import Database
from perdure.store.hints import Hint, listen
from perdure.store.migrate import check_schema, migrate

Service = Callable[[], Coroutine[Any, Any, None]]

# How long a daemon that stops waits for its releases to commit. After that their leases expire.
_LAST_COMMIT = 3.0


class Daemon:
    manifest: Manifest

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._pool_broke = asyncio.Event()
        self._cleanup = AsyncExitStack()

    async def close(self) -> None:
        """Also after a start that failed or was cancelled."""
        await self._cleanup.aclose()

    async def start(self) -> None:
        settings, cleanup = self._settings, self._cleanup
        _prepare_process()
        archive = Archive(settings)
        cleanup.push_async_callback(archive.close)
        slots = self._slots = Slots(settings, archive)
        cleanup.callback(slots.database.close)
        cleanup.callback(slots.committer.close)
        if slots.tracing:
            cleanup.callback(slots.tracing.close)
        slots.pool = Pool(settings, slots.metrics.app, self._pool_broke.set)
        cleanup.push_async_callback(lambda: slots.pool.close())
        self._heartbeat, self._upkeep, self._sidecar = Heartbeat(slots), Upkeep(slots), Sidecar(slots)
        cleanup.callback(self._heartbeat.close)

        self.manifest = await slots.pool.load()
        await self._prepare_schema()
        await archive.do(archive.logs.objects.default.check())
        await slots.pool.warm_up()
        await self._announce(self.manifest)
        cleanup.push_async_callback(self._withdraw)
        if settings.metrics:
            gauges = Gauges(slots.database, slots.metrics)
            slots.metrics.database_up.set_function(lambda: self._heartbeat.problem is None)
            probes = Probes(settings.metrics, slots.metrics, self._why_not_ready, gauges.refresh)
            cleanup.callback(probes.close)
            log.info("serving metrics", address=f"{settings.metrics[0]}:{probes.server_address[1]}")

    async def _prepare_schema(self) -> None:
        database = Database(self._settings.database_url, "migrate")
        try:
            if not self._settings.migrate:
                await check_schema(database)
            elif applied := await migrate(database):
                log.info("schema migrated", applied=applied)
        finally:
            database.close()

    async def _announce(self, manifest: Manifest) -> None:
        await self._slots.serve(manifest)
        await self._heartbeat.beat()

    async def _withdraw(self) -> None:
        await self._slots.hinter.flush()
        with suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(1):
                await self._slots.database.fetch("remove_worker", self._slots.worker_id)

    def _why_not_ready(self) -> str | None:
        problem = self._heartbeat.problem or self._upkeep.problem or self._sidecar.problem
        return problem or (None if self._slots.claiming else "not taking runs")

    async def serve(self, until: Awaitable[object], *, only: str | None = None) -> None:
        """Executes runs until `until` is done, then lets go of them. With `only`, just that run and its descendants."""
        slots = self._slots
        slots.only, slots.open = only, True
        hints = {Hint.READY: slots.committer.look, Hint.CONTROL: self._heartbeat.look}
        services: list[Service] = [
            slots.committer.run,
            slots.supervise,
            self._heartbeat.run,
            self._upkeep.sweep_forever,
            self._upkeep.deliver_forever,
            self._replace_pool_forever,
            partial(checkpoint_forever, slots),
            partial(seal_forever, slots),
            partial(expire_forever, slots),
            partial(collect_forever, slots),
            partial(listen, self._settings.database_url, hints),
        ]
        if self._settings.retention is not None:
            services.append(partial(retain_forever, slots))
        tasks = [asyncio.create_task(_keep_going(service)) for service in services]
        sidecar = [] if only else [asyncio.create_task(_keep_going(self._sidecar.run))]
        flows = [f"{spec.name}@{spec.version}" for spec in slots.specs.values()]
        log.info("worker started", worker=slots.worker_id, build=slots.build, slots=slots.settings.slots, flows=flows)
        try:
            await until
        finally:
            for task in sidecar:
                task.cancel()  # it has its grace while the runs have theirs
            await self._release_all()
            for task in tasks:
                task.cancel()
            await asyncio.wait([*tasks, *sidecar])
            for claim in list(slots.claims):
                claim.close()
        log.info("worker stopped", worker=slots.worker_id)

    async def _release_all(self) -> None:
        slots = self._slots
        log.info("worker stopping", runs=len(slots.claims), grace=self._settings.grace)
        slots.open = self._heartbeat.serving = False
        self._heartbeat.beat_now()
        for claim in slots.claims:
            claim.stop()
        await self._until_empty(self._settings.grace)
        for claim in list(slots.claims):
            claim.interrupt(claims.Released("released", "Its worker stopped while a step was in flight"))
        await self._until_empty(_LAST_COMMIT)

    async def _until_empty(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                # The statement that is under way may yet bring claims.
                await self._slots.committer.quiet.wait()
                while self._slots.claims:
                    await self._slots.emptied.wait()

    async def _replace_pool_forever(self) -> None:
        slots = self._slots
        while await self._pool_broke.wait():
            log.error("the fork server died; importing the app again")
            await asyncio.sleep(0.5)
            self._pool_broke.clear()
            await slots.pool.close()
            pool = Pool(self._settings, slots.metrics.app, self._pool_broke.set)
            try:
                self.manifest = await pool.load()
                await pool.warm_up()
                await self._announce(self.manifest)
            except BaseException as error:
                await pool.close()
                if not isinstance(error, PerdureError):
                    raise
                log.error("cannot serve the app", error=str(error))
                self._pool_broke.set()
                await asyncio.sleep(5)
            else:
                slots.pool = pool


async def _keep_going(service: Service) -> None:
    while True:
        try:
            await service()
        except Exception:
            log.exception("a service failed and is started again")
            await asyncio.sleep(1)


def _prepare_process() -> None:
    # Each executor takes a descriptor, and the usual soft limit is 1,024.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 8192)), hard))
    if os.getpid() == 1:
        signal.signal(signal.SIGCHLD, _reap_orphans)


def _reap_orphans(*_: object) -> None:
    """In a container with no init, every orphan becomes the daemon's child."""
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
