"""Tables to and from rows and Arrow, and SQL over both."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from typing import Any

from perdure.actions.call_context import in_flow
from perdure.data.duck import Duck, Parquet, quoted
from perdure.data.steps import data_step, work
from perdure.data.workdir import WorkDir
from perdure.engine.scope import FlowError
from perdure.model import units
from perdure.model.errors import InvalidInput
from perdure.model.jsonio import to_json
from perdure.model.objects import fields_of
from perdure.model.secrets import Secret
from perdure.model.tables import Row, Table

Source = Parquet | Sequence[Any]

_MIXABLE = ({int, float}, {int, Decimal})


def select_from(duck: Duck, source: Source) -> str | None:
    """None if there are no rows to tell the columns by."""
    if isinstance(source, Parquet):
        return source.select() if source.columns else None
    import pyarrow

    rows = list(map(_as_row, source))
    names = list(dict.fromkeys(name for row in rows for name in row))
    if not names:
        return None
    check_names(names)
    arrays, cells = {}, []
    for name in names:
        values = [row.get(name) for row in rows]
        array = _typed(values)
        cells.append(quoted(name) if array is not None else f"{quoted(name)}::JSON AS {quoted(name)}")
        arrays[name] = array if array is not None else [None if v is None else to_json(v) for v in values]
    duck.connection.register(view := duck.file("rows").name, pyarrow.table(arrays))
    return f"SELECT {', '.join(cells)} FROM {quoted(view)}"


def check_names(names: Iterable[Any]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if not isinstance(name, str) or not name:
            raise InvalidInput(f"A column's name must be non-empty text, got {name!r}.")
        if (other := seen.setdefault(name.lower(), name)) != name:
            raise InvalidInput(f'"{other}" and "{name}" cannot both be columns, since SQL ignores case.')


def _as_row(item: Any) -> Mapping[str, Any]:
    if isinstance(item, Mapping):
        return item
    fields = fields_of(item)
    return {"value": item} if fields is None else {name: value for name, value, _ in fields}


def _typed(values: list[Any]) -> Any:
    """None for values that no one type holds unchanged."""
    import pyarrow

    kinds = {(type(v), v.tzinfo is None) if type(v) is datetime else type(v) for v in values if v is not None}
    if len(kinds) <= 1 or kinds in _MIXABLE:
        with suppress(pyarrow.ArrowException, OverflowError, TypeError):
            array = pyarrow.array(values)
            # Parquet has no empty struct, and DuckDB no such decimal.
            if not any(kind in str(array.type) for kind in ("struct<>", "decimal256")):
                return array
    return None


@data_step
async def run_sql(
    query: str, tables: Mapping[str, Any] | None = None, params: Mapping[str, Any] | None = None
) -> Table:
    if not isinstance(tables or {}, Mapping):
        raise InvalidInput(f'`tables` gives each table a name, as in {{"orders": table}}; got {type(tables).__name__}.')
    values = {name: value.reveal() if isinstance(value, Secret) else value for name, value in (params or {}).items()}
    with WorkDir() as workdir:
        sources: dict[str, Source] = {
            name: given if isinstance(given, list | tuple) else await workdir.take(given)
            for name, given in (tables or {}).items()
        }

        def job(duck: Duck) -> Parquet:
            for name, source in sources.items():
                duck.define(name, select_from(duck, source))
            return duck.save(*duck.vet(query, values))

        return await workdir.make(job)


@data_step
async def _from_rows(rows: list[Any]) -> Table:
    with WorkDir() as workdir:
        return await workdir.make(lambda duck: duck.save(select_from(duck, rows)))


async def from_rows(rows: Iterable[Any], name: str) -> Table:
    return await _from_rows.options(name=name)(list(rows))


async def _rows(table: Table, start: int, count: int) -> list[Any]:
    with WorkDir() as workdir:
        file = await workdir.take(table)
        # A filter on DuckDB's own numbering skips whole row groups, which OFFSET would read.
        if "file_row_number" in map(str.lower, file.columns):
            select = f"{file.select()} LIMIT {count:d} OFFSET {start:d}"
        else:
            select = file.select(f"file_row_number >= {start:d} AND file_row_number < {start + count:d}")

        def job(duck: Duck) -> list[Row]:
            duck.make_room(len(file.columns))
            return duck.rows(select)

        return await workdir.run(job)


_page = data_step(_rows, pure=True)


async def page(table: Table, start: int, count: int, name: str) -> list[Row]:
    return await _page.options(name=name)(table, start, count)


async def batches(table: Table, size: int) -> AsyncIterator[list[Row]]:
    for start in range(0, table.rows, units.count(size, "A batch's size")):
        yield await page(table, start, size, "batch")


def _not_in_flow(what: str) -> None:
    if in_flow():
        raise FlowError(f"{what} works only inside a step, since Arrow data cannot be logged.")


@work
async def from_arrow(data: Any) -> Table:
    _not_in_flow("Table.from_arrow")
    if not hasattr(data, "__arrow_c_stream__"):
        raise InvalidInput(f"Expected Arrow data, such as a PyArrow table, got {type(data).__name__}.")

    def job(duck: Duck) -> Parquet:
        import pyarrow

        duck.connection.register("given", pyarrow.RecordBatchReader.from_stream(data))
        return duck.save("FROM given")

    with WorkDir() as workdir:
        return await workdir.make(job)


@work
async def to_arrow(table: Table) -> Any:
    _not_in_flow("Table.to_arrow")
    with WorkDir() as workdir:
        file = await workdir.take(table)

        def job(duck: Duck) -> Any:
            duck.make_room(len(file.columns))
            return duck.connection.sql(file.select()).to_arrow_table()

        return await workdir.run(job)
