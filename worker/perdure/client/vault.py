"""The client's methods for secrets and connections. None of them gives a value back."""

from __future__ import annotations

from typing import TYPE_CHECKING

import msgspec

from perdure.model.connections import (
    ConnectionInfo,
    OAuth2,
    SecretInfo,
    check_secret_name,
    checked_oauth,
    needs_no_person,
)
from perdure.model.errors import InvalidInput, NotFound, Refused, TooLarge, did_you_mean
from perdure.model.inbox import answer_topic
from perdure.model.jsonio import to_jsonb
from perdure.model.limits import MIB, format_size
from perdure.model.secrets import Locked
from perdure.model.text import check_identifier, storable
from perdure.store import encryption
from perdure.store.encryption import Label

if TYPE_CHECKING:
    from perdure.client.oauth import Grant
    from perdure.client.session import Session

MAX_SECRET = 64 * 1024
_MAX_IN_ALL = 4 * MIB  # each of a workspace's executors is given them all
_SHORTEST_KEY = 8  # censoring a shorter one would spoil ordinary text


class VaultMethods:
    _session: Session

    async def secrets(self) -> list[SecretInfo]:
        """Lists the workspace's stored secrets by name. Their values cannot be read back."""
        return [SecretInfo(**row) for row in await self._session.fetch("list_secrets")]

    async def set_secret(self, name: str, value: str) -> None:
        """Stores a secret, encrypted with $PERDURE_SECRET_KEY. Runs have it from their next claim on."""
        session, data = self._session, _encoded(value, "A secret's value")
        label = Label("secret", session.workspace, check_secret_name(name))
        await session.fetch("set_secret", name, await _encrypted(session, data, label), session.actor)

    async def delete_secret(self, name: str) -> None:
        """Deletes a stored secret. Raises NotFound if the workspace has none of this name."""
        if not await self._session.fetch("delete_secret", check_secret_name(name), self._session.actor):
            advice = did_you_mean(name, [secret.name for secret in await self.secrets()])
            raise NotFound(f"There is no secret {name} in workspace {self._session.workspace}.{advice}")

    async def connections(self) -> list[ConnectionInfo]:
        """Lists the connections that were provided, and those that runs are waiting for."""
        return [ConnectionInfo(**row) for row in await self._session.fetch("list_connections")]

    async def connect(self, name: str, api_key: str | None = None, *, oauth: OAuth2 | None = None) -> None:
        """Provides a connection, or replaces it, and wakes every run that waits for it.

        Give an API key, or as `oauth` the settings of the client-credentials grant. Those are first tried when a
        worker needs a token.
        """
        check_identifier(name, "A connection's name")
        if oauth is None:
            await provide(self._session, name, grant_of(api_key))
        elif api_key is not None:
            raise InvalidInput("A connection takes api_key or oauth, not both.")
        elif needs_no_person(provider := checked_oauth(oauth)):
            await provide(self._session, name, None, provider)
        else:
            raise InvalidInput(
                "With authorize_url a person must sign in, so ask for the connection in a flow and open its link."
            )

    async def disconnect(self, name: str) -> None:
        """Forgets a connection. A step that needs it waits for it again."""
        check_identifier(name, "A connection's name")
        if not await self._session.fetch("disconnect", name, self._session.actor):
            advice = did_you_mean(name, {found.name for found in await self.connections()} - {name})
            raise NotFound(f"There is no connection {name} in workspace {self._session.workspace}.{advice}")


def _encoded(value: str | None, what: str) -> bytes:
    if not isinstance(value, str) or not value.strip():
        raise InvalidInput(f"{what} must be text that is not empty.")
    if storable(value) != value:
        raise InvalidInput(f"{what} holds NUL or half a surrogate pair. Give binary data in base64.")
    if len(data := value.encode()) > MAX_SECRET:
        raise TooLarge(f"{what} is past the limit of {MAX_SECRET:,} bytes.")
    return data


def grant_of(api_key: str | None) -> Grant:
    from perdure.client.oauth import Credentials, Grant

    key = _encoded(api_key, "An API key").decode().strip()
    if len(key) < _SHORTEST_KEY or not key.isprintable():
        raise InvalidInput(f"An API key must be one line of at least {_SHORTEST_KEY} characters.")
    return Grant(Credentials(key), None)


async def _encrypted(session: Session, data: bytes, label: Label) -> bytes:
    """Refuses a key that the workspace's other values do not fit, since its workers are unlikely to have it."""
    readable, size = session.keys.headers, len(data)
    for kind, name, header, length in await session.fetch("vault_contents", encryption.HEADER_SIZE):
        if (other := Label(kind, session.workspace, name)) != label:
            size += length
            if header not in readable:
                raise Locked(
                    f"Nothing was stored: {other} has a key that {encryption.VARIABLE} lacks. "
                    "Add that key, or if it is lost, delete what has it."
                )
    if label.kind == "secret" and size > _MAX_IN_ALL:
        raise TooLarge(f"A workspace's secrets are limited to {format_size(_MAX_IN_ALL)} in all.")
    return session.keys.encrypt(data, label)


async def provide(
    session: Session, name: str, grant: Grant | None, provider: OAuth2 | None = None, *, link: str | None = None
) -> None:
    """Stores a connection; with a `link`, only while that is open. Client credentials come with no `grant`."""
    label = Label("connection", session.workspace, name)
    encrypted = await _encrypted(session, msgspec.json.encode(grant.credentials), label) if grant else b""
    oauth, topic = to_jsonb(provider) if provider else None, link and answer_topic(link)
    if not await session.value("connect", name, encrypted, oauth, grant and grant.fresh_for, session.actor, topic):
        raise Refused(f'The request for the connection "{name}" has just been answered or closed.')
    await session.deliver()


async def rotate(session: Session) -> int:
    """Encrypts what every workspace has stored with the newest key, and returns how many values that changed."""
    await session.open()
    database, keys, count = session.database, session.keys, 0
    while rows := await database.fetch("sealed_otherwise", keys.headers[0]):
        # All are opened first, so that a missing key changes nothing.
        labelled = [(Label(kind, workspace, name), encrypted) for kind, workspace, name, encrypted in rows]
        reencrypted = [(label, old, keys.encrypt(keys.decrypt(old, label), label)) for label, old in labelled]
        for label, old, new in reencrypted:
            count += len(await database.fetch(f"reseal_{label.kind}", label.workspace, label.name, old, new))
    return count
