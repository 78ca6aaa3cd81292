"""The database of the commands that work without a client, and `perdure migrate`."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from typing import NamedTuple

import click

from perdure.cli import options
from perdure.cli.terminal import report


@contextmanager
def named_or_embedded(url: str | None) -> Iterator[str]:
    """The named database, or else the embedded one of this folder, which is made if need be."""
    if url:
        yield url
        return
    from perdure.client.pool import EMBEDDED_FOLDER
    from perdure.store import encryption
    from perdure.store.embedded import EmbeddedPostgres

    with EmbeddedPostgres(EMBEDDED_FOLDER) as server:
        os.environ[encryption.VARIABLE] = os.environ.get(encryption.VARIABLE) or encryption.local_key(EMBEDDED_FOLDER)
        yield server.url


def existing(url: str | None) -> AbstractContextManager[str]:
    """The same, but a folder with no embedded database is refused."""
    from perdure.client.pool import find_embedded

    if not url:
        find_embedded()
    return named_or_embedded(url)


class Migrated(NamedTuple):
    applied: list[int]
    revision: int  # of the functions that the database has now
    changed: bool


def apply_migrations(url: str, roles: Sequence[str] = ()) -> Migrated:
    import asyncio

    from perdure.store import migrate as schema
    from perdure.store.database import Database

    async def apply() -> Migrated:
        with closing(Database(url, "migrate")) as database:
            before = await schema.installed_in(database)
            applied = await schema.migrate(database)
            for role in roles:
                await schema.grant(database, role)
            return Migrated(applied, (await schema.installed_in(database)).revision, before.is_behind)

    return asyncio.run(apply())


@click.command
@options.database_url
@options.option("--grant", "roles", metavar="ROLE", multiple=True, help="Let this role be a worker or a client.")
@options.as_json
def migrate(database_url: str | None, roles: tuple[str, ...], as_json: bool) -> None:
    """Install or upgrade the schema."""
    from perdure.store.migrate import LATEST

    with existing(database_url) as url:
        applied, revision, changed = apply_migrations(url, roles)
    message = f"The schema is {'now' if changed else 'already'} at version {LATEST}."
    if changed and not applied:
        message = f"The schema is at version {LATEST}, and its functions are now at revision {revision}."
    report(as_json, {"version": LATEST, "applied": applied, "revision": revision}, message)
