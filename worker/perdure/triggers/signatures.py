"""Checking who sent a webhook: a token, a plain HMAC, or the scheme of Stripe, Slack or Standard Webhooks."""

from __future__ import annotations

import base64
import hmac
import re
import time
from collections.abc import Iterable
from contextlib import suppress

from aiohttp import web

from perdure.model import units
from perdure.model.secrets import MissingSecret
from perdure.model.triggers import Webhook
from perdure.triggers.payloads import credential
from perdure.triggers.serving import Unauthorized

_HEADERS = {
    "hmac": ("x-signature",),
    "stripe": ("stripe-signature",),
    "slack": ("x-slack-signature",),
    "standard": ("webhook-signature", "svix-signature"),
}


def as_sent(text: str) -> bytes:
    """The bytes of a header or a query parameter, which need not be UTF-8."""
    return text.encode(errors="surrogateescape")


def any_equal(offered: Iterable[str], expected: str) -> bool:
    """Compares in constant time."""
    return any(hmac.compare_digest(as_sent(one), as_sent(expected)) for one in offered)


def credential_headers(hook: Webhook) -> tuple[str, ...]:
    """The headers, in lower case, that hold the token or the signature."""
    return (hook.header.lower(),) if hook.header else _HEADERS.get(hook.auth, ())


def check_token(request: web.Request, hook: Webhook) -> None:
    header = hook.header or "Authorization"
    value = request.headers.get(header, "").strip()
    offered = (value[7:].strip() if value.lower().startswith("bearer ") else value, request.query.get("token", ""))
    if not any_equal(offered, credential(hook.secret)):
        raise Unauthorized(f"The token is missing or wrong. Send it in the header {header}, or as ?token=.")


def check_signature(request: web.Request, hook: Webhook, raw: bytes) -> bytes | None:
    """Raises Unauthorized. Under a scheme with a timestamp, returns signed bytes that identify the delivery."""
    match hook.auth:
        case "hmac":
            _check_hmac(request, hook, raw)
        case "stripe":
            return _check_stripe(request, hook, raw)
        case "slack":
            return _check_slack(request, hook, raw)
        case "standard":
            return _check_standard(request, hook, raw)
    return None


def _check_hmac(request: web.Request, hook: Webhook, raw: bytes) -> None:
    digest, header = hmac.digest(as_sent(credential(hook.secret)), raw, hook.algorithm), hook.header or "X-Signature"
    offered = request.headers.get(header, "").strip().removeprefix(f"{hook.algorithm}=")
    if not (any_equal([offered.lower()], digest.hex()) or any_equal([offered], base64.b64encode(digest).decode())):
        raise Unauthorized(
            f"The signature is missing or wrong. Send the body's HMAC-{hook.algorithm.upper()} in the header {header}."
        )


def _check_stripe(request: web.Request, hook: Webhook, raw: bytes) -> bytes:
    """The header is `t=TIME,v1=HEX`, with a `v1` for each secret while one is being rolled."""
    pairs = [item.strip().partition("=") for item in request.headers.get("Stripe-Signature", "").split(",")]
    timestamp = next((value for name, _, value in pairs if name == "t"), "")
    digest = hmac.digest(as_sent(credential(hook.secret)), as_sent(f"{timestamp}.") + raw, "sha256")
    _verify(hook, "Stripe-Signature", [value for name, _, value in pairs if name == "v1"], digest.hex(), timestamp)
    return digest


def _check_slack(request: web.Request, hook: Webhook, raw: bytes) -> bytes:
    timestamp = request.headers.get("X-Slack-Request-Timestamp", "")
    digest = hmac.digest(as_sent(credential(hook.secret)), as_sent(f"v0:{timestamp}:") + raw, "sha256")
    _verify(hook, "X-Slack-Signature", request.headers.getall("X-Slack-Signature", []), f"v0={digest.hex()}", timestamp)
    return digest


def _check_standard(request: web.Request, hook: Webhook, raw: bytes) -> bytes:
    # Svix, where the standard began, sends the same three headers under its own name.
    prefix = "svix" if "svix-signature" in request.headers and "webhook-signature" not in request.headers else "webhook"
    id, timestamp, offered = (request.headers.get(f"{prefix}-{name}", "") for name in ("id", "timestamp", "signature"))
    expected = standard_signature(standard_key(hook), as_sent(f"{id}.{timestamp}.") + raw)
    _verify(hook, f"{prefix}-signature", offered.split() if id else [], expected, timestamp)
    return as_sent(id)


def standard_key(hook: Webhook) -> bytes:
    with suppress(ValueError):
        letters = credential(hook.secret).removeprefix("whsec_").rstrip("=")
        if key := base64.b64decode(letters + "=" * (-len(letters) % 4), validate=True):
            return key
    raise MissingSecret(f"The secret {hook.secret} must be the sender's signing secret: whsec_ and then base64.")


def standard_signature(key: bytes, data: bytes) -> str:
    return f"v1,{base64.b64encode(hmac.digest(key, data, 'sha256')).decode()}"


def _verify(hook: Webhook, header: str, offered: list[str], expected: str, timestamp: str) -> None:
    if not any_equal(offered, expected) or not re.fullmatch(r"[0-9]{1,15}", timestamp):
        raise Unauthorized(
            f"The signature in {header} is missing or wrong. The webhook's secret must be this endpoint's "
            "signing secret, and the body must arrive unchanged."
        )
    age, tolerance = time.time() - int(timestamp), units.seconds(hook.tolerance)
    if abs(age) > tolerance:
        raise Unauthorized(
            f"The signature's timestamp is {abs(age):,.0f} s {'old' if age > 0 else 'in the future'}, past the "
            f"tolerance of {tolerance:g} s. Check the worker's clock, or raise tolerance."
        )
