"""The client's side of OAuth 2: the authorization code with PKCE (RFC 7636), client credentials, and refreshing."""

from __future__ import annotations

import base64
import hashlib
import re
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode, urlsplit

import msgspec

from perdure.actions.network import cause_of, open_session, read_capped
from perdure.model.connections import OAuth2
from perdure.model.errors import PerdureError, TooLarge
from perdure.model.limits import MIB
from perdure.model.secrets import Secrets, Stored

TIMEOUT = 30.0

# "invalid_grant" is the standard's word, and the others are GitHub's and Slack's for the same thing.
_DEAD_GRANT = ("invalid_grant", "bad_refresh_token", "invalid_refresh_token")
_MARGIN = 60.0
_LONGEST = 10 * 365 * 86400.0


class Denied(PerdureError):
    """No token was given, and what was sent is unspent."""


class Revoked(Denied):
    """The code or the refresh token is no good."""


class Unreachable(Denied):
    """Trying again may work."""


class InDoubt(PerdureError):
    """The request went out and no answer came back, so what was sent may be spent."""


class Credentials(msgspec.Struct, frozen=True):
    access: str
    refresh: str | None = None


class Grant(NamedTuple):
    credentials: Credentials
    fresh_for: float | None  # seconds


def error_code(given: object) -> str:
    """A provider's own sentences are never passed on: they may repeat what was sent."""
    return given if isinstance(given, str) and re.fullmatch("[a-z_]{1,40}", given) else "unknown_error"


def client_secret(provider: OAuth2, stored: Stored) -> str | None:
    """Raises Locked or Denied."""
    if provider.client_secret is None:
        return None
    secrets = Secrets(stored)
    secrets.learn(provider.client_secret)
    if value := (secrets.get(provider.client_secret) or "").strip():
        return value
    raise Denied(f"The secret {provider.client_secret} is not set.")


def consent_url(provider: OAuth2, redirect_uri: str, state: str, verifier: str) -> str:
    query = {
        **_scope(provider),
        **provider.params,
        "response_type": "code",
        "client_id": provider.client_id,
        "redirect_uri": redirect_uri,
        "state": state,
        "code_challenge": base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest()).decode().rstrip("="),
        "code_challenge_method": "S256",
    }
    url = urlsplit(provider.authorize_url or "")
    return url._replace(query="&".join(filter(None, [url.query, urlencode(query, quote_via=quote)]))).geturl()


async def redeem(provider: OAuth2, secret: str | None, code: str, redirect_uri: str, verifier: str) -> Grant:
    form = {"grant_type": "authorization_code", "code": code, "redirect_uri": redirect_uri, "code_verifier": verifier}
    return _grant(await _post(provider, secret, form), None)


async def refresh(provider: OAuth2, secret: str | None, token: str) -> Grant:
    return _grant(await _post(provider, secret, {"grant_type": "refresh_token", "refresh_token": token}), token)


async def sign_in(provider: OAuth2, secret: str | None) -> Grant:
    """The client-credentials grant. It spends nothing, so it can always be repeated."""
    form = {**_scope(provider), **provider.params, "grant_type": "client_credentials"}
    return _grant(await _post(provider, secret, form), None)


def _scope(provider: OAuth2) -> dict[str, str]:
    return {"scope": " ".join(provider.scopes)} if provider.scopes else {}


async def _post(provider: OAuth2, secret: str | None, form: dict[str, str]) -> dict[str, Any]:
    import aiohttp

    headers = {"Accept": "application/json", "User-Agent": "perdure"}
    if secret and provider.client_auth == "basic":
        pair = f"{quote(provider.client_id, safe='')}:{quote(secret, safe='')}"
        headers["Authorization"] = f"Basic {base64.b64encode(pair.encode()).decode()}"
    else:
        form = form | {"client_id": provider.client_id} | ({"client_secret": secret} if secret else {})
    host, timeout = urlsplit(provider.token_url).hostname, aiohttp.ClientTimeout(TIMEOUT, connect=TIMEOUT / 3)
    try:
        async with (
            open_session() as session,
            session.post(
                provider.token_url, data=form, headers=headers, allow_redirects=False, timeout=timeout
            ) as response,
        ):
            status, body = response.status, await read_capped(response, MIB)
    except (
        aiohttp.ClientConnectorError,
        aiohttp.ClientHttpProxyError,
        aiohttp.ConnectionTimeoutError,
        aiohttp.InvalidURL,
    ) as error:
        raise Unreachable(f"Cannot reach {host}: {cause_of(error)}") from None
    except (aiohttp.ClientError, OSError, TooLarge):
        raise InDoubt(f"The answer from {host} did not arrive.") from None
    return _answer(host, status, body)


def _answer(host: str | None, status: int, body: bytes) -> dict[str, Any]:
    answer: dict[str, Any] = {}
    with suppress(msgspec.DecodeError, UnicodeError):
        answer = msgspec.json.decode(body, type=dict[str, Any])
    if status == 200 and isinstance(answer.get("access_token"), str) and answer["access_token"]:
        return answer
    if status == 504 or (status == 200 and "error" not in answer):
        raise InDoubt(f"{host} answered {status} with no token.")
    if status >= 500 or status in (408, 429):
        raise Unreachable(f"{host} answered {status}.")
    code = error_code(answer.get("error"))
    raise (Revoked if code in _DEAD_GRANT else Denied)(f"{host} answered {status} {code}.")


def _grant(answer: dict[str, Any], old_refresh: str | None) -> Grant:
    """Lenient, since a good refresh token must not be lost to another field's being odd."""
    given = answer.get("refresh_token")
    credentials = Credentials(answer["access_token"], given if given and isinstance(given, str) else old_refresh)
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        if 0 < (lifetime := float(answer["expires_in"])) < _LONGEST:
            return Grant(credentials, lifetime - min(_MARGIN, lifetime / 2))
    return Grant(credentials, None)
