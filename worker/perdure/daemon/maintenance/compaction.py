"""Making one file of each finished run's log. Any daemon may do it, and durability does not need it."""

from __future__ import annotations

import asyncio
from contextlib import suppress

from perdure.daemon.storage_thread import StorageThread
from perdure.daemon.telemetry.logging import log
from perdure.model.errors import PerdureError, Unavailable


class Compactor:
    def __init__(self, storage: StorageThread) -> None:
        self._storage = storage
        self._due = asyncio.Event()

    def wake(self) -> None:
        self._due.set()

    async def run(self) -> None:
        storage = self._storage
        while await self._due.wait():
            self._due.clear()
            with suppress(Unavailable):
                while due := await storage.do(storage.logs.next_uncompacted(20)):
                    for run_id, epoch in due:
                        try:
                            await storage.do(storage.logs.compact(run_id, epoch))
                        except PerdureError as error:
                            log.warning("compaction put off", run=run_id, error=str(error))
