"""`db_read`: a query's result as a table, in one step or in a step for each page."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from perdure.actions.call_context import grouped
from perdure.data.duck import WIDE, Duck, Parquet, literal, quoted
from perdure.data.postgres.connecting import connected
from perdure.data.postgres.types import save_typed
from perdure.data.steps import count_rows, data_step
from perdure.data.workdir import WorkDir
from perdure.model import units
from perdure.model.errors import InvalidInput, did_you_mean
from perdure.model.jsonio import to_text
from perdure.model.limits import MIB
from perdure.model.secrets import Secret
from perdure.model.tables import Table
from perdure.store.queries import query as named

# A placeholder or a semicolon, and everything in which those are only text.
_TOKEN = re.compile(
    r"""--[^\n]*|/\*.*?\*/|\b[eE]'(?:[^'\\]|\\.|'')*'|'[^']*'|"[^"]*"|\$(?P<tag>\w*)\$.*?\$(?P=tag)\$"""
    r"""|\w[\w$]*|\$(?P<name>\w+)|;(?=(?:\s|--[^\n]*)*\Z)""",
    re.DOTALL,
)


class _Export:
    """A query in a transaction that can only read."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self._settings = 0

    async def begin(self, query: str, params: Mapping[str, Any]) -> None:
        used = list(dict.fromkeys(found["name"] for found in _TOKEN.finditer(query) if found["name"]))
        if lacking := [name for name in used if name not in params]:
            raise InvalidInput(f'The query has the placeholder ${lacking[0]}, but `params` has no "{lacking[0]}".')
        await self._connection.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;" + named("prepare_transfer"))
        # Postgres vouches that it is one whole statement, and infers the types of its parameters.
        statement = await self._connection.prepare(_filled(query, {name: f"${n + 1}" for n, name in enumerate(used)}))
        attributes = statement.get_attributes()
        self.columns = [[column.name, column.type.name] for column in attributes]
        self._oids = {column.name: column.type.oid for column in attributes}
        if not attributes or len({name.lower() for name in self._oids}) < len(attributes):
            raise InvalidInput("The query must be a SELECT whose columns each have a name of their own.")
        types = zip(used, statement.get_parameters(), strict=True)
        self._query = _filled(query, {name: await self._parameter(params[name], kind.oid) for name, kind in types})

    async def _parameter(self, value: Any, oid: int) -> str:
        kind = await self._connection.fetchval(named("type_names"), [oid])
        if value is None:
            return f"(NULL::{kind})"
        self._settings += 1
        is_array = kind.endswith("[]") and isinstance(value, list | tuple | set)
        given = (None, list(map(_text, value))) if is_array else (_text(value), None)
        await self._connection.execute(named("set_parameter"), f"perdure.p{self._settings}", *given)
        return f"(current_setting('perdure.p{self._settings}')::{kind})"

    async def narrow(self, column: str, after: str | None, rows: int) -> str | None:
        """Keeps one page, and returns where it ends, unless it is the last. Equal keys share a page; NULLs go last."""
        if column not in self._oids:
            raise InvalidInput(f'The query has no column "{column}" to page by.{did_you_mean(column, self._oids)}')
        key, oid = quoted(column), self._oids[column]
        rest = f"{key} IS NOT NULL" if after is None else f"{key} > {await self._parameter(after, oid)}"
        end: str | None = await self._connection.fetchval(
            named("page_end").format(key=key, query=self._query, after=rest, rows=rows)
        )
        rest += f" OR {key} IS NULL" if end is None else f" AND {key} <= {await self._parameter(end, oid)}"
        self._query = f"SELECT * FROM ({self._query}) q WHERE {rest} ORDER BY {key}"
        return end

    async def copy(self, path: Path) -> None:
        with path.open("wb") as file:

            async def write(data: bytes) -> None:
                file.write(data)

            # With a column in front, a row of one NULL is not an empty line.
            await self._connection.copy_from_query(f"SELECT 0, * FROM ({self._query}) q", output=write, format="csv")


def _filled(query: str, placeholders: Mapping[str, str]) -> str:
    return _TOKEN.sub(lambda found: placeholders.get(found["name"], "" if found[0] == ";" else found[0]), query) + "\n"


def _text(value: Any) -> str | None:
    if isinstance(value, bytes):
        return "\\x" + value.hex()
    if isinstance(value, Secret):
        return value.reveal()
    return value if value is None or type(value) is str else to_text(value)


def _save(duck: Duck, path: Path, columns: list[list[str]], *, typed: bool) -> Parquet:
    import duckdb

    def save(line: int, parallel: bool) -> Parquet:
        places = ", ".join(f"c{n}: 'VARCHAR'" for n in range(len(columns)))
        source = f"""
            SELECT * EXCLUDE (lead) FROM read_csv(
                {literal(path)}, columns = {{lead: 'VARCHAR', {places}}}, auto_detect = false, header = false,
                delim = ',', quote = '"', escape = '"', new_line = '\\n', allow_quoted_nulls = false,
                hive_partitioning = false, max_line_size = {line}, buffer_size = {2 * line}, parallel = {parallel}
            )
        """
        return save_typed(duck, source, columns) if typed else duck.save(source)

    try:
        return save(2 * MIB, len(columns) <= WIDE)
    except (duckdb.InvalidInputException, duckdb.NotImplementedException):  # a long row, or one of many lines
        return save(max(2 * MIB, min(path.stat().st_size + 1, duck.budget.memory // 8)), False)


@data_step
async def read_query(
    query: str, params: Mapping[str, Any] | None = None, database: str | Secret | None = None
) -> Table:
    with WorkDir() as workdir:
        async with connected(workdir.environment, database) as connection:
            await (export := _Export(connection)).begin(query, params or {})
            await export.copy(path := workdir.file("csv"))
        return await workdir.make(lambda duck: _save(duck, path, export.columns, typed=True))


async def read_in_pages(name: str, limits: dict[str, Any], source: dict[str, Any], column: str, size: int) -> Table:
    units.count(size, "page_size")
    read_page = _page.options(name="page", **limits)

    async def body() -> Table:
        pages = [await read_page(source, column, None, size)]
        while (after := pages[-1]["next"]) is not None:
            pages.append(await read_page(source, column, after, size))
        columns = pages[0]["columns"]
        if any(page["columns"] != columns for page in pages):
            raise InvalidInput("The query's columns changed while it was read in pages. Replay the run from this step.")
        return await _combine.options(name="combine", **limits)([page["items"] for page in pages], columns)

    return await grouped(name, body, source)


@data_step
async def _page(source: dict[str, Any], column: str, after: str | None, size: int) -> dict[str, Any]:
    """The values stay text, since only all pages together tell their types."""
    with WorkDir() as workdir:
        async with connected(workdir.environment, source.get("database")) as connection:
            await (export := _Export(connection)).begin(source["query"], source.get("params", {}))
            end = await export.narrow(column, after, size)
            await export.copy(path := workdir.file("csv"))
        table = await workdir.make(lambda duck: _save(duck, path, export.columns, typed=False))
    count_rows(table.rows)
    return {"items": table, "columns": export.columns, "next": end}


@data_step
async def _combine(pages: list[Table], columns: list[list[str]]) -> Table:
    with WorkDir() as workdir:
        files = ", ".join([literal((await workdir.take(page)).path) for page in pages])
        return await workdir.make(lambda duck: save_typed(duck, f"FROM read_parquet([{files}])", columns))
