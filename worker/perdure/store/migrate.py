"""Installing and upgrading the schema, also beside workers that are at work.

The schema has two parts. Tables, indexes and types are at a version, and move on by numbered migrations. Functions and
views are at a revision, and are replaced from their source files. One transaction brings both up to this build's, and
neither ever goes back: a build that finds later ones uses them as they are.
"""

import asyncio
import json
import re
import time
from pathlib import Path
from typing import NamedTuple

import asyncpg

from perdure.model.errors import NotFound, Refused, SchemaMismatch, Unavailable
from perdure.store import functions
from perdure.store.database import Connection, Database, redacted
from perdure.store.queries import query

MIGRATIONS = {int(path.name[:4]): path for path in sorted((Path(__file__).parent / "migrations").glob("*.sql"))}
LATEST = max(MIGRATIONS)
LAST_WITH_FUNCTIONS = 15  # the migrations up to this one also create functions, which the source files then replace

# With this line, a migration lets the releases whose last migration is N or later go on starting.
_COMPATIBLE = re.compile(r"^-- Compatible with: (\d+)$", re.MULTILINE)
_PATIENCE = 120.0  # for a table that stays locked
_PAUSE = 0.5  # between tries, for the workers to catch up


class Installed(NamedTuple):
    """What a database has."""

    version: int
    revision: int
    digests: dict[str, str]  # of the source of each function and view

    @property
    def is_behind(self) -> bool:
        return self.version < LATEST or self.revision < functions.revision(functions.FOLDER).number


def compatible_with(migration: str) -> int | None:
    declared = _COMPATIBLE.search(migration)
    return int(declared[1]) if declared else None


def describe(sources: list[functions.Source]) -> str:
    """What a database keeps about this build's functions, as JSON."""
    number, digest = functions.revision(functions.FOLDER)
    digests = {source.name: source.digest for source in sorted(sources)}
    return json.dumps({"revision": number, "digest": digest, "sources": digests}, indent=4)


async def _installed(connection: Connection) -> Installed:
    """Raises if this build can neither use the schema nor upgrade it."""
    if not await connection.fetchval(query("has_schema")):
        return Installed(0, 0, {})
    try:
        version, needed, described = await connection.fetchrow(query("schema_version"))
    except asyncpg.InsufficientPrivilegeError:
        role = await connection.fetchval("SELECT current_user")
        raise SchemaMismatch(
            f"The role {role} may not use the schema. As its owner, run: perdure migrate --grant {role}"
        ) from None
    if needed > LATEST:
        raise SchemaMismatch(
            f"The database's schema is version {version}, newer than this release of Perdure knows "
            f"({LATEST}). Upgrade Perdure; nothing was changed."
        )
    if described is None:
        return Installed(version, 0, {})
    found, ours = json.loads(described), functions.revision(functions.FOLDER)
    installed = Installed(version, found["revision"], found["sources"])
    is_ahead = version > LATEST or installed.revision > ours.number
    if (is_ahead and installed.is_behind) or (installed.revision == ours.number and found["digest"] != ours.digest):
        raise SchemaMismatch(
            f"The database's schema (version {version}, revision {installed.revision}) and this build's (version "
            f"{LATEST}, revision {ours.number}) come from different branches of Perdure, so neither is the later. "
            "Use a build that has the changes of both, or another database; nothing was changed."
        )
    return installed


async def installed_in(database: Database) -> Installed:
    async with database.connection() as connection:
        return await _installed(connection)


async def check_schema(database: Database) -> None:
    installed = await installed_in(database)
    if not installed.is_behind:
        return
    if not installed.version:
        found = "has no Perdure schema"
    elif installed.version < LATEST:
        found = f"is at schema version {installed.version} of {LATEST}"
    else:
        found = f"has revision {installed.revision} of {functions.revision(functions.FOLDER).number} of the functions"
    raise SchemaMismatch(f"The database at {redacted(database.url)} {found}. Run: perdure migrate")


async def migrate(database: Database) -> list[int]:
    """Applies what is missing, all or nothing, and returns the versions applied. Many may call it at once."""
    sources = functions.recorded(functions.FOLDER)
    async with database.connection() as connection:
        if not (await _installed(connection)).is_behind:
            return []
        if connection.get_server_version().major < 14:
            raise SchemaMismatch(
                f"Perdure needs Postgres 14 or later; this is {connection.get_server_version().major}."
            )
        deadline = time.monotonic() + _PATIENCE
        while True:
            try:
                return await _apply(connection, sources)
            except asyncpg.InsufficientPrivilegeError as error:
                raise SchemaMismatch(
                    f"This role may not install the schema: {error}. Run `perdure migrate` as the database's owner."
                ) from None
            except (asyncpg.LockNotAvailableError, asyncpg.DeadlockDetectedError):
                if time.monotonic() > deadline:
                    raise Unavailable(
                        f"A table of Perdure's stayed locked for {_PATIENCE:g} s, so nothing was changed. Look in "
                        "pg_stat_activity for a long transaction or a pg_dump, and migrate again when it has ended."
                    ) from None
            await asyncio.sleep(_PAUSE)


async def _apply(connection: Connection, sources: list[functions.Source]) -> list[int]:
    async with connection.transaction(isolation="read_committed"):
        await connection.execute(query("lock_schema"))
        installed = await _installed(connection)
        if not installed.is_behind:  # another migrator, perhaps of a later build, had the lock first
            return []
        if installed.version:
            await connection.execute(query("yield_to_workers"))
        elif not await connection.fetchval(query("has_namespace")):
            await connection.execute("CREATE SCHEMA perdure")
        due = list(range(installed.version + 1, LATEST + 1))
        for version in due:
            migration = MIGRATIONS[version].read_text(encoding="utf-8")
            await connection.execute(migration)
            await connection.execute(query("record_migration"), version, compatible_with(migration))
        await _install_functions(connection, sources, installed)
    return due


async def _install_functions(connection: Connection, sources: list[functions.Source], installed: Installed) -> None:
    """Replaces those that have changed. A migration may have dropped any, or changed its tables, so then all are."""
    removed = set(installed.digests or _created_by_migrations()) - {source.name for source in sources}
    staged = [{"name": name, "changed": True} for name in sorted(removed)]
    for source in sources:
        changed = installed.version < LATEST or installed.digests.get(source.name) != source.digest
        staged.append({"name": source.name, "text": source.text, "changed": changed})
    await connection.execute(query("stage_functions"), json.dumps(staged))
    await connection.execute(query("install_functions"))
    await connection.execute(query("record_functions"), LATEST, describe(sources))


def _created_by_migrations() -> list[str]:
    early = "".join(MIGRATIONS[version].read_text(encoding="utf-8") for version in range(1, LAST_WITH_FUNCTIONS + 1))
    return re.findall(r"^CREATE (?:FUNCTION|VIEW) perdure\.(\w+)", early, re.MULTILINE)


async def grant(database: Database, role: str) -> None:
    """Lets a role be a worker or a client, now and after later migrations, without letting it change the schema."""
    async with database.connection() as connection:
        found = await connection.fetchrow(query("find_role"), role)
        if found is None:
            raise NotFound(f'There is no role "{role}". Make it first, with CREATE ROLE.')
        if not found["may_grant"]:
            raise Refused("Only the owner of the schema may grant its use. Run this as the role that migrates.")
        if not found["owns"]:  # an owner has all that already, and must keep its right to record migrations
            await connection.execute(query("grant").format(role=found["quoted"]))
