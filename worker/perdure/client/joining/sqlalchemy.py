"""SQLAlchemy's sessions and connections, blocking and async, and the driver's connections that it hands out."""

from __future__ import annotations

import gc
import sys
from contextlib import suppress
from typing import Any
from weakref import WeakSet

from perdure.client.joining import drivers
from perdure.client.joining.joined import (
    Joined,
    RunBlocking,
    check_postgres,
    in_transaction,
    is_from,
    with_percent_signs,
)

_not_sqlalchemys: WeakSet[Any] = WeakSet()


def join(given: Any, run: RunBlocking) -> Joined | None:
    if is_from(given, "asyncpg") and hasattr(given, "fetchval"):
        return _Borrowed(given) if "sqlalchemy.dialects.postgresql.asyncpg" in sys.modules else None
    if not is_from(given, "sqlalchemy"):
        return None

    from sqlalchemy import Connection
    from sqlalchemy.orm import Session, scoped_session

    if hasattr(given, "driver_connection"):  # from raw_connection() or get_raw_connection()
        return join(given.driver_connection, run) or drivers.join(given.driver_connection, run)
    if isinstance(given, scoped_session):
        given = given()  # here, since it has a session for each thread
    if isinstance(given, Session | Connection):
        return _SQLAlchemy(given, run)
    return _join_async(given) if "sqlalchemy.ext.asyncio" in sys.modules else None


def _join_async(given: Any) -> Joined | None:
    from sqlalchemy.ext.asyncio import AsyncConnection, AsyncSession, async_scoped_session

    if isinstance(given, async_scoped_session):
        given = given()
    if not isinstance(given, AsyncSession | AsyncConnection):
        return None
    blocking = given.sync_session if isinstance(given, AsyncSession) else given.sync_connection
    joined = _SQLAlchemy(blocking, lambda job: given.run_sync(lambda _: job()))
    joined.needs_callers_loop = True
    return joined


class _SQLAlchemy(Joined):
    def __init__(self, source: Any, run: RunBlocking) -> None:
        self._source = source
        self._run = run
        self._connection: Any = None

    async def value(self, statement: str, *arguments: Any) -> Any:
        return await self._run(lambda: self._value(statement, arguments))

    def _value(self, statement: str, arguments: tuple[Any, ...]) -> Any:
        if self._connection is None:
            is_session = hasattr(self._source, "get_bind")
            self._connection = self._source.connection() if is_session else self._source
            check_postgres(self._connection.dialect.name)
        if self._connection.dialect.paramstyle != "numeric_dollar":
            statement = with_percent_signs(statement)
        result = self._connection.exec_driver_sql(statement, arguments)
        return result.scalar() if result.returns_rows else None

    async def in_transaction(self) -> bool:
        return in_transaction(self._connection.connection.driver_connection)


class _Borrowed(drivers.Asyncpg):
    """An asyncpg connection that may have been taken out of a session.

    SQLAlchemy's adapter sends BEGIN only before its own first statement. Until then the connection looks like one
    with no transaction, and a run written on it would be committed whatever the session did next.
    """

    async def value(self, statement: str, *arguments: Any) -> Any:
        if not await self.in_transaction() and (adapter := _adapter_of(self._connection)):
            from sqlalchemy.util import greenlet_spawn

            await greenlet_spawn(lambda: adapter.cursor().execute("SELECT 1"))
        return await super().value(statement, *arguments)


def _adapter_of(connection: Any) -> Any:
    """Finds the connection's SQLAlchemy adapter.

    The connection does not point to it, so the heap is searched: only once, for a connection that has none.
    """
    from asyncpg import Pool
    from asyncpg.pool import PoolConnectionProxy
    from sqlalchemy.engine import AdaptedConnection

    if type(connection) in (Pool, PoolConnectionProxy) or connection in _not_sqlalchemys:
        return None
    for holder in gc.get_referrers(connection):
        if issubclass(type(holder), AdaptedConnection):
            return holder
    with suppress(TypeError):
        _not_sqlalchemys.add(connection)
    return None
