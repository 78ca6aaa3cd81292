"""A driver's own connection: asyncpg's, psycopg's in either manner, or psycopg2's."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from contextlib import closing
from typing import Any

from perdure.client.joining.joined import Joined, RunBlocking, in_transaction, is_from, with_percent_signs
from perdure.store.database import translate


def join(connection: Any, run: RunBlocking) -> Joined | None:
    if hasattr(connection, "fetchval"):
        return Asyncpg(connection)
    if not hasattr(connection, "cursor"):
        return None
    if inspect.iscoroutinefunction(getattr(connection, "commit", None)):
        return _AsyncPsycopg(connection)
    return _Blocking(connection, run)


def value_on(connection: Any, statement: str, arguments: tuple[Any, ...]) -> Any:
    """Through a blocking DB-API cursor."""
    with closing(_plain(connection.cursor())) as cursor:
        cursor.execute(with_percent_signs(statement), arguments)
        return _only(cursor.fetchone()) if _has_value(statement) else None


def _has_value(statement: str) -> bool:
    return "SELECT" in statement  # in a pipeline, the cursor does not know yet


def _plain(cursor: Any) -> Any:
    """Makes the cursor return tuples, since psycopg's rows may be of any class that the application chose."""
    if is_from(cursor, "psycopg"):
        from psycopg.rows import tuple_row

        cursor.row_factory = tuple_row
    return cursor


def _only(row: Any) -> Any:
    """A row's only value. Psycopg2's rows may be dicts."""
    return next(iter(row.values())) if isinstance(row, Mapping) else row[0]


class _Driver(Joined):
    def __init__(self, connection: Any) -> None:
        self._connection = connection

    async def in_transaction(self) -> bool:
        return in_transaction(self._connection)

    def translated(self, error: Exception, url: str) -> BaseException:
        return translate(error, url)


class Asyncpg(_Driver):
    needs_callers_loop = True

    async def value(self, statement: str, *arguments: Any) -> Any:
        return await self._connection.fetchval(statement, *arguments)


class _AsyncPsycopg(_Driver):
    async def value(self, statement: str, *arguments: Any) -> Any:
        async with _plain(self._connection.cursor()) as cursor:
            await cursor.execute(with_percent_signs(statement), arguments)
            return _only(await cursor.fetchone()) if _has_value(statement) else None


class _Blocking(_Driver):
    def __init__(self, connection: Any, run: RunBlocking) -> None:
        super().__init__(connection)
        self._run = run

    async def value(self, statement: str, *arguments: Any) -> Any:
        return await self._run(lambda: value_on(self._connection, statement, arguments))
