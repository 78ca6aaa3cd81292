"""Who is calling: the holder of a token, or of a cookie that stands for one."""

from __future__ import annotations

import hmac
from dataclasses import dataclass

from aiohttp import web

from perdure.client.gateway import Gateway, Identity
from perdure.triggers.serving import Unauthorized
from perdure.web.wire import Forbidden

GATEWAY = web.AppKey("gateway", Gateway)
COOKIE = "perdure"
CSRF_HEADER = "X-CSRF-Token"


@dataclass(frozen=True)
class Caller:
    identity: Identity
    token: str | None = None
    cookie: str | None = None


def csrf_token(cookie: str) -> str:
    """The CSRF token for a cookie. Another site can make a browser send the cookie, but cannot learn this."""
    return hmac.digest(cookie.encode(), b"csrf", "sha256").hex()


async def authenticate(request: web.Request) -> Caller:
    gateway = request.app[GATEWAY]
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        if identity := await gateway.holder_of_token(token := token.strip()):
            return Caller(identity, token=token)
        raise Unauthorized("The token is mistyped or was revoked.")
    cookie = request.cookies.get(COOKIE)
    if not cookie or not (identity := await gateway.holder_of_cookie(cookie)):
        raise Unauthorized("Send a token as `Authorization: Bearer TOKEN`. Make one with: perdure token create")
    offered = request.headers.get(CSRF_HEADER, "").encode(errors="replace")
    if request.method != "GET" and not hmac.compare_digest(offered, csrf_token(cookie).encode()):
        raise Forbidden(f"A request with a cookie needs the header {CSRF_HEADER}. Reload the page.")
    return Caller(identity, cookie=cookie)
