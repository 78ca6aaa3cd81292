"""Deleting the finished runs and the events that are past the retention. Any daemon may do it."""

from __future__ import annotations

import asyncio
from contextlib import suppress

from perdure.daemon.storage_thread import StorageThread
from perdure.daemon.telemetry.metrics import Metrics
from perdure.executor.protocol import uptime
from perdure.model.errors import Unavailable

_BATCH = 500
_SELDOM, _OFTEN = 60.0, 0.2


def pace(retention: float | None) -> float:
    """The seconds between two looks for what is due."""
    return _SELDOM if retention is None else max(_OFTEN, min(_SELDOM, retention / 10))


async def retain_forever(storage: StorageThread, metrics: Metrics, keep: float) -> None:
    while True:
        with suppress(Unavailable):
            more = True
            while more:
                began = uptime()
                deleted, more = await storage.do(storage.database.row("retain", keep, _BATCH))
                metrics.runs_deleted.inc(deleted)
                await asyncio.sleep(uptime() - began)  # years of history must not crowd out today's runs
        await asyncio.sleep(pace(keep))
