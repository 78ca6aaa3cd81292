"""A worker's part in bulk actions: it carries on with whichever is due."""

from __future__ import annotations

import asyncio

import structlog

from perdure.client import bulk
from perdure.client.session import Session
from perdure.model.errors import Unavailable

log = structlog.get_logger()

_LOOK_EVERY = 1.0


async def carry_on_with_bulk_actions(url: str, lease: float) -> None:
    """Runs until it is cancelled. It opens no connection but the one on which it looks."""
    session = Session(url, None, connections=1)
    try:
        while True:
            worked = False
            try:
                worked = await bulk.carry_on(session, lease)
            except Unavailable:
                pass  # the daemon already logs that the database is down
            except Exception:
                log.exception("cannot carry on with a bulk action")
            await asyncio.sleep(0 if worked else _LOOK_EVERY)
    finally:
        await session.close()
