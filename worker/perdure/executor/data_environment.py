"""What data steps get in a claim: a share of the machine, and a way to store and fetch their tables."""

from __future__ import annotations

import asyncio
import os
import re
import shutil
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from perdure.data.paths import Place, check_reach
from perdure.executor.protocol import Setup
from perdure.model import claims
from perdure.model.errors import Damaged, StepError
from perdure.model.limits import MIB
from perdure.model.tables import Budget, TableFile
from perdure.store.database import Connection, Database
from perdure.store.objects import Objects
from perdure.store.objects.tables import Tables
from perdure.store.outages import insist

if TYPE_CHECKING:
    from perdure.engine.execution import Execution

Permit = Callable[[], AbstractAsyncContextManager[None]]
# That of the claim which is storing or fetching a table. The store serves all claims of the process.
_permit: ContextVar[Permit] = ContextVar("perdure table permit")

# DuckDB's limit is not a hard cap, and Python and the libraries need room beside it.
_BESIDE_DUCKDB, _SHARE = 128 * MIB, 0.5
_LEAST_MEMORY, _LEAST_DEFAULT = 48 * MIB, 384 * MIB
# What a URL leaves out comes from the worker's PG* variables and .pgpass, and on a socket the server knows its account.
_PART = r"[^\s/?#@]+"
_WHOLE_URL = re.compile(
    rf"postgres(ql)?://[^\s:/?#@]+:{_PART}@(\w[\w.-]*|\[[\w:.]+\])(:\d+)?/{_PART}(\?sslmode=[\w-]+)?[\r\n]*"
)


class _Borrowed(Database):
    """Connected only while it holds a permit, so that a worker's connections do not grow with its slots."""

    @asynccontextmanager
    async def connection(self) -> AsyncIterator[Connection]:
        async with _permit.get()(), super().connection() as connection:
            try:
                yield connection
            except BaseException:
                connection.terminate()
                raise
            await connection.close(timeout=5)


@cache
def _stores(storage: str) -> tuple[_Borrowed, Tables]:
    """The database and the table store. They are kept across claims, since an S3 client is slow to make."""
    database = _Borrowed(os.environ["PERDURE_DATABASE_URL"], "tables", size=1000)
    return database, Tables(Objects(database, storage))


def _machine_memory() -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for container in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path(container).read_text()))
    return min(limits)


class ClaimEnvironment:
    def __init__(self, execution: Execution, setup: Setup, permit: Permit, *, graph: bool) -> None:
        self._execution = execution
        self._graph = graph
        self._run = execution.run
        self._allowance = setup.tables
        self._memory_limit = setup.memory_limit
        self._permit = permit
        self._database, self._tables = _stores(setup.tables.storage)
        self._cached: dict[TableFile, Path] = {}  # the last used is last
        self._fetching: dict[TableFile, asyncio.Lock] = defaultdict(asyncio.Lock)

    @cached_property
    def folder(self) -> Path:
        """The claim's scratch folder.

        It lies under the process's id, so the fork server can remove it after a death.
        """
        scratch = Path(self._allowance.scratch)
        folder = scratch / str(os.getpid()) / f"{self._run.run_id}-{self._run.epoch}"
        try:
            scratch.mkdir(0o700, exist_ok=True)
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            message = f"Data steps need a folder to work in, and cannot make {scratch}: {error.strerror}. Set TMPDIR."
            raise StepError(message, code="NO_SCRATCH") from None
        return folder

    @cached_property
    def budget(self) -> Budget:
        slots = self._allowance.slots
        memory = self._memory_limit or max(_LEAST_DEFAULT, _machine_memory() // slots)
        spill = self._allowance.spill_limit or int(shutil.disk_usage(self.folder).free * _SHARE / slots)
        return Budget(max(_LEAST_MEMORY, int((memory - _BESIDE_DUCKDB) * _SHARE)), spill)

    def close(self) -> None:
        if "folder" in vars(self):
            shutil.rmtree(self.folder, ignore_errors=True)

    def check(self, place: Place) -> None:
        check_reach(place, self._allowance.paths, self._allowance.storage)

    @asynccontextmanager
    async def database(self, url: str | None) -> AsyncIterator[str]:
        own = url in (None, self._database.url)
        # Publishing a document takes only a workspace's token, and the worker's role can read every workspace.
        if self._graph and self._run.workspace != "default" and (own or not _WHOLE_URL.fullmatch(url or "")):
            raise StepError(
                "Outside the default workspace a document cannot use the worker's own database or credentials. Give "
                "the step a `database` like postgresql://user:password@host/name, with no option but sslmode.",
                code="FORBIDDEN",
                retryable=False,
            )
        async with self._permit() if own else nullcontext():
            yield url or self._database.url

    async def put(self, path: Path) -> TableFile:
        _permit.set(self._permit)
        table_id = os.urandom(16).hex()
        file = await insist(self._database, self._run, lambda: self._tables.put(self._run.run_id, table_id, path))
        self._keep(file, path)
        return file

    async def get(self, file: TableFile, path: Path) -> None:
        async with self._fetching[file]:
            if file in self._cached:
                self._cached[file] = self._cached.pop(file)
                os.link(self._cached[file], path)
                return
            try:
                await insist(self._database, self._run, lambda: self._download(file, path))
            except Damaged as error:
                # No retry can fix it and no flow should catch it, so the run pauses with the step still to do.
                self._execution.end(claims.storage_trouble(error, self._execution.host.now()))
                raise
            self._keep(file, path)

    async def _download(self, file: TableFile, path: Path) -> None:
        _permit.set(self._permit)
        await self._tables.hold(self._run.run_id, [file.id])
        await self._tables.get(self._run.workspace, self._run.run_id, file, path)

    def _keep(self, file: TableFile, path: Path) -> None:
        """Caches a table's file, since the next step is likely to want it.

        Any cached file may be evicted, since those who use one have hard links of their own.
        """
        os.link(path, self._cached.setdefault(file, self.folder / file.id))
        while len(self._cached) > 1 and sum(kept.size for kept in self._cached) > self.budget.spill:
            self._cached.pop(next(iter(self._cached))).unlink()
