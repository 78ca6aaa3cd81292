"""Deleting the tables that no run needs any more. Any daemon may do it."""

from __future__ import annotations

import asyncio
from contextlib import suppress

from perdure.daemon.storage_thread import StorageThread
from perdure.daemon.telemetry.logging import log
from perdure.model.errors import PerdureError, Unavailable
from perdure.store.objects.tables import Tables

_BATCH = 100
_SELDOM, _OFTEN = 60.0, 0.2


async def expire_forever(storage: StorageThread, keep: float) -> None:
    tables = Tables(storage.logs.objects)
    while True:
        await asyncio.sleep(max(_OFTEN, min(_SELDOM, keep / 4)))
        with suppress(Unavailable):
            await storage.do(_expire(tables, max(keep, _OFTEN)))


async def _expire(tables: Tables, keep: float) -> None:
    more = True
    while more:
        expired, more = await tables.take_expired(keep, _BATCH)
        for copy in expired:
            try:
                await tables.remove(copy)
            except PerdureError as error:
                log.warning("deleting a table put off", run=copy.run_id, error=str(error))
                return
