"""Signing in, and tokens."""

from typing import Annotated

import msgspec
from aiohttp import web

from perdure.client.access import NewToken, Role, TokenInfo
from perdure.client.client import Client
from perdure.client.gateway import SIGN_IN_LASTS
from perdure.model.runs import Page
from perdure.triggers.serving import Unauthorized
from perdure.web.auth import COOKIE, GATEWAY, Caller, csrf_token
from perdure.web.routing import Body, route


class SignedIn(msgspec.Struct):
    workspace: str
    name: str
    role: Role
    csrf_token: Annotated[str | None, msgspec.Meta(description="With a cookie, send this as X-CSRF-Token.")]


class CreateToken(Body):
    name: str | None = None
    role: Role = Role.OPERATOR


@route("GET", "/sign-in", Role.VIEWER)
async def who_am_i(caller: Caller) -> SignedIn:
    """The caller's workspace, name and role."""
    who = caller.identity
    return SignedIn(who.workspace, who.name, who.role, caller.cookie and csrf_token(caller.cookie))


@route("POST", "/sign-in", Role.VIEWER)
async def sign_in(request: web.Request, response: web.Response, caller: Caller) -> None:
    """Sets a cookie that stands for the token, for a browser."""
    if caller.token is None:
        raise Unauthorized("Signing in takes a token. A cookie cannot renew itself.")
    response.set_cookie(
        COOKIE,
        await request.app[GATEWAY].sign_in(caller.token),
        max_age=int(SIGN_IN_LASTS.total_seconds()),
        httponly=True,
        samesite="Strict",
        # Behind a proxy that ends TLS, only the browser's Origin tells that the site is on HTTPS.
        secure=request.headers.get("Origin", "").startswith("https:"),
    )


@route("DELETE", "/sign-in", Role.VIEWER)
async def sign_out(request: web.Request, response: web.Response, caller: Caller) -> None:
    """Ends the cookie that it is called with."""
    if caller.cookie:
        await request.app[GATEWAY].sign_out(caller.cookie)
        response.del_cookie(COOKIE)


@route("GET", "/tokens", Role.ADMIN)
async def list_tokens(client: Client) -> Page[TokenInfo]:
    """The workspace's tokens."""
    return Page(await client.tokens())


@route("POST", "/tokens", Role.ADMIN, status=201)
async def create_token(client: Client, body: CreateToken) -> NewToken:
    """Makes a token. It is never shown again."""
    return await client.create_token(body.name, role=body.role)


@route("DELETE", "/tokens/{name}", Role.ADMIN)
async def revoke_token(client: Client, name: str) -> None:
    """Ends a token and the cookies made from it."""
    await client.revoke_token(name)
