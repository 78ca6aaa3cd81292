"""Looking over a deployment, in all its workspaces, and saying what to fix. It changes no run and no setting."""

from __future__ import annotations

import shlex
from collections.abc import AsyncIterator, Iterator
from contextlib import closing
from typing import Literal

import msgspec

from perdure.model.errors import SchemaMismatch, Unavailable
from perdure.model.limits import format_size
from perdure.store.database import Database, Row
from perdure.store.migrate import LATEST, check_schema
from perdure.store.objects import Objects

_OVERDUE, _OLD_BACKLOG, _OLD_SNAPSHOT = 60.0, 300.0, 1800.0

Level = Literal["ok", "warning", "error"]

_IF_OFF: dict[str, tuple[Level, str]] = {
    "fsync": ("error", "a power cut can corrupt the database"),
    "full_page_writes": ("warning", "a power cut can corrupt the database, unless its file system never tears a page"),
    "synchronous_commit": ("warning", "a crash can lose a start or a signal that was accepted"),
    "autovacuum": ("error", "the queue's tables will bloat and claims slow down"),
}
_MORE_CONNECTIONS = {
    "server": "Raise max_connections, or use PgBouncer.",
    "database": "Raise its limit with: ALTER DATABASE {} CONNECTION LIMIT …",
    "role": "Raise its limit with: ALTER ROLE {} CONNECTION LIMIT …",
}
_IF_REFUSED = {  # by SQLSTATE
    "53300": "Close idle connections, or raise max_connections or the CONNECTION LIMIT of the role or the database.",
    "28P01": "Put the role's present password in the URL, here and for the workers.",
}
_MORE = {
    "descriptors": "Raise the worker's limit of open files (LimitNOFILE, or ulimit -n), or lower --slots.",
    "processes": "Raise the worker's limit of tasks (TasksMax, pids.max or ulimit -u), or lower --slots.",
}
# What a run may be waiting for, how its reason says so, and the cure. The first that matches counts.
_SHORTAGES = (
    ("a descriptor", "^(It has no executor|Its worker failed|Step ).*Too many open files", _MORE["descriptors"]),
    (
        "a turn at a connection",
        "^Waiting for a connection",
        "Raise --transaction-connections, or shorten transactions.",
    ),
    ("a connection", "^Step .* is waiting for a connection", "Let the workers connect again; the runs then go on."),
    ("a thread", "^Step .* is waiting for a thread", _MORE["processes"]),
    ("a process", "^It has no executor|^Its executor could not be kept|^Its worker failed", "See its worker's log."),
    (
        "a turn at a process",
        "^Waiting for its worker to have a process",
        "Look in its log for slow imports or evictions.",
    ),
    ("storage", "^Waiting for storage", "Check the store, as with `perdure doctor --storage URL`."),
)


class Finding(msgspec.Struct, frozen=True):
    level: Level
    check: str
    message: str
    fix: str | None = None


Findings = AsyncIterator[Finding]


async def examine(url: str, storage: str) -> list[Finding]:
    """Runs the checks, and stops early at a finding that makes the rest impossible."""
    found: list[Finding] = []
    with closing(Database(url, "doctor")) as database:
        try:
            found += [finding async for finding in _server(database)]
            found.append(schema := await _schema(database))
            if schema.level == "ok":
                found += [finding async for finding in _storage(database, storage)]
                found += [finding async for finding in _work(database)]
        except Unavailable as error:
            fix = _IF_REFUSED.get(getattr(error.__cause__, "sqlstate", ""), "Check the URL, and that Postgres is up.")
            found.append(Finding("error", "database", str(error), fix))
        except SchemaMismatch as error:  # its encoding
            found.append(Finding("error", "database", str(error)))
    return found


async def _server(database: Database) -> Findings:
    server = await database.row("examine_server")
    if server["version"] < 14:
        yield Finding("error", "database", f"This is Postgres {server['version']}.", "Upgrade to 14 or later.")
    elif server["read_only"]:
        yield Finding("error", "database", "It is read-only.", "Name the primary in the URL.")
    else:
        yield Finding("ok", "database", f"Postgres {server['version']} answers and takes writes.")
    troubles = [*_settings(server), *_connections(await database.fetch("connection_limits"))]
    for finding in troubles or [Finding("ok", "settings", "Commits are durable, and autovacuum is on.")]:
        yield finding
    for pid, _, age in await database.fetch("open_snapshots"):
        if age and age > _OLD_SNAPSHOT:
            message = f"A transaction has held vacuum back for {age / 60:.0f} minutes."
            yield Finding("warning", "database", message, f"Find process {pid} in pg_stat_activity, and end it.")


def _settings(server: Row) -> Iterator[Finding]:
    for name in server["off"]:
        level, harm = _IF_OFF[name]
        yield Finding(level, "settings", f"{name} is off, so {harm}.", f"Set {name} = on.")
    if server["asynchronous"]:
        message = "No standby is synchronous, so a failover can lose commits, and their steps would run again."
        yield Finding("warning", "settings", message, "Set synchronous_standby_names, if a standby is for failover.")


def _connections(limits: list[Row]) -> Iterator[Finding]:
    for whose, used, limit, name in limits:
        if used > 0.8 * limit:
            message = f"{used} of the {whose}'s {limit} connections are in use."
            yield Finding("warning", "settings", message, _MORE_CONNECTIONS[whose].format(name))


async def _schema(database: Database) -> Finding:
    tables, role = await database.row("tables_out_of_reach")
    if tables:
        message = f"The role {role} lacks rights to {len(tables)} of Perdure's tables, such as {tables[0]}."
        return Finding("error", "schema", message, f"As the schema's owner, run: perdure migrate --grant {role}")
    try:
        await check_schema(database)
    except SchemaMismatch as error:
        return Finding("error", "schema", str(error))
    return Finding("ok", "schema", f"It is at version {LATEST}, or a later one that this release can use.")


async def _storage(database: Database, storage: str) -> Findings:
    objects = Objects(database, storage)
    try:
        try:
            await objects.default.check()
            yield Finding("ok", "storage", f"{objects.default.url} takes objects and gives them back.")
        except Unavailable as error:
            yield Finding("error", "storage", str(error))
        for url, run_id in await database.fetch("stores_in_use"):
            try:
                await anext(objects.store(url).list(f"{run_id}/"), None)
            except Unavailable as error:
                yield Finding("error", "storage", str(error), f"Runs such as {run_id} have objects there.")
    finally:
        await objects.close()


async def _work(database: Database) -> Findings:
    work = await database.row("examine_work", _OVERDUE)
    if troubled := await database.fetch("troubled_workers"):
        for finding in _workers(troubled):
            yield finding
    elif work["workers"]:
        yield Finding("ok", "workers", f"{work['workers']} live, with {work['slots']} slots.")
    else:
        yield Finding("warning", "workers", "No worker is live.", "Start one: perdure worker app.py")
    troubles = [*_delays(work), *[finding async for finding in _standstills(database)]]
    troubles += [finding async for finding in _shortages(database)]
    for finding in troubles or [
        Finding("ok", "runs", "None is stranded, overdue, short of something or paused by trouble.")
    ]:
        yield finding
    if failing := await database.value("failing_triggers"):
        yield Finding("warning", "triggers", f"{failing} failing.", "See their last errors with: perdure triggers")
    days = (work["history"] or 0) / 86400
    yield Finding("ok", "history", f"{format_size(work['size'])} in Postgres, reaching back {days:.1f} days.")


def _workers(troubled: list[Row]) -> Iterator[Finding]:
    for worker, problem, scarce in troubled:
        if problem:
            fix = "It goes on by itself once that is fixed. For a new password, restart it with the new URL."
            yield Finding("error", "workers", f"Worker {worker} is not ready: {problem.rstrip('.')}.", fix)
        for resource, used, limit in msgspec.json.decode(scarce):
            message = f"Worker {worker} is short of {resource}: {used:,} of {limit:,} are in use."
            yield Finding("warning", "workers", message, _MORE.get(resource))


def _delays(work: Row) -> Iterator[Finding]:
    if work["overdue"]:
        message = f"{_runs(work['overdue'])} with an expired lease or a due timer that nobody has seen to."
        yield Finding("error", "runs", message, "Start a worker, or look in pg_locks for what holds perdure.runs.")
    if work["backlog_age"] > _OLD_BACKLOG:
        message = f"A run has been waiting {work['backlog_age'] / 60:.0f} minutes for a slot."
        yield Finding("warning", "runs", message, "Add replicas, or raise --slots.")
    if work["unsealed"]:
        message = f"{_runs(work['unsealed'])} ended a while ago, with a log that is still in pieces."
        yield Finding("warning", "runs", message, 'Look in the log of the workers for "compaction put off".')


async def _standstills(database: Database) -> Findings:
    for workspace, flow, version, count, example in await database.fetch("stranded_runs"):
        message = f"{_runs(count)} of {flow} version {version}, which no live worker serves."
        fix = f"Start a worker with that version, or cancel them. See one with: {_command(workspace, 'show', example)}"
        yield Finding("error", "runs", message, fix)
    for workspace, count, example, reason in await database.fetch("paused_by_trouble"):
        fix = f"Fix that, then: {_command(workspace, 'resume', example)}"
        yield Finding("warning", "runs", f"{_runs(count)} paused like this one: {reason}", fix)
    for workspace, flow, reason in await database.fetch("safety_pauses"):
        fix = f"Remove the cause, then: {_command(workspace, 'clear', flow)}"
        yield Finding("error", "runs", f"Flow {flow} is Paused (safety): {reason}.", fix)


async def _shortages(database: Database) -> Findings:
    found = await database.fetch("runs_short_of", [pattern for _, pattern, _ in _SHORTAGES])
    for place, workspace, count, example, reason in found:
        wanted, _, cure = _SHORTAGES[place - 1]
        message = f"{_runs(count)} waiting for {wanted}, like this one: {reason}"
        yield Finding("warning", "runs", message, f"{cure} See it with: {_command(workspace, 'show', example)}")


def _runs(count: int) -> str:
    return "1 run" if count == 1 else f"{count:,} runs"


def _command(workspace: str, *words: str) -> str:
    return shlex.join(["perdure", *words, *([] if workspace == "default" else ["--workspace", workspace])])
