"""How a claim gets a place to execute: a whole executor from the pool, or a seat in a shared one."""

from __future__ import annotations

from typing import Protocol

from perdure.executor import protocol


class Place(Protocol):
    @property
    def pid(self) -> int | None:
        """The process that is the tenant's alone, if it has one."""

    def send(self, message: protocol.ToExecutor) -> None: ...

    def kill(self) -> None:
        """Stops the tenant's code. Once it has stopped, the tenant's `executor_died` is called."""

    def entrust(self, workspace: str, secrets_stamp: int) -> None: ...

    def is_first_claim(self) -> bool:
        """True once for each process: that claim must bring the workspace's secrets."""


class Tenant(Protocol):
    def move_in(self, place: Place) -> None: ...

    def turned_away(self, problem: str) -> None:
        """No executor could be started for it."""

    def receive(self, message: protocol.ForClaim) -> None: ...

    def executor_died(self, code: int | None, eviction: str | None = None) -> None:
        """Called after the executor's last message. `code` is None if its death was not its own doing.

        `eviction` says what became of a shared process, for which no one run can be blamed.
        """


class Lender(Protocol):
    @property
    def broken(self) -> bool: ...

    def request(self, tenant: Tenant, workspace: str, secrets_stamp: int) -> None:
        """Calls the tenant's `move_in` or `turned_away`, now or later."""

    def release(self, tenant: Tenant, *, clean: bool = False, worn: str | None = None) -> None:
        """Takes back the tenant's place or its request. Unless it is `clean`, its code may still be running."""

    def dismiss(self, tenant: Tenant) -> None:
        """Its run was cancelled. The steps in flight have the grace to unwind. `release` follows."""


class Quota:
    """Lets only so many tenants at a time borrow from a lender. The others wait in order."""

    def __init__(self, lender: Lender, size: int) -> None:
        self._lender = lender
        self._size = size
        self._admitted: set[Tenant] = set()
        self._waiting: dict[Tenant, tuple[str, int]] = {}
        self._admitting = False

    @property
    def broken(self) -> bool:
        return self._lender.broken

    @property
    def is_full(self) -> bool:
        return len(self._admitted) >= self._size

    @property
    def queued(self) -> int:
        return len(self._waiting)

    def request(self, tenant: Tenant, workspace: str, secrets_stamp: int) -> None:
        self._waiting[tenant] = workspace, secrets_stamp
        self._admit()

    def release(self, tenant: Tenant, *, clean: bool = False, worn: str | None = None) -> None:
        self._waiting.pop(tenant, None)
        if tenant in self._admitted:
            self._admitted.remove(tenant)
            self._lender.release(tenant, clean=clean, worn=worn)
            self._admit()

    def dismiss(self, tenant: Tenant) -> None:
        self._lender.dismiss(tenant)

    def _admit(self) -> None:
        # A tenant that is turned away releases at once, and a long queue would recurse as deep as it is long.
        if self._admitting:
            return
        self._admitting = True
        try:
            while self._waiting and len(self._admitted) < self._size:
                tenant = next(iter(self._waiting))
                self._admitted.add(tenant)
                self._lender.request(tenant, *self._waiting.pop(tenant))
        finally:
            self._admitting = False
