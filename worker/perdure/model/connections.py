"""What is said about connections and stored secrets. Only a Token holds a credential."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import datetime
from ipaddress import ip_address
from typing import Any, Literal
from urllib.parse import urlsplit

import msgspec

from perdure.model.errors import InvalidInput
from perdure.model.limits import MAX_NAME

_OWN_PARAMETERS = {"response_type", "client_id", "redirect_uri", "state", "code_challenge", "code_challenge_method"}
_OWN_TOKEN_PARAMETERS = {"grant_type", "client_id", "client_secret"}


def check_secret_name(name: object, what: str = "A secret's name") -> str:
    # The message does not quote what was given, since that may be the secret's value.
    if not isinstance(name, str) or len(name) > MAX_NAME or not re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", name):
        raise InvalidInput(f"{what} must be a name like STRIPE_KEY: letters, digits and _.")
    return name


def _check_endpoint(url: str, what: str) -> None:
    with suppress(ValueError, TypeError, AttributeError):
        parts = urlsplit(url)
        if parts.hostname and url.isprintable() and not parts.fragment and parts.port != 0:
            if parts.scheme == "https":
                return
            if parts.scheme == "http" and (parts.hostname == "localhost" or ip_address(parts.hostname).is_loopback):
                return
    raise InvalidInput(f"{what} must be an https:// URL, or an http:// one on this machine; got {url!r:.100}.")


class OAuth2(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """An OAuth 2 provider, and your client there. `client_secret` is the name of a secret, not its value.

    With `authorize_url`, a person signs in and grants access. Without it, the client signs in as itself, by the
    client-credentials grant.
    """

    authorize_url: str | None = None
    token_url: str
    client_id: str
    client_secret: str | None = None
    scopes: list[str] = []
    params: dict[str, str] = {}  # more for the grant's first request, such as {"access_type": "offline"}
    client_auth: Literal["basic", "post"] = "basic"

    def __post_init__(self) -> None:
        if self.authorize_url is not None:
            _check_endpoint(self.authorize_url, "authorize_url")
        elif self.client_secret is None:
            raise InvalidInput(
                "OAuth 2 needs authorize_url, where a person signs in, or client_secret, for client credentials."
            )
        _check_endpoint(self.token_url, "token_url")
        if self.client_secret is not None:
            check_secret_name(self.client_secret, "client_secret")
        if taken := (_OWN_PARAMETERS if self.authorize_url else _OWN_TOKEN_PARAMETERS).intersection(self.params):
            raise InvalidInput(f"params cannot hold {min(taken)}, which Perdure sets.")


def needs_no_person(oauth: OAuth2 | None) -> bool:
    """Whether these are the settings of the client-credentials grant."""
    return oauth is not None and oauth.authorize_url is None


def checked_oauth(given: object) -> OAuth2:
    """From a document's mapping, or from an OAuth2, whose constructor checks no types."""
    try:
        return msgspec.convert(msgspec.structs.asdict(given) if isinstance(given, OAuth2) else given, OAuth2)
    except msgspec.ValidationError as error:
        raise InvalidInput(f"oauth does not fit: {str(error).replace('`$.', '`').rstrip('.')}.") from None


class ConnectionRequest(msgspec.Struct, frozen=True):
    """What a wait for a connection has as its `schema`."""

    connection: str
    oauth: OAuth2 | None = None

    @staticmethod
    def of(schema: dict[str, Any] | None) -> ConnectionRequest:
        return msgspec.convert(schema, ConnectionRequest)


class Token(msgspec.Struct, frozen=True):
    """The answer to a step that needs a connection's credential. `text` is that, or why there is none."""

    outcome: Literal["given", "missing", "locked", "refused", "unavailable"]
    text: str = ""


class SecretInfo(msgspec.Struct, kw_only=True):
    """A stored secret's name, and who last set it. Its value is never given back."""

    name: str
    updated_by: str
    updated_at: datetime


class ConnectionInfo(msgspec.Struct, kw_only=True):
    """A connection that was provided, or that runs wait for."""

    name: str
    kind: Literal["api_key", "oauth"]
    connected: bool
    problem: str | None  # why it must be provided again
    waiting: int  # how many runs wait for it
    link: str | None  # of the newest request
    updated_by: str | None
    updated_at: datetime | None
