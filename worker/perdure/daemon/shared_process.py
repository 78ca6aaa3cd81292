"""One executor that many claims share. Each has a seat in it, which stands in for a process of its own.

To stop a run, its seat asks the executor to cancel that run's tasks. If they do not stop, or if the process dies,
blocks its loop or passes its memory, all its runs are evicted. None of them is blamed: each is claimed again, and then
gets a process of its own, where the one at fault is found alone.
"""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from typing import cast

from perdure.daemon.executors import Executor, describe_exit
from perdure.daemon.lending import Lender, Place, Tenant
from perdure.daemon.settings import Settings
from perdure.daemon.telemetry.logging import log
from perdure.executor import processes, protocol
from perdure.executor.protocol import uptime
from perdure.model.limits import format_size

_STOP_LIMIT = 2.0  # seconds for a run's tasks to end, where a process of its own would be killed at once
_TURN = 2.0  # seconds for which a process keeps its runs although another waits, so that each makes progress


class Seat:
    pid = None

    def __init__(self, process: SharedProcess, executor: Executor, number: int, tenant: Tenant) -> None:
        self._process = process
        self._executor = executor
        self._number = number
        self._tenant: Tenant | None = tenant
        self._limit: asyncio.TimerHandle | None = None  # while its tasks are being stopped
        self._closed = False

    def send(self, message: protocol.ToExecutor) -> None:
        self._executor.send(message, self._number)

    def entrust(self, workspace: str, secrets_stamp: int) -> None:
        self._executor.entrust(workspace, secrets_stamp)

    def is_first_claim(self) -> bool:
        return self._executor.is_first_claim()

    def kill(self, grace: float = 0) -> None:
        if not (self._limit or self._closed):
            self.send(protocol.Abandon(grace / 2))
            why = "held a run that would not stop"
            self._limit = asyncio.get_running_loop().call_later(max(_STOP_LIMIT, grace), self._process.kill, why)

    def release(self, *, clean: bool) -> None:
        self._tenant = None
        if clean:
            self.close()
        else:
            self.kill()

    def receive(self, message: protocol.ForClaim) -> None:
        tenant = self._tenant
        # A tenant that has gone may have asked for a stop just as the run ended by itself.
        if type(message) is protocol.Abandoned or (tenant is None and type(message) is protocol.End and message.clean):
            self.close()
            if tenant:
                tenant.executor_died(None)
        elif tenant:
            tenant.receive(message)

    def evict(self, why: str | None) -> None:
        tenant = self._tenant
        self.close()
        if tenant:
            tenant.executor_died(None, why)

    def close(self) -> None:
        self._closed = True
        if self._limit:
            self._limit.cancel()
        self._process.vacate(self._number)


class SharedProcess:
    """It is itself a tenant of the pool, from which it borrows its executor."""

    def __init__(self, settings: Settings, lender: Lender, on_close: Callable[[SharedProcess], None]) -> None:
        self._settings = settings
        self._lender = lender
        self._on_close = on_close
        self._executor: Executor | None = None
        self._waiting: dict[Tenant, None] = {}  # until it has its executor
        self._seats: dict[int, Seat] = {}  # also of runs that have ended, while their tasks are being stopped
        self._by_tenant: dict[Tenant, Seat] = {}
        self._last_number = 0
        self._silence = 0.0  # seconds since its loop last said that it turns
        self._verdict: str | None = None  # why the daemon killed it
        self._closed = False
        self._turn_ends = math.inf
        self.draining = False  # it takes no more runs, and ends with its last
        self.last_used = uptime()

    @property
    def started(self) -> bool:
        return self._executor is not None

    @property
    def load(self) -> int:
        return len(self._seats) + len(self._waiting)

    def add(self, tenant: Tenant) -> None:
        if (executor := self._executor) is None:
            self._waiting[tenant] = None
            return
        if not self._seats:
            self._silence = 0
        number = self._last_number = self._last_number + 1
        seat = self._seats[number] = self._by_tenant[tenant] = Seat(self, executor, number, tenant)
        tenant.move_in(seat)

    def release(self, tenant: Tenant, *, clean: bool) -> None:
        if (seat := self._by_tenant.pop(tenant, None)) is None:
            self._waiting.pop(tenant, None)
            self._close_if_drained()
        else:
            seat.release(clean=clean)

    def dismiss(self, tenant: Tenant) -> None:
        if seat := self._by_tenant.get(tenant):
            seat.kill(self._settings.grace)

    def vacate(self, number: int) -> None:
        self._seats.pop(number, None)
        if not self._seats:
            self.last_used = uptime()
            self._close_if_drained()

    def drain(self) -> None:
        self.draining = True
        self._close_if_drained()

    def give_way(self) -> None:
        """Drains it. Once it has had its turn, its runs are released at their next step boundary."""
        self.drain()
        if uptime() > self._turn_ends:
            self._turn_ends = math.inf
            for seat in self._seats.values():
                seat.send(protocol.Stop())

    def check(self, passed: float) -> None:
        """`passed` is the planned time since the last check, so that a freeze of the machine is no silence."""
        if self._seats and self._executor and self._executor.pid:
            self._silence += passed
            limit = self._settings.memory_limit
            if self._silence > self._settings.blocked_loop_limit:
                self.kill(f"had its event loop blocked for {self._settings.blocked_loop_limit:g} s")
            elif limit and processes.resident_memory(self._executor.pid) > limit:
                self.kill(f"passed the memory limit of {format_size(limit)}")

    def kill(self, why: str) -> None:
        self.draining, self._verdict = True, self._verdict or why
        if self._executor:
            self._executor.kill()

    def _close_if_drained(self) -> None:
        if self.draining and not (self.load or self._closed):
            self._closed = True
            self._on_close(self)
            self._lender.release(self, clean=self._verdict is None)

    # What the pool and the executor say

    def move_in(self, place: Place) -> None:
        self._executor = cast(Executor, place)  # the pool lends whole executors
        self._executor.share(self._seats)
        self._turn_ends = uptime() + _TURN
        while self._waiting:
            del self._waiting[tenant := next(iter(self._waiting))]
            self.add(tenant)

    def turned_away(self, problem: str) -> None:
        self.drain()
        for tenant in list(self._waiting):
            tenant.turned_away(problem)

    def receive(self, message: protocol.ForClaim) -> None:
        if type(message) is protocol.Alive:
            self._silence = 0
            if message.worn and not self.draining:
                log.info("a shared process takes no more runs, and is replaced", why=message.worn)
                self.drain()

    def executor_died(self, code: int | None, eviction: str | None = None) -> None:
        # If it ended with its fork server, no run is suspect, and all may share again.
        why = self._verdict or (None if code is None else f"ended with {describe_exit(code)}")
        if why and self._seats:
            log.warning("a shared process is lost, and its runs go on in processes of their own", why=why)
        self.drain()
        for seat in list(self._seats.values()):
            seat.evict(why)
