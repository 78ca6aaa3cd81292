"""What the link of a request for a connection does: it takes an API key, or leads to the provider and back."""

from __future__ import annotations

import os
import re
from typing import Any

import msgspec
from aiohttp import web

from perdure.client import oauth
from perdure.client.client import Client
from perdure.client.consents import Consent, Request
from perdure.daemon.telemetry.logging import log
from perdure.model.connections import ConnectionRequest
from perdure.model.errors import PerdureError, Refused
from perdure.model.runs import WaitInfo
from perdure.model.secrets import Locked
from perdure.triggers.serving import json_response
from perdure.web.auth import GATEWAY
from perdure.web.wire import convert

CALLBACK = "/oauth/callback"

_PATIENCE = 1800  # seconds for signing in at the provider


class Key(msgspec.Struct):
    api_key: str


def shown(wait: WaitInfo) -> dict[str, Any]:
    """As much of the request as someone from outside needs."""
    wanted = ConnectionRequest.of(wait.schema)
    provider = wanted.oauth and {"authorize_url": wanted.oauth.authorize_url, "scopes": wanted.oauth.scopes}
    return {"connection": wanted.connection, "oauth": provider}


def _cookie(state: str) -> str:
    return f"perdure_oauth_{state[:8]}"


async def answer(request: web.Request, client: Client, wait: WaitInfo, body: Any) -> web.Response:
    asked = Request(client, wait)
    base = os.environ.get("PERDURE_PUBLIC_URL") or request.headers.get("Origin") or str(request.url.origin())
    try:
        if asked.wanted.oauth is None:
            await asked.give_key(convert(body, Key, "The body").api_key)
            return web.Response(status=204)
        departure = await asked.depart(base.rstrip("/") + CALLBACK)
    except (Locked, oauth.Denied) as error:
        _report(wait, error)
        raise Refused("The server is not set up to take this connection. Tell whoever sent you the link.") from None
    response = json_response({"go_to": departure.url})
    # Lax, since it must come back with the provider's redirect.
    secure = base.startswith("https:")
    response.set_cookie(
        _cookie(departure.state), departure.ticket, max_age=_PATIENCE, httponly=True, samesite="Lax", secure=secure
    )
    return response


async def callback(request: web.Request) -> web.Response:
    """Redirects to the link's page, with the outcome in the fragment. Only the browser that began may finish."""
    state = request.query.get("state", "")
    ticket = request.cookies.get(_cookie(state)) if re.fullmatch("[0-9a-f]{32}", state) else None
    if not ticket or not (consent := Consent.of(ticket, state)):
        return web.Response(status=303, headers={"Location": "../wait/unknown#lost"})
    outcome = await _arrive(request, consent)
    response = web.Response(status=303, headers={"Location": f"../wait/{consent.link.rpartition('/')[2]}#{outcome}"})
    response.del_cookie(_cookie(state))
    return response


async def _arrive(request: web.Request, consent: Consent) -> str:
    gateway = request.app[GATEWAY]
    if not (workspace := await gateway.workspace_of_link(consent.link)):
        return "closed"
    client, wait = await gateway.client(workspace, "link"), None
    try:
        wait = await client.wait_at(consent.link)
        if code := request.query.get("code"):
            await Request(client, wait).arrive(consent, code)
            return "connected"
        if (said := oauth.error_code(request.query.get("error"))) == "access_denied":
            return "declined"
        raise oauth.Denied(f"The provider answered {said}.")
    except Refused:
        return "closed"
    except PerdureError as error:
        _report(wait, error)
        return "failed"


def _report(wait: WaitInfo | None, error: PerdureError) -> None:
    """Logs the cause for operators. The visitor, who may be anyone, is not shown it."""
    log.warning("a connection could not be made", run=wait and wait.run_id, error=str(error))
