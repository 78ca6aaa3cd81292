"""Where data steps work: in an executor, or on their own in a test or a script."""

from __future__ import annotations

import functools
import os
import shutil
import tempfile
from contextlib import AbstractAsyncContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from perdure.actions.call_context import current_attempt
from perdure.model.errors import InvalidInput, Refused
from perdure.model.limits import MIB
from perdure.model.tables import Budget, TableFile

if TYPE_CHECKING:
    from perdure.data.paths import Place


class Environment(Protocol):
    @property
    def folder(self) -> Path:
        """For files that last no longer than the claim."""

    @property
    def budget(self) -> Budget: ...

    async def put(self, path: Path) -> TableFile:
        """Stores a complete Parquet file, trying until it works."""

    async def get(self, file: TableFile, path: Path) -> None:
        """Makes the file appear at `path`."""

    def check(self, place: Place) -> None:
        """Raises unless `read` and `write` may reach it."""

    def database(self, url: str | None) -> AbstractAsyncContextManager[str]:
        """Leave to hold one connection. None stands for Perdure's own Postgres, whose URL this gives."""


class LocalEnvironment:
    """Tables last as long as this process, and every path is within reach."""

    def __init__(self) -> None:
        self._temporary = tempfile.TemporaryDirectory(prefix="perdure-")
        self.folder = Path(self._temporary.name).resolve()
        self.budget = Budget(1024 * MIB, shutil.disk_usage(self.folder).free // 2)

    async def put(self, path: Path) -> TableFile:
        file = TableFile(os.urandom(16).hex(), path.stat().st_size, b"")
        os.link(path, self.folder / file.id)
        return file

    async def get(self, file: TableFile, path: Path) -> None:
        try:
            os.link(self.folder / file.id, path)
        except FileNotFoundError:
            raise Refused("This table belongs to a run. Outside its steps, read it with `run.query`.") from None

    def check(self, place: Place) -> None:
        pass

    def database(self, url: str | None) -> AbstractAsyncContextManager[str]:
        if url is None:
            raise InvalidInput("Outside a worker there is no default database. Name one with `database`.")
        return nullcontext(url)


_local = functools.cache(LocalEnvironment)


def current_environment() -> Environment:
    attempt = current_attempt()
    return (attempt and attempt.execution.host.data_environment) or _local()
