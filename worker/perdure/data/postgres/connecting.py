"""A connection for one transfer, and Postgres's errors as a step's."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from perdure.data.environment import Environment
from perdure.model.errors import StepError, Unavailable
from perdure.model.secrets import Secret


@asynccontextmanager
async def connected(environment: Environment, database: str | Secret | None) -> AsyncIterator[Any]:
    """Whatever is not committed by the end is rolled back."""
    import asyncpg

    from perdure.store.database import translate

    async with environment.database(database.reveal() if isinstance(database, Secret) else database) as url:
        connection = await _connect(url, patiently=database is None)
        try:
            yield connection
        except asyncpg.ReadOnlySQLTransactionError as error:
            raise _failure(error, retryable=True) from None
        except Exception as error:
            if (translated := translate(error, url)) is not error:
                raise translated from None
            if isinstance(error, asyncpg.PostgresError):
                raise _failure(error, retryable=False) from None
            raise
        finally:
            connection.terminate()


async def _connect(url: str, *, patiently: bool) -> Any:
    """While Perdure's own database is down a failure could not even be logged, so that is waited for."""
    from perdure.store.database import connect

    while True:
        try:
            return await connect(url, "transfer")
        except Unavailable:
            if not patiently:
                raise
        await asyncio.sleep(0.5)


def _failure(error: Any, *, retryable: bool) -> StepError:
    where = (error.context or "").replace("COPY perdure_staging, line", "Row")
    message = " ".join(f"{part.rstrip('.')}." for part in (error.message, error.detail, where, error.hint) if part)
    return StepError(message, code="DATABASE_ERROR", retryable=retryable, detail={"sqlstate": error.sqlstate})
