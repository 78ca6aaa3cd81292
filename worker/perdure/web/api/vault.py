"""Secrets and connections. No route gives a value back."""

from perdure.client.access import Role
from perdure.client.client import Client
from perdure.model.connections import ConnectionInfo, OAuth2, SecretInfo
from perdure.model.runs import Page
from perdure.web.routing import Body, route


class SetSecret(Body):
    value: str


class Connect(Body):
    api_key: str | None = None
    oauth: OAuth2 | None = None


@route("GET", "/secrets", Role.ADMIN)
async def list_secrets(client: Client) -> Page[SecretInfo]:
    """The names of the workspace's stored secrets."""
    return Page(await client.secrets())


@route("PUT", "/secrets/{name}", Role.ADMIN)
async def set_secret(client: Client, name: str, body: SetSecret) -> None:
    """Stores a secret, or replaces it. It is never shown again."""
    await client.set_secret(name, body.value)


@route("DELETE", "/secrets/{name}", Role.ADMIN)
async def delete_secret(client: Client, name: str) -> None:
    """Deletes a secret."""
    await client.delete_secret(name)


@route("GET", "/connections", Role.ADMIN)
async def list_connections(client: Client) -> Page[ConnectionInfo]:
    """The workspace's connections, and those that runs wait for."""
    return Page(await client.connections())


@route("PUT", "/connections/{name}", Role.ADMIN)
async def connect(client: Client, name: str, body: Connect) -> None:
    """Provides an API key or client credentials, and wakes every run that waits for the connection."""
    await client.connect(name, body.api_key, oauth=body.oauth)


@route("DELETE", "/connections/{name}", Role.ADMIN)
async def disconnect(client: Client, name: str) -> None:
    """Forgets a connection. A step that needs it waits for it again."""
    await client.disconnect(name)
