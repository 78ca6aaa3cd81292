"""HTTP sessions that stay out of denied address ranges, and reading a response of limited size."""

from __future__ import annotations

import asyncio
import errno
import os
import socket
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from typing import TYPE_CHECKING, Any

from perdure.actions.proxy import PROXY, configured_proxy
from perdure.model.errors import InvalidInput, TooLarge
from perdure.model.limits import MIB, format_size

if TYPE_CHECKING:
    import aiohttp

Range = IPv4Network | IPv6Network

# Clouds serve a machine's credentials from here, so denying something else never opens these.
LINK_LOCAL = (ip_network("169.254.0.0/16"), ip_network("fe80::/10"))
_NAT64 = ip_network("64:ff9b::/96")
_LOOKUP_TIMEOUT = 2.0

# True while a request connects to the proxy, which is often itself in a denied range.
_to_proxy = ContextVar("to the proxy", default=False)


class DeniedAddress(PermissionError):
    """The `os_error` of the `aiohttp.ClientConnectorError` that a refused request raises."""

    def __init__(self) -> None:
        # The text names no address: aiohttp keeps the class only if all of a name's addresses fail alike.
        super().__init__(errno.EACCES, "its address is in a denied range")


def denied_ranges(deny: str | Iterable[str] | None = None) -> tuple[Range, ...]:
    """The link-local ranges, and those in `deny` or else `$PERDURE_DENY`: CIDRs, in a list or between commas."""
    if deny is None:
        deny = os.environ.get("PERDURE_DENY", "")
    written = [text.strip() for text in (deny.split(",") if isinstance(deny, str) else deny)]
    try:
        return (*LINK_LOCAL, *(ip_network(text, strict=False) for text in written if text))
    except ValueError as error:
        raise InvalidInput(f"A denied range must be like 10.0.0.0/8 or fc00::/7: {error}.") from None


def is_denied(address: str, ranges: Sequence[Range]) -> bool:
    """Whether a connection to this numeric address, in any spelling, would end up in one of the ranges."""
    try:
        canonical = socket.getaddrinfo(address.partition("%")[0], None, flags=socket.AI_NUMERICHOST)[0][4][0]
    except (OSError, UnicodeError):
        return True  # there is no telling where it leads
    return any(reached in denied for reached in _destinations(ip_address(canonical)) for denied in ranges)


def _destinations(address: IPv4Address | IPv6Address) -> list[IPv4Address | IPv6Address]:
    if address.is_unspecified:  # the kernel takes it for this machine
        return [address, ip_address("127.0.0.1" if address.version == 4 else "::1")]
    if isinstance(address, IPv6Address) and (address.ipv4_mapped is not None or address in _NAT64):
        return [address, *_destinations(IPv4Address(address.packed[-4:]))]
    return [address]


def open_session(deny: str | Iterable[str] | None = None) -> aiohttp.ClientSession:
    """A session that keeps out of `denied_ranges(deny)`, uses the operator's proxy if any, and keeps no cookies."""
    import aiohttp

    ranges, proxy = denied_ranges(deny), configured_proxy()

    def open_socket(info: aiohttp.AddrInfoType) -> socket.socket:
        # Every connection passes here with its final address, whatever name or redirect led to it.
        family, kind, protocol, _, address = info
        if not _to_proxy.get() and is_denied(address[0], ranges):
            raise DeniedAddress
        return socket.socket(family, kind, protocol)

    async def through_proxy(request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
        host = request.url.raw_host or ""
        if proxy is None or proxy.is_bypassed_for(host):
            return await send(request)
        if any(is_denied(address, ranges) for address in await _addresses_of(host)):
            raise aiohttp.ClientConnectorError(request.connection_key, DeniedAddress())
        proxy.apply_to(request)
        before = _to_proxy.set(True)
        try:
            return await send(request)
        finally:
            _to_proxy.reset(before)

    # Servers close idle connections after 2 s or more, and a POST that crosses the closing cannot be sent again.
    # Some proxies close after each response without saying so, which is why none is kept where there is a proxy.
    reuse: dict[str, Any] = {"force_close": True} if proxy else {"keepalive_timeout": 1}
    connector = aiohttp.TCPConnector(socket_factory=open_socket, limit=0, **reuse)
    middlewares = [through_proxy] if proxy else []
    return aiohttp.ClientSession(connector=connector, cookie_jar=aiohttp.DummyCookieJar(), middlewares=middlewares)


async def _addresses_of(host: str) -> list[str]:
    """As far as this machine knows. Behind a proxy, it may be that only the proxy can resolve outside names."""
    with suppress(ValueError):
        ip_address(host)
        return [host]
    with suppress(OSError, UnicodeError):
        async with asyncio.timeout(_LOOKUP_TIMEOUT):
            found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
        return [str(info[4][0]) for info in found]
    return []


def cause_of(error: Exception) -> str:
    """Why a request failed. Some of aiohttp's errors spell out the URL, which may hold a credential."""
    import aiohttp

    if isinstance(error, aiohttp.ClientHttpProxyError):
        return f"the proxy in {PROXY} answered {error.status} {error.message}"
    if isinstance(error, aiohttp.ClientProxyConnectionError):
        return f"the proxy in {PROXY} cannot be reached: {error}"
    return (error.message if isinstance(error, aiohttp.ClientResponseError) else str(error)) or type(error).__name__


async def capped(response: aiohttp.ClientResponse, limit: int) -> AsyncIterator[bytes]:
    """The decompressed body, piece by piece. Raises TooLarge, and reads no further, once it is past `limit` bytes."""
    received = 0
    async for chunk in response.content.iter_any():
        if (received := received + len(chunk)) > limit:
            response.close()
            size = format_size(limit) if limit >= MIB else f"{limit:,} bytes"
            raise TooLarge(f"The response is past the limit of {size}.")
        yield chunk


async def read_capped(response: aiohttp.ClientResponse, limit: int) -> bytes:
    """The whole of `capped`."""
    return b"".join([chunk async for chunk in capped(response, limit)])
