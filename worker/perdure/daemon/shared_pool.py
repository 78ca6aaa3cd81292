"""Choosing a shared process for each run of a flow that has `isolation="shared"`."""

from __future__ import annotations

import asyncio

from perdure.daemon.lending import Lender, Quota, Tenant
from perdure.daemon.settings import Settings
from perdure.daemon.shared_process import SharedProcess
from perdure.executor.protocol import uptime

_IDLE_LIFE = 60.0


class SharedPool:
    """Spreads runs over `--shared-processes` processes.

    A process serves one workspace with one set of secrets, so each further workspace needs one more. Of those and of
    the ones that are draining there are at most `--slots`. Past that, workspaces take turns.
    """

    def __init__(self, settings: Settings, pool: Lender) -> None:
        self._settings = settings
        self._quota = Quota(pool, settings.shared_processes + settings.slots)
        self._processes: dict[SharedProcess, tuple[str, int]] = {}  # oldest first, with its workspace and stamp
        self._homes: dict[Tenant, SharedProcess] = {}

    @property
    def broken(self) -> bool:
        return self._quota.broken

    def request(self, tenant: Tenant, workspace: str, secrets_stamp: int) -> None:
        wanted, best, taking = (workspace, secrets_stamp), None, 0
        for process, serves in self._processes.items():
            if not process.draining:
                taking += 1
                if serves == wanted and (best is None or process.load < best.load):
                    best = process
        if best and (not best.load or taking >= self._settings.shared_processes or self._quota.is_full):
            self._homes[tenant] = best
            best.add(tenant)
        else:
            process = self._homes[tenant] = SharedProcess(self._settings, self._quota, self._forget)
            self._processes[process] = wanted
            process.add(tenant)
            self._quota.request(process, *wanted)
            self._make_room()

    def _make_room(self) -> None:
        """For each process that waits for its turn, one that has had its own gives way."""
        if queued := self._quota.queued:
            started = [process for process in self._processes if process.started]
            for process in sorted(started, key=lambda process: (not process.draining, process.load))[:queued]:
                process.give_way()

    def _forget(self, process: SharedProcess) -> None:
        del self._processes[process]

    def release(self, tenant: Tenant, *, clean: bool = False, worn: str | None = None) -> None:
        if process := self._homes.pop(tenant, None):
            process.release(tenant, clean=clean)

    def dismiss(self, tenant: Tenant) -> None:
        if process := self._homes.get(tenant):
            process.dismiss(tenant)

    def check(self, passed: float) -> None:
        for process in self._processes:
            process.check(passed)
        self._make_room()

    def tidy(self) -> None:
        """Ends the processes that have long been empty, except the newest."""
        for process in list(self._processes)[:-1]:
            if not process.load and process.last_used < uptime() - _IDLE_LIFE:
                process.drain()

    async def close(self) -> None:
        """Call it when no claim is left."""
        for process in list(self._processes):
            process.drain()
        while self._processes:  # this ends, since the tasks of each seat have a limit
            await asyncio.sleep(0.005)
