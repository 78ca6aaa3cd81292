"""Connections to Postgres, and its errors in Perdure's terms."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext
from typing import Any

import asyncpg

from perdure.model.errors import InvalidInput, NotFound, PerdureError, Refused, SchemaMismatch, Unavailable
from perdure.model.limits import MIB, SLOWEST_LINK
from perdure.store.connecting import FAILURES, TIMEOUT, is_pooled, open_connection
from perdure.store.queries import query
from perdure.store.urls import redacted as redacted

Connection = Any  # asyncpg's, which is generic only in its stubs
Row = Any

_OWN_STATES: dict[str, type[PerdureError]] = {"PD001": NotFound, "PD002": Refused, "PD003": InvalidInput}
# Lost connection, read-only or timed-out transaction, deadlock, no resources, a lock's timeout, shutdown, I/O.
_PASSING_STATES = ("08", "25006", "25P03", "25P04", "40", "53", "55P03", "57", "58")


def _state(error: BaseException) -> str:
    return getattr(error, "sqlstate", None) or getattr(error, "pgcode", None) or ""  # the second is psycopg2's


def verdict(error: BaseException) -> PerdureError | None:
    """What one of Perdure's SQL functions raised, if this is a driver's error for that."""
    kind = _OWN_STATES.get(_state(error))
    return kind(str(error).splitlines()[0]) if kind else None


def translate(error: BaseException, url: str) -> BaseException:
    """The error as a PerdureError, where it is the database's verdict or its absence; otherwise unchanged."""
    if found := verdict(error):
        return found
    broken = isinstance(error, OSError | asyncpg.InterfaceError | asyncpg.InternalClientError)
    if _state(error).startswith(_PASSING_STATES) or (broken and not isinstance(error, ValueError)):
        return _unavailable(error, url)
    return error


def _unavailable(error: BaseException, url: str) -> Unavailable:
    cause = str(error) or ("it did not answer in time" if isinstance(error, TimeoutError) else repr(error))
    return Unavailable(f"Cannot use the database at {redacted(url)}: {cause.splitlines()[0].rstrip('.')}.")


async def connect(url: str, name: str, **settings: str) -> Connection:
    try:
        return await open_connection(url, {"application_name": f"perdure {name}", **settings})
    except FAILURES as error:
        raise _unavailable(error, url) from error
    except UnicodeError:
        raise InvalidInput(f"The database URL {redacted(url)!a} has a name that cannot be sent or looked up.") from None


def _check_encoding(connection: Connection, url: str) -> None:
    """SQL_ASCII passes, since it stores whatever bytes it is given."""
    encoding = getattr(connection.get_settings(), "server_encoding", "UTF8")
    if encoding not in ("UTF8", "SQL_ASCII"):
        raise SchemaMismatch(
            f"The database at {redacted(url)} has the encoding {encoding}, which cannot hold all text. Perdure needs "
            "UTF8: make a database with `createdb --encoding=UTF8 --template=template0`, and restore a pg_dump into it."
        )


class Database:
    """A few connections, opened on demand. One that fails or times out is dropped, and the next call opens another.

    asyncpg's own pool waits for a cancelled statement's answer, which a half-open connection never gives.
    """

    def __init__(self, url: str, name: str, *, size: int = 1, timeout: float = 60.0) -> None:
        self.url = url
        self._name = name
        self._timeout = timeout
        self._idle: list[Connection] = []
        self._room = asyncio.Semaphore(size)
        self._one_large = asyncio.Lock()
        self._closed = False

    async def fetch(self, name: str, *args: Any, size: int = 0) -> list[Row]:
        """`size` is how many bytes it sends or reads, if that may be many. The statement gets time for them.

        Large transfers take turns, which leaves the other connections to the small ones.
        """
        timeout = self._timeout + size / SLOWEST_LINK
        async with self._one_large if size > MIB else nullcontext(), self.connection() as connection:
            return await connection.fetch(query(name), *args, timeout=timeout)  # type: ignore[no-any-return]

    async def row(self, name: str, *args: Any) -> Row:
        rows = await self.fetch(name, *args)
        return rows[0] if rows else None

    async def value(self, name: str, *args: Any) -> Any:
        rows = await self.fetch(name, *args)
        return rows[0][0] if rows else None

    @asynccontextmanager
    async def connection(self) -> AsyncIterator[Connection]:
        async with self._room:
            connection = await self._take()
            usable = False
            try:
                yield connection
                usable = True
            except Exception as error:
                translated = translate(error, self.url)
                usable = isinstance(error, asyncpg.PostgresError) and not isinstance(translated, Unavailable)
                if translated is error:
                    raise
                raise translated from error
            finally:
                if usable and not self._closed:
                    self._idle.append(connection)
                else:
                    connection.terminate()

    async def _take(self) -> Connection:
        while self._idle:
            if not (connection := self._idle.pop()).is_closed():
                return connection
        connection = await connect(self.url, self._name)
        try:
            _check_encoding(connection, self.url)
            if not is_pooled(connection):
                await connection.execute(query("prepare_session"), timeout=TIMEOUT)
            elif role := await connection.fetchval(query("role_with_other_isolation"), timeout=TIMEOUT):
                raise Unavailable(
                    "Behind a pooler, Perdure needs read committed as its role's default. "
                    f"Run: ALTER ROLE {role} SET default_transaction_isolation = 'read committed'"
                )
        except BaseException as error:
            connection.terminate()
            raise translate(error, self.url) from None
        return connection

    def close(self) -> None:
        self._closed = True
        while self._idle:
            self._idle.pop().terminate()
