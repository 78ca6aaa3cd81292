"""The folder that one data step works in, the tables that it takes and makes there, and its turns at DuckDB."""

from __future__ import annotations

import asyncio
import shutil
import tempfile
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Self, TypeVar

from perdure.data.duck import Duck, Parquet, new_file
from perdure.data.environment import current_environment
from perdure.model.errors import InvalidInput
from perdure.model.tables import Table, file_of

T = TypeVar("T")

# A process has one budget. Its queries take turns with all of it, so their sum fits however many there are.
_turn = threading.Lock()


class WorkDir:
    def __init__(self) -> None:
        self.environment = current_environment()
        self.folder = Path(tempfile.mkdtemp(dir=self.environment.folder))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def file(self, suffix: str) -> Path:
        return new_file(self.folder, suffix)

    async def take(self, table: Table) -> Parquet:
        if not isinstance(table, Table):
            raise InvalidInput(f"Expected a table, got {type(table).__name__}. Make one with `read` or `sql`.")
        await self.environment.get(file_of(table), path := self.file("parquet"))
        return Parquet(path, table.rows, table.columns)

    async def make(self, job: Callable[[Duck], Parquet], also: Sequence[Path] = ()) -> Table:
        made = await self.run(job, also)
        return Table(await self.environment.put(made.path), made.rows, made.columns.items())

    async def run(self, job: Callable[[Duck], T], also: Sequence[Path] = ()) -> T:
        """Does the job in a thread. It sees this folder, and the files in `also`."""
        budget, cancelled, opened = self.environment.budget, threading.Event(), list[Duck]()

        def take_turn() -> T:
            while not _turn.acquire(timeout=0.05):
                if cancelled.is_set():
                    raise InterruptedError
            try:
                with Duck(self.folder, budget, also).session() as duck:
                    opened.append(duck)
                    return job(duck)
            finally:
                _turn.release()

        doing = asyncio.ensure_future(asyncio.to_thread(take_turn))
        try:
            return await asyncio.shield(doing)
        except asyncio.CancelledError:
            cancelled.set()
            # Again and again, since an interrupt between two statements is lost.
            while not doing.done():
                for duck in opened:
                    duck.interrupt()
                await asyncio.wait([doing], timeout=0.02)
            doing.exception()  # the interrupt is no news
            raise
