"""A daemon's life: starting up, keeping its services going, and letting go of its runs."""

from __future__ import annotations

import asyncio
import os
import resource
import signal
import socket
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import Any

from perdure.daemon.catalog import Catalog
from perdure.daemon.claim import Claim, Services
from perdure.daemon.clock import DatabaseClock
from perdure.daemon.commit_queue import CommitQueue
from perdure.daemon.committer import Committer
from perdure.daemon.heartbeat import Heartbeat
from perdure.daemon.maintenance.checkpoints import checkpoint_forever
from perdure.daemon.maintenance.compaction import Compactor
from perdure.daemon.maintenance.delivery import Delivery
from perdure.daemon.maintenance.orphan_objects import collect_forever
from perdure.daemon.maintenance.retention import retain_forever
from perdure.daemon.maintenance.sweeper import Sweeper
from perdure.daemon.maintenance.table_expiry import expire_forever
from perdure.daemon.pool import Pool
from perdure.daemon.presence import Presence
from perdure.daemon.settings import Settings
from perdure.daemon.sidecar import Sidecar
from perdure.daemon.slots import Slots
from perdure.daemon.storage_thread import StorageThread
from perdure.daemon.telemetry.logging import log
from perdure.daemon.telemetry.metrics import Metrics
from perdure.daemon.telemetry.monitor import Monitor
from perdure.daemon.telemetry.reporting import Reporter
from perdure.daemon.telemetry.tracing import configured_tracing
from perdure.model import claims
from perdure.model.errors import PerdureError, Unavailable
from perdure.model.flows import Manifest
from perdure.store.database import Database
from perdure.store.migrate import check_schema, migrate
from perdure.store.notify import Notice, Notifier, listen

Service = Callable[[], Coroutine[Any, Any, None]]

# How long a daemon that stops waits for its releases to commit. After that their leases expire.
_LAST_COMMIT = 3.0
_TIDY_EVERY = 5.0


class Daemon:
    manifest: Manifest

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._id = f"{socket.gethostname()}:{os.getpid()}:{os.urandom(2).hex()}"
        self._pool_broke = asyncio.Event()
        self._cleanup = AsyncExitStack()

    async def close(self) -> None:
        """Closes what was opened. Call it also after a start that failed or was cancelled."""
        await self._cleanup.aclose()

    async def start(self) -> None:
        _prepare_process()
        self._assemble()
        self.manifest = await self._pool.load()
        await self._prepare_schema()
        await self._storage.do(self._storage.logs.objects.default.check())
        await self._pool.warm_up()
        await self._announce()
        self._cleanup.push_async_callback(self._withdraw)
        if address := self._settings.metrics:
            self._metrics.database_up.set_function(lambda: self._heartbeat.problem is None)
            self._monitor.serve(address)

    def _assemble(self) -> None:
        """Makes each part, and hands it the parts that it uses. Only this class knows them all."""
        settings, cleanup = self._settings, self._cleanup
        storage = self._storage = StorageThread(settings)
        cleanup.push_async_callback(storage.close)
        database = self._database = Database(settings.database_url, "upkeep", size=2, timeout=max(5, settings.lease))
        cleanup.callback(database.close)
        if tracing := configured_tracing(self._id):
            cleanup.callback(tracing.close)
        notifier = self._notifier = Notifier(database)
        metrics = self._metrics = Metrics()
        catalog = self._catalog = Catalog(settings, database, storage)
        clock, commits = DatabaseClock(), CommitQueue[Claim]()
        self._pool = Pool(settings, metrics.app, self._pool_broke.set)
        cleanup.push_async_callback(lambda: self._pool.close())

        permits = asyncio.Semaphore(settings.transaction_connections)
        services = Services(settings, catalog, storage, database, commits, permits, clock, metrics)
        slots = self._slots = Slots(services, self._pool)
        cleanup.push_async_callback(lambda: slots.shared.close())
        self._compactor = Compactor(storage)
        self._delivery = Delivery(database, notifier, on_ready=lambda: self._committer.look())
        self._committer = Committer(
            settings,
            self._id,
            catalog,
            slots,
            commits,
            notifier,
            Reporter(metrics, tracing, clock),
            on_posted=self._delivery.wake,
            on_uncompacted=self._compactor.wake,
        )
        cleanup.callback(self._committer.close)
        self._heartbeat = Heartbeat(settings, self._id, catalog, slots, clock, metrics, on_freed=self._committer.look)
        cleanup.callback(self._heartbeat.close)
        self._presence = Presence(self._id, database, slots)
        cleanup.callback(self._presence.close)
        self._sweeper = Sweeper(
            database,
            notifier,
            slots,
            self._delivery,
            max_lapses=settings.max_lapses,
            on_ready=self._committer.look,
            on_uncompacted=self._compactor.wake,
        )
        self._sidecar = Sidecar(settings, catalog, database)
        self._monitor = Monitor(database, self._id, metrics, self._why_not_ready)
        cleanup.callback(self._monitor.close)

    async def _prepare_schema(self) -> None:
        database = Database(self._settings.database_url, "migrate")
        try:
            if not self._settings.migrate:
                await check_schema(database)
            elif applied := await migrate(database):
                log.info("schema migrated", applied=applied)
        finally:
            database.close()

    async def _announce(self) -> None:
        await self._catalog.register(self.manifest)
        await self._heartbeat.beat()
        await self._catalog.announce()

    async def _withdraw(self) -> None:
        await self._notifier.flush()
        with suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(1):
                await self._database.fetch("remove_worker", self._id)

    def _why_not_ready(self) -> str | None:
        problem = (
            self._heartbeat.problem
            or self._committer.problem
            or self._sweeper.problem
            or self._sidecar.problem
            or self._pool.problem
        )
        return problem or (None if self._slots.claiming else "not taking runs")

    async def serve(self, until: Awaitable[object], *, only: str | None = None) -> None:
        """Executes runs until `until` is done, then lets go of them. With `only`, just that run and its descendants."""
        self._slots.open(only)
        tasks = [asyncio.create_task(_keep_going(service)) for service in self._services()]
        sidecar = [] if only else [asyncio.create_task(_keep_going(self._sidecar.run))]
        flows = [f"{spec.name}@{spec.version}" for spec in self._catalog.specs.values()]
        log.info("worker started", worker=self._id, build=self._catalog.build, slots=self._settings.slots, flows=flows)
        try:
            await until
        finally:
            for task in sidecar:
                task.cancel()  # now, so that the sidecar's grace period overlaps that of the runs
            await self._release_all()
            for task in tasks:
                task.cancel()
            await asyncio.wait([*tasks, *sidecar])
            for claim in list(self._slots.claims):
                claim.close()
        log.info("worker stopped", worker=self._id)

    def _services(self) -> list[Service]:
        settings, storage, metrics = self._settings, self._storage, self._metrics
        notices = {Notice.READY: self._committer.look, Notice.CONTROL: self._heartbeat.look}
        services: list[Service] = [
            self._committer.run,
            self._committer.run_large,
            self._slots.supervise,
            self._heartbeat.run,
            self._sweeper.run,
            self._delivery.run,
            self._compactor.run,
            self._monitor.run,
            self._tidy_pool_forever,
            self._replace_pool_forever,
            partial(checkpoint_forever, self._slots, storage, metrics, settings.checkpoint_every),
            partial(expire_forever, storage, settings.keep_tables),
            partial(collect_forever, storage, metrics, settings.retention),
            partial(listen, settings.database_url, notices),
        ]
        if settings.slots:
            services.append(self._presence.run)
        if settings.retention is not None:
            services.append(partial(retain_forever, storage, metrics, settings.retention))
        return services

    async def _release_all(self) -> None:
        log.info("worker stopping", runs=len(self._slots.claims), grace=self._settings.grace)
        self._heartbeat.stop_serving()
        self._slots.stop()
        await self._until_empty(self._settings.grace)
        for claim in list(self._slots.claims):
            claim.interrupt(claims.Released("released", "Its worker stopped while a step was in flight"))
        await self._until_empty(_LAST_COMMIT)

    async def _until_empty(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                # The statement that is under way may yet bring claims.
                await self._committer.quiet.wait()
                await self._slots.until_empty()

    async def _tidy_pool_forever(self) -> None:
        while True:
            await asyncio.sleep(_TIDY_EVERY)
            self._slots.shared.tidy()
            self._pool.tidy()

    async def _replace_pool_forever(self) -> None:
        while await self._pool_broke.wait():
            log.error("the fork server died; importing the app again")
            await asyncio.sleep(0.5)
            self._pool_broke.clear()
            await self._pool.close()
            pool = Pool(self._settings, self._metrics.app, self._pool_broke.set)
            try:
                self.manifest = await pool.load()
                await pool.warm_up()
                await self._announce()
            except BaseException as error:
                await pool.close()
                if not isinstance(error, PerdureError):
                    raise
                log.error("cannot serve the app", error=str(error))
                self._pool_broke.set()
                await asyncio.sleep(5)
            else:
                self._pool = pool
                self._slots.use(pool)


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
