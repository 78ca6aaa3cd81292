"""`db_write`: a table into Postgres, in one transaction with a receipt that makes a repeat do nothing."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from perdure.actions.call_context import current_attempt
from perdure.data.duck import Duck, Parquet, literal, quoted
from perdure.data.postgres.connecting import connected
from perdure.data.postgres.types import as_text
from perdure.data.steps import count_rows, data_step
from perdure.data.workdir import WorkDir
from perdure.engine.run_logging import log
from perdure.engine.steps.attempt import Attempt
from perdure.model import codec
from perdure.model.errors import InvalidInput, Unavailable, did_you_mean
from perdure.model.secrets import Secret
from perdure.model.tables import Table, table_ids
from perdure.store.queries import query as named

_MODES = ("append", "replace", "upsert")
_TRIES = 3


class _Target(NamedTuple):
    name: str  # quoted
    columns: dict[str, str]  # its column, quoted, for each of the table's
    json: set[str]  # the table's columns that go into one of JSON


@data_step
async def write_table(
    table: Table, into: str, mode: str, key: str | Sequence[str] | None = None, database: str | Secret | None = None
) -> int:
    keys = [key] if isinstance(key, str) else list(key or ())
    if mode not in _MODES:
        raise InvalidInput(f"The mode must be append, replace or upsert, got {mode!r}.")
    if bool(keys) != (mode == "upsert"):
        raise InvalidInput("The mode upsert needs a `key`, the columns of a unique index, and no other mode takes one.")
    with WorkDir() as workdir:
        source = await workdir.take(table)
        async with connected(workdir.environment, database) as connection:
            target = await _describe(connection, into, table)
        statements = _statements(target, mode, keys)
        rows = await workdir.run(lambda duck: _render(duck, source, target))
        receipt = _Receipt.of(attempt, into, own=database is None) if (attempt := current_attempt()) else None
        # When a commit's answer is lost, the receipt tells what became of it.
        for tries_left in reversed(range(_TRIES if receipt else 1)):
            try:
                async with connected(workdir.environment, database) as connection:
                    await _load(connection, target, rows, statements, receipt)
                break
            except Unavailable:
                if not tries_left:
                    raise
    return count_rows(table.rows)


async def _describe(connection: Any, into: str, table: Table) -> _Target:
    found = await connection.fetch(named("target_columns"), into)
    if not found:
        raise InvalidInput(f"The database has no table {into}. Create it first.")
    by_name = {row["name"].lower(): row for row in found} | {row["name"]: row for row in found}
    target = _Target(found[0]["target"], {}, set())
    for name in table.columns:
        if (row := by_name.get(name) or by_name.get(name.lower())) is None:
            raise InvalidInput(f'{into} has no column "{name}".{did_you_mean(name, by_name)}')
        target.columns[name] = quoted(row["name"])
        if row["is_json"]:
            target.json.add(name)
    return target


def _statements(target: _Target, mode: str, keys: list[str]) -> list[str]:
    statements = [named("empty_target").format(target=target.name)] if mode == "replace" else []
    if not target.columns:
        return statements
    on_conflict = ""
    if mode == "upsert":
        for key in keys:
            if key not in target.columns:
                raise InvalidInput(f'The key "{key}" is no column of the table.{did_you_mean(key, target.columns)}')
        changes = ", ".join(f"{column} = excluded.{column}" for n, column in target.columns.items() if n not in keys)
        action = f"UPDATE SET {changes}" if changes else "NOTHING"
        on_conflict = f"ON CONFLICT ({', '.join(target.columns[key] for key in keys)}) DO {action}"
    columns = ", ".join(target.columns.values())
    return [*statements, named("fill_target").format(target=target.name, columns=columns, on_conflict=on_conflict)]


def _render(duck: Duck, table: Parquet, target: _Target) -> Path:
    cells = ", ".join(as_text(quoted(n), kind, to_json=n in target.json) for n, kind in table.columns.items()) or "*"
    path = duck.file("csv")
    duck.make_room(len(table.columns))
    # Unquoted, a lone \. would end the data.
    duck.all(f"COPY (SELECT {cells} FROM ({table.select()})) TO {literal(path)} (HEADER false, FORCE_QUOTE *)")
    return path


class _Receipt(NamedTuple):
    """Tells a repeat of a write from another write, which a replay may make at the same place with another input.

    Users' databases hold these too, in a table with no column for an input. So there are three rows, and what they say
    is in their keys.
    """

    attempt: Attempt
    own: bool  # whether the database is Perdure's
    place: str  # a run has written here
    compared: str  # and left a receipt for its input, which release 0.1 did not
    input: str  # a run has written here with this input

    @staticmethod
    def of(attempt: Attempt, into: str, *, own: bool) -> _Receipt:
        # A replay inherits the run's keys. If it has made the step's tables anew, theirs is another write.
        tables = sorted(table_ids(codec.encode(attempt.call.input)))
        place = attempt.scope.key(f":db_write:{into}") + "".join(tables)
        keys = (place, f"{place}:compared", f"{place}:{attempt.call.fingerprint.hex()}")
        return _Receipt(attempt, own, *map(attempt.execution.derive, keys))

    async def prepare(self, connection: Any) -> None:
        if not self.own and not await connection.fetchval(named("has_receipts")):
            await connection.execute(named("create_receipts"))

    async def is_new(self, connection: Any) -> bool:
        table, run_id = "perdure.receipts" if self.own else "perdure_receipts", self.attempt.execution.run.run_id
        keys = [self.place, self.compared, self.input]
        new = {
            row[0] for row in await connection.fetch(named("open_write_receipts").format(receipts=table), keys, run_id)
        }
        if self.place in new:
            return True
        writer = await connection.fetchval(named("write_receipt_owner").format(receipts=table), self.place)
        return writer != run_id and new == {self.input}


async def _load(connection: Any, target: _Target, rows: Path, statements: list[str], receipt: _Receipt | None) -> None:
    from perdure.store.transactions import fenced_commit

    if receipt:
        await receipt.prepare(connection)
    await connection.execute("BEGIN ISOLATION LEVEL READ COMMITTED;" + named("prepare_transfer"))
    # No timeout ends a COPY whose worker has frozen, so it must hold nothing that a second worker would wait for.
    if target.columns:
        columns = ", ".join(target.columns.values())
        await connection.execute(named("create_staging").format(target=target.name, columns=columns))
        await connection.copy_to_table("perdure_staging", schema_name="pg_temp", source=rows, format="csv")
    if receipt and not await receipt.is_new(connection):
        log.info(f"An earlier attempt has written these rows to {target.name}, so they are not written again.")
        return
    for statement in statements:
        await connection.execute(statement)
    await connection.execute(fenced_commit(receipt.attempt.execution.run) if receipt and receipt.own else "COMMIT")
