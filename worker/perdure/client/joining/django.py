"""Django's connection. Django keeps one for each thread, and `django.db.connection` stands for the caller's."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import Any, TypeVar

from perdure.client.joining.drivers import value_on
from perdure.client.joining.joined import Joined, RunBlocking, check_postgres, in_transaction
from perdure.model.errors import InvalidInput

R = TypeVar("R")


class _Django(Joined):
    def __init__(self, find: Callable[[], Any], run: RunBlocking) -> None:
        self._find = find
        self._run = run

    async def value(self, statement: str, *arguments: Any) -> Any:
        return await self._run(lambda: value_on(self._find(), statement, arguments))

    async def in_transaction(self) -> bool:
        return bool(await self._run(lambda: in_transaction(self._find().connection)))


def join(connection: Any, run: RunBlocking) -> Joined:
    _check(connection)
    return _Django(lambda: connection, run)


def join_from_coroutine(connection: Any) -> Joined:
    """The transaction is in the blocking code that called the coroutine, since Django has none in async code."""
    from asgiref.sync import sync_to_async
    from django.db import connections

    _check(connection)

    def find() -> Any:
        # A connection that a coroutine looked up is never connected, and only tells which database is meant.
        return connection if connection.connection else connections[connection.alias]

    async def here(job: Callable[[], R]) -> R:
        return _outside_the_loop(job)

    # Under asyncio.run() that code is on this very thread. Under async_to_sync() it is where the ORM's queries go.
    is_here = _outside_the_loop(lambda: _is_this_threads(connection, find(), connections))
    return _Django(find, here if is_here else lambda job: sync_to_async(job)())


def _is_this_threads(given: Any, found: Any, connections: Any) -> bool:
    """Whether the connection is this thread's own, and the caller's.

    An idle connection that an import left on a server's loop thread is not the caller's, unless it was given.
    """
    own = connections[found.alias]
    return bool(found == own and own.connection and (given is own or not own.autocommit))


def _outside_the_loop(job: Callable[[], R]) -> R:
    """While a loop runs on a thread, Django hides that thread's connections and refuses to use them."""
    loop = asyncio.get_running_loop()
    asyncio._set_running_loop(None)
    try:
        return job()
    finally:
        asyncio._set_running_loop(loop)


def _check(connection: Any) -> None:
    if not hasattr(connection, "vendor"):
        raise InvalidInput(
            f"connection must be django.db.connection or connections[alias], got {type(connection).__name__}."
        )
    check_postgres(connection.vendor)
