"""Answering the request with which a sender tests a webhook's URL before it uses it. A challenge starts no run."""

from __future__ import annotations

import hmac
from typing import Any

from aiohttp import web

from perdure.model.triggers import Webhook
from perdure.triggers import signatures
from perdure.triggers.payloads import credential
from perdure.triggers.serving import Unauthorized, json_response

_VERIFY_TOKENS = ("hub.verify_token", "verify_token")


def answer_unsigned(request: web.Request, hook: Webhook) -> web.Response | None:
    """For a challenge in the query or in a header, which no signature covers. None if the request is not one."""
    if hook.auth == "standard" and (asked := request.headers.get("webhook-challenge")):
        # The standard derives a key for this, so that no answer can serve as the signature of a delivery.
        key = hmac.digest(signatures.standard_key(hook), b"wev-v1", "sha256")
        proof = signatures.standard_signature(key, signatures.as_sent(asked))
        return web.Response(status=204, headers={"webhook-challenge-response": proof})
    if hook.challenge is None or hook.challenge not in request.query:
        return None
    if hook.challenge_secret:
        offered = (request.query.get(name, "") for name in _VERIFY_TOKENS)
        if not signatures.any_equal(offered, credential(hook.challenge_secret)):
            raise Unauthorized(f"The challenge's token is missing or wrong. Send it as {' or '.join(_VERIFY_TOKENS)}.")
    elif hook.auth == "token":
        signatures.check_token(request, hook)
    # Anyone may choose this text, so a browser must never take it for a page.
    return web.Response(text=request.query[hook.challenge], headers={"X-Content-Type-Options": "nosniff"})


def answer_body(body: Any, hook: Webhook) -> web.Response | None:
    """For a challenge in a body whose sender has been checked. None if the body is not one."""
    if not isinstance(body, dict):
        return None
    name = "challenge" if hook.auth == "slack" and body.get("type") == "url_verification" else hook.challenge
    return json_response({name: body[name]}) if isinstance(body.get(name), str | int) else None
