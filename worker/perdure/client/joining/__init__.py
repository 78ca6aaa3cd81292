"""Writing in the application's own transaction, through whichever library holds it.

No library is imported here unless the application has handed us one of its objects. Statements go through that
library and not around it, since most of them send BEGIN only with a transaction's first statement.
"""

from __future__ import annotations

import asyncio
import contextvars
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeVar

from perdure.client.joining import django, drivers, sqlalchemy
from perdure.client.joining.joined import Joined, RunBlocking, is_from
from perdure.model.errors import InvalidInput

if TYPE_CHECKING:
    from perdure.client.threads import CallingThread

__all__ = ["Joined", "from_coroutine", "from_thread"]

R = TypeVar("R")


def from_thread(connection: Any, caller: CallingThread) -> Joined | None:
    """For `SyncClient`, on its caller's thread."""
    if connection is None:
        return None
    if is_from(connection, "django"):
        return django.join(connection, caller.run)
    joined = _join(connection, caller.run)
    if joined.needs_callers_loop:
        raise InvalidInput(
            f"A SyncClient cannot use this {type(connection).__name__}, which is async. "
            "Use perdure.Client: await client.start(..., connection=...)."
        )
    return joined


@asynccontextmanager
async def from_coroutine(connection: Any) -> AsyncIterator[Joined | None]:
    """For `Client`."""
    if connection is None:
        yield None
    elif is_from(connection, "django"):
        yield django.join_from_coroutine(connection)
    else:
        # A blocking statement may wait for a key that another task's transaction holds, so it must leave the loop
        # free. In a shared pool, such statements could take every thread from the task that they wait for.
        with ThreadPoolExecutor(1, "perdure-start") as thread:
            yield _join(connection, lambda job: _to_the_end(thread, job))


def _join(connection: Any, run: RunBlocking) -> Joined:
    joined = sqlalchemy.join(connection, run) or drivers.join(connection, run)
    if joined is None:
        raise InvalidInput(
            "connection must be a session or a connection of SQLAlchemy's, Django's connection, or one of asyncpg's, "
            f"psycopg's or psycopg2's; got {type(connection).__name__}."
        )
    return joined


async def _to_the_end(thread: ThreadPoolExecutor, job: Callable[[], R]) -> R:
    """A caller that is cancelled goes on to roll back, which must wait until the thread has left its connection."""
    outcome = asyncio.get_running_loop().run_in_executor(thread, contextvars.copy_context().run, job)
    try:
        return await asyncio.shield(outcome)
    finally:
        while not outcome.done():
            with suppress(asyncio.CancelledError):
                await asyncio.wait([outcome])
