"""Riding out an outage in the middle of a step. Giving up would throw away its work, so the run waits and says why."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from perdure.model.claims import Assignment
from perdure.model.errors import Unavailable
from perdure.model.text import readable
from perdure.store.database import Database

T = TypeVar("T")

_FIRST_DELAY, _LONGEST_DELAY = 0.2, 5.0


async def insist(
    database: Database,
    run: Assignment,
    attempt: Callable[[], Awaitable[T]],
    on_failure: Callable[[Unavailable], object] = lambda _: None,
) -> T:
    """Makes `attempt` until storage is available. Meanwhile the run keeps its lease, and has a reason."""
    delay = 0.0
    try:
        while True:
            try:
                return await attempt()
            except Unavailable as error:
                on_failure(error)
                delay = min(2 * delay, _LONGEST_DELAY) or _FIRST_DELAY
                await explain(database, run, readable(f"Waiting for storage: {error}"))
                await asyncio.sleep(delay)
    finally:
        if delay:
            await explain(database, run, None)


async def explain(database: Database, run: Assignment, reason: str | None) -> None:
    """Gives a running run the reason that it is blocked, or takes it away."""
    with suppress(Unavailable):
        await database.fetch("explain", run.run_id, run.epoch, run.token, reason)
