"""Deleting objects that nothing points to: those of deleted runs, and uploads whose pointer never committed."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable, Iterator
from contextlib import suppress

from perdure.daemon.maintenance.retention import pace
from perdure.daemon.storage_thread import StorageThread
from perdure.daemon.telemetry.logging import log
from perdure.daemon.telemetry.metrics import Metrics
from perdure.model.errors import PerdureError, Unavailable
from perdure.model.pointers import Pointer, is_pointer
from perdure.store.database import Row

_BATCH, _AT_ONCE = 100, 2  # the storage thread has three connections, and claims need one


async def collect_forever(storage: StorageThread, metrics: Metrics, retention: float | None) -> None:
    while True:
        with suppress(Unavailable):
            while due := await storage.do(storage.database.fetch("take_uploads", _BATCH)):
                settled = iter([row for row in due if row["gone"] or row["sealed"]])
                await asyncio.gather(*(_collect_each(storage, metrics, settled) for _ in range(_AT_ONCE)))
        await asyncio.sleep(pace(retention))


async def _collect_each(storage: StorageThread, metrics: Metrics, prefixes: Iterator[Row]) -> None:
    for prefix in prefixes:
        try:
            metrics.objects_deleted.inc(await storage.do(_collect(storage, prefix)))
        except PerdureError as error:
            log.warning("deleting objects put off", run=prefix["run_id"], error=str(error))


async def _collect(storage: StorageThread, prefix: Row) -> int:
    """The run is gone or its log is compacted, so no pointer can be added any more."""
    run_id, store = prefix["run_id"], storage.logs.objects.store(prefix["store"])
    needed = set() if prefix["gone"] else await _pointed_to(storage, run_id)
    # What lies deeper belongs to a table, and expires with it.
    orphans = [name async for name, _ in store.list(f"{run_id}/") if name not in needed and name.count("/") == 1]
    await store.delete(orphans)
    await storage.database.fetch("settle_uploads", run_id, prefix["store"], prefix["due_at"], prefix["gone"])
    return len(orphans)


async def _pointed_to(storage: StorageThread, run_id: str) -> set[str]:
    names = _names(row[0] for row in await storage.database.fetch("pointers_beside_log", run_id))
    async for piece in storage.logs.pieces(run_id):
        names |= _names(entry.value for entry in piece.entries())
    return names


def _names(values: Iterable[bytes]) -> set[str]:
    return {Pointer.decode(value).name for value in values if is_pointer(value)}
