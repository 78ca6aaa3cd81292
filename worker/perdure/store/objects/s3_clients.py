"""The client that the S3 store talks through: aioboto3 where it is installed, and otherwise boto3 on threads.

aioboto3 works with a few versions of boto3 only, so it is an extra. Without it, an app may have any boto3.
"""

from __future__ import annotations

import asyncio
import importlib
import importlib.metadata
import os
import re
import threading
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from contextvars import Context, ContextVar
from functools import partial
from typing import Any, Self

# Many stores that are not AWS refuse the checksums that boto3 sends and expects by default.
_CHECKSUM_SETTINGS = ("request_checksum_calculation", "response_checksum_validation")

_given_up: ContextVar[threading.Event] = ContextVar("given_up")


async def s3_client(**config: Any) -> AbstractAsyncContextManager[Any]:
    """`config` is botocore's. Raises NoCredentialsError, since a client made without keys never looks again."""
    # The imports take a third of a second, too long to hold up the event loop.
    return (_aioboto3 if await asyncio.to_thread(_has_aioboto3) else _boto3)(config)


def _has_aioboto3() -> bool:
    """pip lets an app upgrade boto3 past what an installed aioboto3 works with, and only warns."""
    try:
        requirements = "\n".join(importlib.metadata.requires("aiobotocore") or ())
        too_new = re.search(r"^botocore.*?<([\d.]+)", requirements, re.MULTILINE)
        if too_new and _numbers(importlib.metadata.version("botocore")) >= _numbers(too_new[1]):
            return False
        importlib.import_module("aioboto3")
    except ImportError:
        return False
    return True


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)]


def _checksums(session: Any) -> dict[str, str]:
    """Our defaults, for the settings that neither a variable nor the AWS profile gives."""
    profile = session.get_scoped_config()
    unset = [name for name in _CHECKSUM_SETTINGS if name not in profile and not os.environ.get(f"AWS_{name.upper()}")]
    return dict.fromkeys(unset, "when_required")


@asynccontextmanager
async def _aioboto3(config: dict[str, Any]) -> AsyncIterator[Any]:
    import aioboto3
    from aiobotocore.config import AioConfig
    from aiobotocore.session import get_session
    from botocore.exceptions import NoCredentialsError

    session = aioboto3.Session(botocore_session=(core := get_session()))
    if await session.get_credentials() is None:
        raise NoCredentialsError
    async with session.client("s3", config=AioConfig(**config, **_checksums(core))) as client:
        yield client


@asynccontextmanager
async def _boto3(config: dict[str, Any]) -> AsyncIterator[Any]:
    def make() -> Any:
        import boto3
        from botocore.config import Config
        from botocore.exceptions import NoCredentialsError
        from botocore.session import get_session

        session = boto3.Session(botocore_session=(core := get_session()))
        if session.get_credentials() is None:
            raise NoCredentialsError
        client = session.client("s3", config=Config(**config, **_checksums(core)))
        client.meta.events.register("before-send.s3", _stop_if_given_up)
        return client

    client = await asyncio.to_thread(make)
    # Threads of its own, so that an outage of the store holds up no other work.
    threads = ThreadPoolExecutor(config["max_pool_connections"], "perdure-s3")
    try:
        yield _OnThreads(client, threads)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        client.close()


def _stop_if_given_up(**_: object) -> None:
    """A thread cannot be cancelled. It must at least not try a write again, perhaps over a later one."""
    if _given_up.get().is_set():
        raise RuntimeError("Nobody waits for this request any more.")


class _OnThreads:
    """A boto3 client, or the body of its answer, with the interface that aioboto3 gives it."""

    def __init__(self, target: Any, threads: ThreadPoolExecutor) -> None:
        self._target = target
        self._threads = threads

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._target, name)
        return partial(self._call, found) if callable(found) else found

    async def _call(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        context, given_up = Context(), threading.Event()
        context.run(_given_up.set, given_up)
        try:
            answer = await asyncio.wrap_future(self._threads.submit(context.run, method, *args, **kwargs))
        finally:
            given_up.set()
        if isinstance(answer, dict) and "Body" in answer:
            answer["Body"] = _OnThreads(answer["Body"], self._threads)
        return answer

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        # Not waited for: closing blocks while a read that was given up goes on.
        with suppress(RuntimeError):  # the store is closed
            self._threads.submit(self._target.close)
