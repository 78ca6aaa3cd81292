"""The HTTP proxy that the operator names.

The usual variables, such as HTTPS_PROXY, are ignored on purpose. A proxy weakens the check of denied addresses, so
one must never be picked up by accident.
"""

from __future__ import annotations

import base64
import os
import re
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import ip_address, ip_network
from typing import TYPE_CHECKING
from urllib.parse import unquote_to_bytes, urlsplit

from perdure.model.errors import InvalidInput

if TYPE_CHECKING:
    import aiohttp

PROXY = "PERDURE_HTTP_PROXY"
NO_PROXY = "PERDURE_NO_PROXY"


@dataclass(frozen=True)
class Proxy:
    origin: str  # with no password, since errors show it
    authorization: str | None = field(repr=False)
    bypassed: tuple[str, ...]

    def is_bypassed_for(self, host: str) -> bool:
        return any(_covers(entry, host.lower().rstrip(".")) for entry in self.bypassed)

    def apply_to(self, request: aiohttp.ClientRequest) -> None:
        from yarl import URL

        # aiohttp moves this header to the request that the proxy reads, as Proxy-Authorization.
        request.update_proxy(
            URL(self.origin), None, {"Authorization": self.authorization} if self.authorization else None
        )


def _covers(entry: str, host: str) -> bool:
    """An entry is an address, a range, a domain with all that is under it, or `*`."""
    with suppress(ValueError):
        return ip_address(host) in ip_network(entry, strict=False)
    return entry == "*" or f".{host}".endswith(f".{entry.lstrip('*.')}")


def configured_proxy() -> Proxy | None:
    """The proxy in the environment, if there is one. Raises InvalidInput, which never quotes a password."""
    if not (written := os.environ.get(PROXY, "").strip()):
        return None
    with suppress(ValueError):
        url = urlsplit(written if "://" in written else f"http://{written}")
        bare = url.path in ("", "/") and not url.query and not url.fragment
        if url.scheme in ("http", "https") and url.hostname and url.port != 0 and bare:
            pair = unquote_to_bytes(f"{url.username}:{url.password or ''}")
            return Proxy(
                origin=f"{url.scheme}://{url.netloc.rpartition('@')[2]}",
                authorization=f"Basic {base64.b64encode(pair).decode()}" if url.username else None,
                bypassed=tuple(re.findall(r"[^,\s]+", os.environ.get(NO_PROXY, "").lower())),
            )
    raise InvalidInput(
        f"{PROXY} must be like http://proxy.example.com:3128, or http://user:password@proxy.example.com:3128 "
        "with the password percent-encoded."
    )
