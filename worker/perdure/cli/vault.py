"""`perdure secret` and `perdure connection`. Values come from standard input, and so stay out of `ps` and history."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

import click

from perdure.cli import options
from perdure.cli.options import client_command, read_file
from perdure.cli.terminal import ago, counted, report, show_table

if TYPE_CHECKING:
    from perdure.client.client import Client
    from perdure.model.connections import ConnectionInfo, OAuth2

_name = click.argument("name")


def _read_value(prompt: str) -> str:
    from perdure.client.vault import MAX_SECRET

    if sys.stdin.isatty():
        return str(click.prompt(prompt, hide_input=True, err=True))
    # As UTF-16, a value within the limit takes twice its size.
    return read_file("-", 4 * MAX_SECRET).removeprefix("\ufeff").removesuffix("\n").removesuffix("\r")


@client_command
@_name
@options.as_json
async def set_secret(client: Client, name: str, as_json: bool) -> None:
    """Store a secret, read from standard input. It is never shown again."""
    await client.set_secret(name, _read_value("Value"))
    report(as_json, {"name": name, "stored": True}, f"Stored {name}.")


@client_command
@options.as_json
async def list_secrets(client: Client, as_json: bool) -> None:
    """List the names of the workspace's secrets."""
    found = await client.secrets()
    rows = ((one.name, ago(one.updated_at), one.updated_by) for one in found)
    show_table(as_json, found, "No secrets. Store one with: perdure secret set NAME", ["name", "set", "by"], rows)


@client_command
@_name
@options.as_json
async def delete_secret(client: Client, name: str, as_json: bool) -> None:
    """Delete a secret."""
    await client.delete_secret(name)
    report(as_json, {"name": name, "deleted": True}, f"Deleted {name}.")


@click.command
@options.as_json
def key(as_json: bool) -> None:
    """Print a new key for PERDURE_SECRET_KEY."""
    from perdure.store.encryption import new_key

    made = new_key()
    report(as_json, {"key": made}, made)


@click.command
@options.database_url
@options.as_json
def rotate(database_url: str | None, as_json: bool) -> None:
    """Encrypt every workspace's secrets and connections with the first key in PERDURE_SECRET_KEY."""
    import asyncio

    from perdure.client import vault
    from perdure.client.session import Session

    async def reencrypt() -> int:
        session = Session(database_url, None)
        try:
            return await vault.rotate(session)
        finally:
            await session.close()

    count = asyncio.run(reencrypt())
    report(as_json, {"rotated": count}, f"Encrypted {counted(count, 'value')} anew. All now have the first key.")


@client_command
@_name
@click.option("--token-url", metavar="URL", help="Use OAuth 2 client credentials, with this token endpoint.")
@click.option("--client-id", metavar="ID", help="Your client's id at the provider.")
@click.option("--client-secret", metavar="NAME", help="The name of the secret that holds the client's secret.")
@click.option("--scope", "scopes", multiple=True, help="A scope to ask for. Repeat it for several.")
@click.option("--param", "params", multiple=True, metavar="NAME=VALUE", help="A further field of the token request.")
@click.option("--client-auth", type=click.Choice(["basic", "post"]), help="How to send the secret.  [default: basic]")
@options.as_json
async def connect(client: Client, name: str, as_json: bool, **oauth: Any) -> None:
    """Provide an API key, read from standard input, or client credentials. Runs that wait for it go on."""
    if given := {key: value for key, value in oauth.items() if value}:
        await client.connect(name, oauth=_client_credentials(given))
    else:
        await client.connect(name, _read_value("API key"))
    report(as_json, {"name": name, "connected": True}, f"Connected {name}.")


def _client_credentials(given: dict[str, Any]) -> OAuth2:
    from perdure.model.connections import checked_oauth

    if not given.keys() >= {"token_url", "client_id", "client_secret"}:
        raise click.UsageError("Client credentials need --token-url, --client-id and --client-secret.")
    if not all("=" in param for param in given.get("params", ())):
        raise click.UsageError("--param takes NAME=VALUE, as in audience=https://api.example.com.")
    return checked_oauth(given | {"params": dict(param.split("=", 1) for param in given.get("params", ()))})


def _state(found: ConnectionInfo) -> str:
    return "connected" if found.connected else found.problem or "asked for"


@client_command
@options.as_json
async def list_connections(client: Client, as_json: bool) -> None:
    """List the workspace's connections, and those that runs wait for."""
    found = await client.connections()
    rows = ((one.name, one.kind, _state(one), one.waiting or None, one.link) for one in found)
    show_table(as_json, found, "No connections.", ["name", "kind", "state", "runs waiting", "link"], rows)


@client_command
@_name
@options.as_json
async def disconnect(client: Client, name: str, as_json: bool) -> None:
    """Forget a connection."""
    await client.disconnect(name)
    report(as_json, {"name": name, "deleted": True}, f"Deleted {name}.")


secret = click.Group(
    "secret",
    {"set": set_secret, "list": list_secrets, "delete": delete_secret, "key": key, "rotate": rotate},
    help="Store, list and delete secrets, and manage their key.",
)
connection = click.Group(
    "connection",
    {"set": connect, "list": list_connections, "delete": disconnect},
    help="Provide, list and delete connections.",
)
