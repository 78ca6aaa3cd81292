"""What is done on an application's connection, whatever its library."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from typing import Any
from weakref import WeakKeyDictionary

from perdure.model.errors import InvalidInput
from perdure.store.database import Database, redacted, verdict
from perdure.store.queries import query

# Runs a blocking function on a thread where the connection may be used.
RunBlocking = Callable[[Callable[[], Any]], Awaitable[Any]]

_identities: WeakKeyDictionary[Database, str] = WeakKeyDictionary()


class Joined(ABC):
    """An application's connection. Nothing here begins, commits or rolls back its transaction."""

    needs_callers_loop = False

    @abstractmethod
    async def value(self, statement: str, *arguments: Any) -> Any:
        """Runs a statement whose parameters are $1, $2..., and returns its one value if it has one."""

    @abstractmethod
    async def in_transaction(self) -> bool:
        """Asked after a statement, by when a lazy BEGIN has been sent."""

    def translated(self, error: Exception, url: str) -> BaseException:
        """A library's own errors stay as they are, for the application's handlers and retry loops."""
        return error

    async def write(self, database: Database, name: str, *arguments: Any) -> Any:
        """The value of a named query, run on this connection, which must lead to `database`."""
        try:
            await self._check_leads_to(database)
            return await self._write(query(name), arguments)
        except Exception as error:
            if (translated := self.translated(error, database.url)) is error:
                raise
            raise translated from None

    async def _write(self, statement: str, arguments: tuple[Any, ...]) -> Any:
        # An error aborts a transaction, and Postgres answers its COMMIT with a rollback that drivers do not report.
        # Without the savepoint, an application that caught a refusal would lose its other writes and never know.
        guarded = await self.in_transaction()
        if guarded:
            await self.value("SAVEPOINT perdure")
        try:
            value = await self.value(statement, *arguments)
        except Exception as error:
            if not (refusal := _refusal(error)):
                raise
            if guarded:
                await self.value("ROLLBACK TO SAVEPOINT perdure")
                await self.value("RELEASE SAVEPOINT perdure")
            raise refusal from None
        if guarded:
            await self.value("RELEASE SAVEPOINT perdure")
        return value

    async def _check_leads_to(self, database: Database) -> None:
        theirs = await self.value(query("which_database"))
        if theirs != _identities.get(database):  # not asked yet, or the server has restarted since
            _identities[database] = await database.value("which_database")
        if theirs != _identities[database]:
            name, ours = theirs.rpartition(" ")[0], _identities[database].rpartition(" ")[0]
            where = f'the database "{name}"' + (" on another server" if name == ours else "")
            raise InvalidInput(
                f"connection leads to {where}, but the client's runs are in {redacted(database.url)}. "
                "A run can join only a transaction of its own database: give both the same one."
            )


def _refusal(error: BaseException) -> Exception | None:
    """Django and SQLAlchemy wrap the driver's error, which is the innermost cause."""
    return (_refusal(error.__cause__) if error.__cause__ else None) or verdict(error)


def is_from(thing: object, package: str) -> bool:
    """Whether its class, or a base of that, is the package's."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(thing).__mro__)


def check_postgres(vendor: str) -> None:
    if vendor != "postgresql":
        raise InvalidInput(
            f"connection leads to {vendor}. A run can join only a transaction of the Postgres database that holds it."
        )


def with_percent_signs(statement: str) -> str:
    """The statement with %s in place of $1, $2 and so on, as DB-API drivers for Postgres want it."""
    return re.sub(r"\$\d", "%s", statement)


def in_transaction(driver: Any) -> bool:
    """Whether a driver's own connection is in a transaction."""
    if hasattr(driver, "is_in_transaction"):
        return bool(driver.is_in_transaction())
    # An asyncpg pool has neither, and no transaction.
    return bool(getattr(getattr(driver, "info", None), "transaction_status", 0))
