"""The five verbs. In flow code each is one step, or one group of steps; anywhere else it just does the work."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from perdure.data.fetching import fetch
from perdure.data.files.reading import read_file
from perdure.data.files.writing import write_file
from perdure.data.postgres.reading import read_in_pages, read_query
from perdure.data.postgres.writing import write_table
from perdure.data.rows import run_sql
from perdure.engine.waits.connections import Connection
from perdure.model.errors import InvalidInput
from perdure.model.secrets import Secret
from perdure.model.tables import Table
from perdure.model.units import Duration


def _given(**arguments: Any) -> Any:
    """What is left out is no part of a step's input, so a later release can add options."""
    return {name: value for name, value in arguments.items() if value is not None}


async def read(
    path: str | None = None,
    *,
    format: Literal["csv", "tsv", "json", "jsonl", "parquet", "xlsx"] | None = None,
    types: Mapping[str, str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    quote: str | None = None,
    escape: str | None = None,
    comment: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
    century: int | None = None,
    nulls: Sequence[str] | None = None,
    header: bool | None = None,
    skip: int | None = None,
    broken_rows: Literal["fail", "skip"] | None = None,
    empty_rows: Literal["skip", "keep"] | None = None,
    sheet: str | None = None,
    member: str | None = None,
    items: str | None = None,
    url: str | Secret | None = None,
    headers: Mapping[str, Any] | None = None,
    query: Mapping[str, Any] | None = None,
    auth: str | Secret | Connection | Sequence[str | Secret | Connection] | None = None,
    json: Any = None,
    paginate: bool | Mapping[str, Any] | None = None,
    name: str = "read",
    retries: int = 0,
    backoff: Duration = 1.0,
    timeout: Duration | None = None,
) -> Table:
    """A table of the file at `path`, in a folder or on S3, or of the items of the JSON API at `url`.

    The options from `format` to `items` settle what a file leaves open; an error or a warning names the one needed.
    Those from `url` to `paginate` are as in `http`, but `paginate` is true by default. Each page is a step.
    """
    options = _given(
        format=format, types=types, encoding=encoding, delimiter=delimiter, decimal=decimal, date_format=date_format,
        nulls=nulls, header=header, skip=skip, broken_rows=broken_rows, sheet=sheet, quote=quote, escape=escape,
        comment=comment, century=century, empty_rows=empty_rows, member=member, items=items,
    )  # fmt: skip
    request = _given(url=url, headers=headers, query=query, auth=auth, json=json, paginate=paginate)
    if (path is None) == (url is None):
        raise InvalidInput("read needs either a `path` or a `url`.")
    if stray := [*request] if url is None else [option for option in options if option != "types"]:
        raise InvalidInput(f"`{stray[0]}` does not go with a `{'path' if url is None else 'url'}`.")
    limits = _given(retries=retries, backoff=backoff, timeout=timeout)
    if path is None:
        return await fetch(name, limits, request, types)
    return await read_file.options(name=name, **limits)(str(path), **_given(options=options or None))


async def sql(
    query: str,
    *,
    tables: Mapping[str, Table | list[Any]] | None = None,
    params: Mapping[str, Any] | None = None,
    name: str = "sql",
    retries: int = 0,
    backoff: Duration = 1.0,
    timeout: Duration | None = None,
) -> Table:
    """The result of one DuckDB SELECT, which sees `tables` by their names and `params` as `$name`."""
    step = run_sql.options(name=name, retries=retries, backoff=backoff, timeout=timeout)
    return await step(query, **_given(tables=tables or None, params=params or None))


async def db_read(
    query: str,
    *,
    params: Mapping[str, Any] | None = None,
    database: str | Secret | None = None,
    page_by: str | None = None,
    page_size: int = 100_000,
    name: str = "db_read",
    retries: int = 0,
    backoff: Duration = 1.0,
    timeout: Duration | None = None,
) -> Table:
    """The result of a Postgres query, with `params` as `$name`. `database` is a URL; by default Perdure's own.

    With `page_by`, a column of the result, it is read in that order with a step for each `page_size` rows.
    """
    source = _given(query=query, params=params or None, database=database)
    limits = _given(retries=retries, backoff=backoff, timeout=timeout)
    if page_by is not None:
        return await read_in_pages(name, limits, source, page_by, page_size)
    return await read_query.options(name=name, **limits)(**source)


async def db_write(
    table: Table,
    *,
    into: str,
    mode: Literal["append", "replace", "upsert"] = "append",
    key: str | Sequence[str] | None = None,
    database: str | Secret | None = None,
    name: str = "db_write",
    retries: int = 0,
    backoff: Duration = 1.0,
    timeout: Duration | None = None,
) -> int:
    """Loads the table into a Postgres table, whole and exactly once, and returns the number of rows.

    `replace` first deletes all that is there. `upsert` updates the rows whose `key` columns match.
    """
    step = write_table.options(name=name, retries=retries, backoff=backoff, timeout=timeout)
    return await step(table, into, mode, **_given(key=key, database=database))


async def write(
    table: Table,
    *,
    path: str,
    escape_formulas: bool = True,
    name: str = "write",
    retries: int = 0,
    backoff: Duration = 1.0,
    timeout: Duration | None = None,
) -> str:
    """Writes a file, in a folder or on S3, in the format that its name says. Returns `path`.

    The file appears whole or not at all, in place of any that was there. In CSV, text that a spreadsheet would
    take for a formula gets an apostrophe in front, unless `escape_formulas` is false.
    """
    step = write_file.options(name=name, retries=retries, backoff=backoff, timeout=timeout)
    return await step(table, str(path), **_given(escape_formulas=False if escape_formulas is False else None))
