"""Tables' files in the object stores: a Parquet file cut into parts, so that moving one takes little memory."""

from __future__ import annotations

import asyncio
import hashlib
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from perdure.model.errors import Damaged
from perdure.model.limits import MIB
from perdure.model.tables import TableExpired, TableFile
from perdure.store.objects import Objects

_PART = 8 * MIB


class Copy(NamedTuple):
    """Where a table lies."""

    table_id: str
    run_id: str
    store: str

    @property
    def prefix(self) -> str:
        return f"{self.run_id}/{self.table_id}/"

    def part(self, number: int) -> str:
        return f"{self.prefix}{number:06d}.parquet-part"


class Tables:
    def __init__(self, objects: Objects) -> None:
        self._database = objects.database
        self._objects = objects

    async def put(self, run_id: str, table_id: str, path: Path) -> TableFile:
        """Nobody knows the id until this returns, so a table is seen only when it is complete."""
        store, digest, number = self._objects.default, hashlib.sha256(), 0
        # Listed first, so that what a crash leaves of it expires like any other table.
        await self._database.fetch("add_table", *(copy := Copy(table_id, run_id, store.url)))
        with path.open("rb") as file:
            while data := file.read(_PART):
                await asyncio.gather(store.put(copy.part(number), data), asyncio.to_thread(digest.update, data))
                number += 1
            return TableFile(table_id, file.tell(), digest.digest())

    async def get(self, workspace: str, run_id: str, table: TableFile, path: Path, what: str = "The table") -> None:
        """Raises TableExpired, Damaged or Unavailable."""
        copy, digest, number = await self._find(workspace, run_id, table.id, what), hashlib.sha256(), 0
        try:
            with path.open("wb") as file:
                while file.tell() < table.size:
                    data = await self._objects.store(copy.store).get(copy.part(number))
                    await asyncio.gather(asyncio.to_thread(file.write, data), asyncio.to_thread(digest.update, data))
                    number += 1
                    if len(data) < _PART:
                        break
        except Damaged:
            await self._find(workspace, run_id, table.id, what)  # it may have expired just now
            raise
        if digest.digest() != table.sha256:
            raise Damaged(f"The table {copy.prefix} in {copy.store} is damaged: its hash is not the logged one.")

    async def hold(self, run_id: str, table_ids: Collection[str]) -> None:
        """Keeps the tables for as long as the run, or a run above it, may need them."""
        await self._database.fetch("hold_tables", run_id, list(table_ids))

    async def adopt(self, workspace: str, old_run: str, new_run: str, table_ids: Collection[str]) -> None:
        """Gives a run that `Run.replay` makes copies of its own, which outlive the old run."""
        await self.hold(new_run, table_ids)
        for table_id in table_ids:
            old = await self._find(workspace, old_run, table_id, "A table that the replay would reuse")
            await self._database.fetch("add_table", *(new := old._replace(run_id=new_run)))
            store = self._objects.store(old.store)
            async for name, _ in store.list(old.prefix):
                await store.put(new.prefix + name.removeprefix(old.prefix), await store.get(name))

    async def hold_like(self, run_id: str, others: Collection[str]) -> None:
        """Keeps for a run whatever is kept for the others."""
        await self._database.fetch("hold_tables_like", run_id, list(others))

    async def take_expired(self, keep: float, limit: int) -> tuple[list[Copy], bool]:
        """Tables that are no longer to be read, and whether there may be more."""
        rows = await self._database.fetch("expire_tables", keep, limit)
        return [Copy(*row[:3]) for row in rows if row["expired"]], len(rows) == limit

    async def remove(self, copy: Copy) -> None:
        await self._objects.delete_under(copy.store, copy.prefix)
        await self._database.fetch("forget_table", copy.table_id, copy.run_id)

    async def _find(self, workspace: str, run_id: str, table_id: str, what: str) -> Copy:
        if (row := await self._database.row("find_table", workspace, run_id, table_id)) is None:
            raise TableExpired(what)
        return Copy(table_id, *row)
