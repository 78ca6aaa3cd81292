"""The executors of one build of the app: starting them, lending them to claims, and letting them go.

A claim waits for whichever executor is free first, a new one or one that another claim gives back. Where starting one
takes more than a fork, one is kept ready, so that a slow import or lifespan is in no run's latency.
"""

from __future__ import annotations

import asyncio
import os
from collections.abc import Callable

from perdure.daemon.executors import Executor, describe_exit
from perdure.daemon.forkserver import ForkServer
from perdure.daemon.lending import Tenant
from perdure.daemon.settings import Settings
from perdure.daemon.telemetry.app_metrics import AppMetrics
from perdure.daemon.telemetry.logging import log
from perdure.executor import protocol
from perdure.executor.protocol import uptime
from perdure.model.errors import AppError
from perdure.model.flows import Manifest

_BROKEN = "Its worker's fork server has ended."
_IDLE_LIFE = 60.0
# How many executors may be starting at once. More forks would fill the server's socket; more imports, the cores.
_FORKS, _IMPORTS = 16, max(4, os.cpu_count() or 1)
# The least time for a second import, for any later start, and for an exit. The first two grow with the app's own.
_TRIAL_LIMIT, _START_LIMIT, _EXIT_LIMIT = 10.0, 60.0, 5.0


class Pool:
    """Lends executors to claims. If its fork server dies the pool is `broken`, and the daemon makes another."""

    def __init__(self, settings: Settings, metrics: AppMetrics, on_broken: Callable[[], None]) -> None:
        self._settings = settings
        self._metrics = metrics
        self._on_broken = on_broken
        self._server = ForkServer(settings, self._server_died)
        self._servers = [self._server]
        self._window = _FORKS
        self._import_limit: float | None = None
        self._start_limit: float | None = None
        self._first: asyncio.Future[None] | None = None
        self._keeps_spare = False
        self.problem: str | None = None  # why the last start failed
        self._failing = False  # whether to try for a spare only at the next `tidy`
        self._reported: set[str] = set()
        self.broken = True  # until it has warmed up

        self._waiting: dict[Tenant, tuple[str, int]] = {}  # with its workspace, and the stamp of its secrets
        self._starting: set[Executor] = set()
        # Since when each is idle. The newest is reused first, so that the others can be retired.
        self._idle: dict[Executor, float] = {}
        self._lent: dict[Executor, Tenant] = {}
        self._borrowed: dict[Tenant, Executor] = {}
        self._leaving: set[Executor] = set()

    # Starting up

    async def load(self) -> Manifest:
        """Imports the app for the first time. Raises AppError, as does `warm_up`."""
        self._loaded = await self._server.import_app()
        return self._loaded.manifest

    async def warm_up(self) -> None:
        """Settles how executors get the app, and starts the first."""
        hazards, plan = self._loaded.hazards, self._loaded.plan
        why = f"its import left {', '.join(hazards)}" if hazards else "its import left nothing that a fork spoils"
        if self._settings.slots and not (plan and await self._import_in_each(plan, why)):
            if hazards:
                log.warning("executors are forked from the imported app, and may hang or share its state", why=why)
            else:
                log.info("executors are forked from the imported app", why=why)
            await self._start_first()
        self.broken = False

    async def _import_in_each(self, plan: protocol.Plan, why: str) -> bool:
        """False if the app cannot be imported twice, which only trying it beside the first import can tell."""
        first, never = self._server, self._settings.preload == "never"
        self._server = ForkServer(self._settings, self._server_died)
        self._servers.append(self._server)
        self._window, self._import_limit = _IMPORTS, max(_TRIAL_LIMIT, 5 * plan.seconds)
        try:
            prepared = await self._server.prepare(plan)
            await self._start_first()
        except AppError as error:
            if never or self._import_limit is None:
                raise
            log.warning("the app cannot be imported twice; move what fails into a @perdure.lifespan", error=str(error))
            await self._server.close()
            self._server, self._window, self._import_limit = first, _FORKS, None
            return False
        log.info("each executor imports the app", why="--preload never" if never else why, shared=prepared.shared)
        self._keeps_spare = True
        if not plan.ports:  # an import that listens on ports is kept, to go on serving them
            await first.close()
        return True

    async def _start_first(self) -> None:
        began, self._first = uptime(), asyncio.get_running_loop().create_future()
        self._start_one()
        await self._first
        self._start_limit = max(_START_LIMIT, 10 * (uptime() - began))

    def _server_died(self, server: ForkServer) -> None:
        if server is self._server and not self.broken:
            self.broken = True
            self._turn_all_away()
            self._on_broken()

    # Lending

    def request(self, tenant: Tenant, workspace: str, secrets_stamp: int) -> None:
        if self.broken:
            tenant.turned_away(_BROKEN)
            return
        for executor in reversed(self._idle):
            if executor.may_serve(workspace, secrets_stamp):
                del self._idle[executor]
                self._lend(executor, tenant, workspace, secrets_stamp)
                break
        else:
            self._waiting[tenant] = workspace, secrets_stamp
        self._top_up()

    def release(self, tenant: Tenant, *, clean: bool = False, worn: str | None = None) -> None:
        if (executor := self._borrowed.pop(tenant, None)) is None:
            self._waiting.pop(tenant, None)
            return
        del self._lent[executor]
        if not clean:
            executor.kill()
        elif worn or executor.shared or executor.claims >= self._settings.recycle_after:
            if worn and worn not in self._reported:
                self._reported.add(worn)
                log.info("an executor is replaced, as any will be for this reason", why=worn)
            self._retire(executor)
        else:
            self._make_available(executor)

    def dismiss(self, tenant: Tenant) -> None:
        if executor := self._borrowed.pop(tenant, None):
            del self._lent[executor]
            self._leaving.add(executor)
            executor.send(protocol.Abandon())
            executor.kill_after(self._settings.grace)

    def _make_available(self, executor: Executor) -> None:
        for tenant, wanted in self._waiting.items():
            if executor.may_serve(*wanted):
                del self._waiting[tenant]
                self._lend(executor, tenant, *wanted)
                return
        if executor.claims:
            self._idle[executor] = uptime()
        else:  # it can serve any workspace, so it is used last
            self._idle = {executor: uptime(), **self._idle}

    def _lend(self, executor: Executor, tenant: Tenant, workspace: str, secrets_stamp: int) -> None:
        if secrets_stamp:
            executor.entrust(workspace, secrets_stamp)
        executor.count_claim()
        self._lent[executor], self._borrowed[tenant] = tenant, executor
        tenant.move_in(executor)

    # Growing and shrinking

    def _top_up(self) -> None:
        while not self.broken and len(self._starting) < self._window:
            spare = (self._keeps_spare or self.problem is not None) and not (self._idle or self._failing)
            if len(self._starting) >= len(self._waiting) + spare:
                break
            if self._idle and len(self._idle) + len(self._lent) + len(self._starting) > self._settings.slots:
                self._retire(next(iter(self._idle)))
            self._start_one()

    def _start_one(self) -> None:
        try:
            executor = self._server.fork(self)
        except OSError as error:
            self._start_failed(f"Cannot start an executor: {error.strerror}.")
        else:
            self._starting.add(executor)
            executor.kill_after(self._import_limit or self._start_limit)

    def _start_failed(self, problem: str) -> None:
        if self._first and not self._first.done():
            self._first.set_exception(AppError(problem))
        elif not self.broken:
            self.problem, self._failing = problem, True
            log.error("cannot start an executor", error=problem)
            if tenant := next(iter(self._waiting), None):
                del self._waiting[tenant]
                tenant.turned_away(problem)

    def _retire(self, executor: Executor) -> None:
        self._idle.pop(executor, None)
        self._leaving.add(executor)
        executor.send(protocol.Exit())
        executor.kill_after(max(_EXIT_LIMIT, self._settings.grace))

    def tidy(self) -> None:
        """Retires all but one of the executors that have long been idle, and tries again to have one ready."""
        for executor, since in list(self._idle.items())[:-1]:
            if since < uptime() - _IDLE_LIFE:
                self._retire(executor)
        self._failing = False
        if self._idle:
            self.problem = None
        self._top_up()

    def _turn_all_away(self) -> None:
        while self._waiting:
            self._waiting.popitem()[0].turned_away(_BROKEN)

    async def close(self) -> None:
        self.broken = True
        self._turn_all_away()
        for executor in list(self._idle):
            self._retire(executor)
        while self._leaving:  # this ends, since each is killed at its deadline
            await asyncio.sleep(0.005)
        for server in self._servers:
            await server.close()

    # What executors say

    def receive(self, executor: Executor, message: protocol.FromExecutor) -> None:
        if isinstance(message, protocol.ForClaim):
            if tenant := self._lent.get(executor):
                tenant.receive(message)
        elif type(message) is protocol.Output:
            log.info(message.text, stream="executor", pid=executor.pid)
        elif type(message) is protocol.Measured and executor.pid:
            self._metrics.update(executor.pid, message.families)
        elif type(message) is protocol.Imported and self._import_limit:
            self._import_limit = None
            executor.kill_after(None)
        elif type(message) is protocol.Ready and executor in self._starting:
            self._keeps_spare |= message.has_lifespans
            self._ready(executor)
        elif type(message) is protocol.NotLoaded and executor in self._starting:
            self._starting.remove(executor)
            self._start_failed(message.message)

    def _ready(self, executor: Executor) -> None:
        self._starting.remove(executor)
        self.problem, self._failing = None, False
        executor.kill_after(None)
        if self._first and not self._first.done():
            self._first.set_result(None)
        self._make_available(executor)
        self._top_up()

    def died(self, executor: Executor, code: int | None) -> None:
        if executor.pid:
            self._metrics.forget(executor.pid)
        self._idle.pop(executor, None)
        if executor in self._leaving:
            self._leaving.remove(executor)
            if executor.overdue:
                log.warning("an executor was killed: its code did not end in time", pid=executor.pid)
        elif executor in self._starting:
            self._starting.remove(executor)
            self._start_failed(_why_not_started(executor, code))
        elif tenant := self._lent.pop(executor, None):
            del self._borrowed[tenant]
            tenant.executor_died(code)
        self._top_up()


def _why_not_started(executor: Executor, code: int | None) -> str:
    if executor.overdue:
        return "An executor hung while it imported the app or entered its lifespan."
    if code is None:
        return "Cannot fork an executor: out of memory, or at the limit of processes or descriptors."
    return f"An executor ended with {describe_exit(code)} while it imported the app or entered its lifespan."
