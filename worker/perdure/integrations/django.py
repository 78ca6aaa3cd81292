"""Django: setting it up, and closing its connections after each step as it does after each request."""

from __future__ import annotations

import asyncio
import importlib.util
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress

from perdure.engine.hooks import Manager


@contextmanager
def set_up() -> Iterator[None]:
    """Wraps the app's import. An app may set Django up itself, once it has made its settings importable."""
    if importlib.util.find_spec("django") is None:
        yield
        return
    import django
    from django.conf import settings

    try:
        _ = settings.INSTALLED_APPS
    except Exception as unreadable:
        try:
            yield
        except Exception:
            if not settings.configured:
                raise unreadable from None
            raise
    else:
        django.setup()
        yield


def close_connections() -> None:
    """Closes this thread's connections.

    It ignores CONN_MAX_AGE, since steps' threads are many and a kept connection may have died.
    """
    if sys.modules["django.conf"].settings.configured:
        from django.db import Error, connections

        for connection in connections.all(initialized_only=True):
            connection.queries_log.clear()
            with suppress(Error):
                connection.close()
            if connection.in_atomic_block:  # one that was never left would spoil the thread's next step
                del connections[connection.alias]


def manage_connections(_context: object) -> Manager:
    return _in_async_step() if asyncio._get_running_loop() else _in_thread()


@contextmanager
def _in_thread() -> Iterator[None]:
    try:
        yield
    finally:
        close_connections()


@asynccontextmanager
async def _in_async_step() -> AsyncIterator[None]:
    """The async ORM works in a thread. As with a request, the step gets one of its own, if it has a use for it."""
    from asgiref.sync import SyncToAsync, ThreadSensitiveContext, sync_to_async

    async with ThreadSensitiveContext() as context:
        try:
            yield
        finally:
            if context in SyncToAsync.context_to_thread_executor:
                await sync_to_async(close_connections)()
