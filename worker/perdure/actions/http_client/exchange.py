"""Sending one request: its connection, its idempotency key, its redirects, and the failures on the way."""

from __future__ import annotations

import asyncio
import os
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING
from uuid import UUID, uuid5

from perdure.actions.call_context import current_attempt
from perdure.actions.http_client.request import Arguments, Request, describe, prepare
from perdure.actions.http_client.response import Response, failure, to_value
from perdure.actions.http_client.tokens import with_tokens
from perdure.actions.network import DeniedAddress, cause_of, open_session, read_capped
from perdure.actions.proxy import NO_PROXY, PROXY
from perdure.engine.scope import context
from perdure.model import units
from perdure.model.errors import InvalidInput, StepError, TooLarge
from perdure.model.limits import MIB

if TYPE_CHECKING:
    import aiohttp

_MAX_BYTES = 16 * MIB
_MAX_ERROR_BYTES = 1 * MIB
_MAX_REDIRECTS = 10

# Given a response and a limit of bytes. Raises TooLarge past that.
Reader = Callable[["aiohttp.ClientResponse", int], Awaitable[Response]]

# By event loop and network settings, each with the generator that will close it.
_sessions: dict[tuple[asyncio.AbstractEventLoop, object], tuple[aiohttp.ClientSession, object]] = {}


@dataclass(frozen=True)
class Exchange:
    request: Request  # the last one, after redirects
    response: Response


async def send(request: Arguments) -> Response:
    return await send_and_read(request, read_whole)


async def send_and_read(request: Arguments, read: Reader) -> Response:
    """Like `send`, with another way to read a successful response."""

    async def once(filled: Arguments) -> Response:
        with refusing(filled):
            prepared = prepare(filled)
        return (await exchange(prepared, filled, read)).response

    return await with_tokens(request, once)


async def read_whole(response: aiohttp.ClientResponse, limit: int) -> Response:
    return to_value(response, await read_capped(response, limit))


@contextmanager
def refusing(arguments: Arguments, code: str = "INVALID_INPUT", problem: str = "cannot be sent") -> Iterator[None]:
    """Makes a bad value a failure that is not retried."""
    try:
        yield
    except (ValueError, TypeError, RecursionError) as error:
        raise StepError(f"{describe(arguments)} {problem}. {error}", code=code, retryable=False) from None


async def exchange(request: Request, arguments: Arguments, read: Reader = read_whole) -> Exchange:
    """Raises StepError unless the answer, after redirects, has a status below 400 or an allowed one."""
    import aiohttp

    what = describe(arguments)
    if key := _idempotency_key(what):
        request.headers.setdefault("idempotency-key", key)
    with refusing(arguments):
        try:
            return await _follow(request, arguments, read)
        except aiohttp.InvalidURL as error:
            raise InvalidInput(f"Its host {error.description or 'cannot be used'}.") from None
        except (aiohttp.ClientError, OSError) as error:
            raise _network_failure(what, error) from None  # aiohttp's errors spell out the URL and its query


def _idempotency_key(what: str) -> str | None:
    """The same in every attempt of a step, and another for each request that the step makes."""
    if (attempt := current_attempt()) is None:
        return None
    # Counted by URL, so that an attempt that skips one request, such as for a token, shifts no other's key.
    occurrence = attempt.scope.key(f":{what}").removeprefix(attempt.key)
    return str(uuid5(UUID(context().idempotency_key), ascii(occurrence)))


async def _follow(request: Request, arguments: Arguments, read: Reader) -> Exchange:
    """Follows redirects itself, since aiohttp would send a header such as X-Api-Key to any origin."""
    limit = units.count(arguments.get("max_bytes", _MAX_BYTES), "max_bytes")
    allowed = set(arguments.get("allow_status", ()))
    for _ in range(_MAX_REDIRECTS + 1):
        async with await _open(request) as response:
            status, location = response.status, response.headers.get("location")
            if status >= 400 and status not in allowed:
                raise failure(describe(arguments), await _read_error(response), response.reason)
            if status in allowed or status not in (301, 302, 303, 307, 308) or not location:
                return Exchange(request, await _read(response, limit, arguments, read))
        if (status == 303 and request.method != "HEAD") or (status in (301, 302) and request.method == "POST"):
            request = request.as_get()
        with refusing(arguments, "BAD_REDIRECT", "got a redirect that cannot be followed"):
            request = request.moved_to(location)
    message = f"{describe(arguments)} was redirected more than {_MAX_REDIRECTS} times."
    raise StepError(message, code="BAD_REDIRECT", retryable=False)


async def _open(request: Request) -> aiohttp.ClientResponse:
    import aiohttp
    from yarl import URL

    url = request.url
    origin = URL.build(scheme=url.scheme, host=url.hostname or "", port=url.port)
    return await (await _session()).request(
        request.method,
        URL(f"{origin}{url.path}{'?' if url.query else ''}{url.query}", encoded=True),
        headers=request.headers,
        data=request.body,
        skip_auto_headers=["content-type"],
        allow_redirects=False,
        timeout=aiohttp.ClientTimeout(),  # none here, since the step has its own
    )


async def _read(response: aiohttp.ClientResponse, limit: int, arguments: Arguments, read: Reader) -> Response:
    try:
        return await read(response, limit)
    except TooLarge as error:
        message = f"{describe(arguments)}: {error} Ask for less, or raise max_bytes."
        raise StepError(message, code=error.code, provider_status=response.status, retryable=False) from None


async def _read_error(response: aiohttp.ClientResponse) -> Response:
    """Leaves out a body that is too long or broken, since the status alone decides whether to retry."""
    import aiohttp

    with suppress(TooLarge, aiohttp.ClientError):
        return await read_whole(response, _MAX_ERROR_BYTES)
    return to_value(response, b"")


def _network_failure(what: str, error: Exception) -> StepError:
    import aiohttp

    if isinstance(error, aiohttp.ClientConnectorError) and isinstance(error.os_error, DeniedAddress):
        message = f"{what} was refused: {error.host} is in an address range that this worker denies."
        return StepError(message, code="ADDRESS_DENIED", retryable=False)
    return StepError(f"{what} failed: {cause_of(error)}", code="NETWORK_ERROR")


async def _session() -> aiohttp.ClientSession:
    """The loop's session. Runs can share it, since it holds connections and no cookies or credentials."""
    key = asyncio.get_running_loop(), tuple(map(os.environ.get, ("PERDURE_DENY", PROXY, NO_PROXY)))

    async def lifetime() -> AsyncGenerator[aiohttp.ClientSession, None]:
        # A loop has no hook for its shutdown, but it closes its async generators then.
        async with open_session() as session:
            try:
                yield session
            finally:
                del _sessions[key]

    if key not in _sessions:
        keeper = lifetime()
        _sessions[key] = await anext(keeper), keeper
    return _sessions[key][0]
