"""Providing a connection through the link of a request for it."""

from __future__ import annotations

import base64
import secrets
from typing import TYPE_CHECKING, NamedTuple

import msgspec

from perdure.client import oauth
from perdure.client.vault import grant_of, provide
from perdure.model.connections import ConnectionRequest
from perdure.model.secrets import Locked
from perdure.store.encryption import Keys, Label
from perdure.store.secrets import load_secrets

if TYPE_CHECKING:
    from perdure.client.client import Client
    from perdure.model.runs import WaitInfo


class Consent(NamedTuple):
    """A visit to the provider that is under way. The visitor's browser keeps it, encrypted under its state."""

    link: str
    verifier: str
    redirect_uri: str

    @staticmethod
    def of(ticket: str, state: str) -> Consent | None:
        try:
            return msgspec.json.decode(Keys().decrypt(base64.urlsafe_b64decode(ticket), _label(state)), type=Consent)
        except (Locked, ValueError):
            return None


class Departure(NamedTuple):
    url: str
    state: str
    ticket: str


def _label(state: str) -> Label:
    return Label("consent", "", state)


class Request:
    """An open request for a connection."""

    def __init__(self, client: Client, wait: WaitInfo) -> None:
        self._session = client._session
        self._link = wait.link
        self.wanted = ConnectionRequest.of(wait.schema)

    async def give_key(self, api_key: str) -> None:
        await provide(self._session, self.wanted.connection, grant_of(api_key), link=self._link)

    async def depart(self, redirect_uri: str) -> Departure:
        assert self.wanted.oauth
        await self._client_secret()  # checked now, so that a missing secret is reported before the visitor signs in
        state, consent = secrets.token_hex(16), Consent(self._link, secrets.token_urlsafe(48), redirect_uri)
        ticket = base64.urlsafe_b64encode(Keys().encrypt(msgspec.json.encode(consent), _label(state))).decode()
        return Departure(oauth.consent_url(self.wanted.oauth, redirect_uri, state, consent.verifier), state, ticket)

    async def arrive(self, consent: Consent, code: str) -> None:
        provider = self.wanted.oauth
        assert provider
        grant = await oauth.redeem(provider, await self._client_secret(), code, consent.redirect_uri, consent.verifier)
        await provide(self._session, self.wanted.connection, grant, provider, link=self._link)

    async def _client_secret(self) -> str | None:
        assert self.wanted.oauth
        session = self._session
        stored = await load_secrets(session.database, session.workspace, session.keys)
        return oauth.client_secret(self.wanted.oauth, stored)
