"""A table as a value, and what a worker allows its data steps."""

from __future__ import annotations

import re
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import Any

import msgspec

from perdure.model import table_operations
from perdure.model.errors import Refused

Row = dict[str, Any]

# Stands before a table's id in a stored value, so that it can be found without decoding, also in SQL.
MARK = "perdure-table-"
_MARKED = re.compile(MARK.encode() + rb"([0-9a-f]{32})")
# Text that a spreadsheet would evaluate, unless it is just a number.
FORMULA, PLAIN_NUMBER = r"^\s*[-=+@]|^[\t\r]", r"[-+][0-9]+(\.[0-9]+)?"


def escape_formula(text: str) -> str:
    """Escapes a CSV cell that a spreadsheet would evaluate, by putting an apostrophe in front."""
    return f"'{text}" if re.match(FORMULA, text) and not re.fullmatch(PLAIN_NUMBER, text) else text


def table_ids(data: bytes) -> set[str]:
    """The tables in an encoded value."""
    return {found.decode() for found in _MARKED.findall(data)}


class TableExpired(Refused):
    """A table's file has been cleaned up."""

    code = "TABLE_EXPIRED"

    def __init__(self, what: str) -> None:
        super().__init__(
            f"{what} has expired: a table is kept for a while after the last run that needs it has ended "
            "(--keep-tables). Replay the run from the start to make it again."
        )


class TableFile(msgspec.Struct, frozen=True, array_like=True):
    """Identifies a table's file but not where it lies, so a copy for `Run.replay` changes no logged value."""

    id: str
    size: int
    sha256: bytes


class Table:
    """Rows in a Parquet file that never changes. Only this small description is logged and passed around.

    `rows` is their number, and `columns` maps each name to its DuckDB type, in order.
    """

    __slots__ = ("_columns", "_file", "_rows")

    def __init__(self, file: TableFile, rows: int, columns: Iterable[tuple[str, str]]) -> None:
        self._file = file
        self._rows = rows
        self._columns = dict(columns)

    @property
    def rows(self) -> int:
        """The number of rows. It is known without reading the file."""
        return self._rows

    @property
    def columns(self) -> dict[str, str]:
        """Each column's name and its DuckDB type, in order."""
        return dict(self._columns)

    def __repr__(self) -> str:
        return f"<table of {self._rows:,} rows: {', '.join(self._columns)}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and other._file == self._file

    def __hash__(self) -> int:
        return hash(self._file)

    @staticmethod
    async def from_rows(rows: Iterable[Mapping[str, Any]], *, name: str = "from_rows") -> Table:
        """Makes a table from dicts, one for each row. In flow code this is a step."""
        return await table_operations.load().from_rows(rows, name)

    @staticmethod
    async def from_arrow(data: Any) -> Table:
        """A table of anything that offers an Arrow stream, such as a PyArrow table. Not for flow code."""
        return await table_operations.load().from_arrow(data)

    async def to_rows(self, *, name: str = "to_rows") -> list[Row]:
        """Reads all of its rows into memory, as dicts. In flow code this is a step."""
        return await table_operations.load().page(self, 0, self._rows, name)

    async def to_arrow(self) -> Any:
        """Reads all of it as a PyArrow table. Call it in a step or outside a run, not in flow code."""
        return await table_operations.load().to_arrow(self)

    def batches(self, size: int = 1000) -> AsyncIterator[list[Row]]:
        """Its rows in order, `size` at a time. In flow code each batch is a step."""
        return table_operations.load().batches(self, size)

    async def iterate(self) -> AsyncIterator[Row]:
        """Yields its rows in order, fetching them in batches: `async for row in table.iterate()`."""
        async for batch in self.batches():
            for row in batch:
                yield row


def file_of(table: Table) -> TableFile:
    return table._file


def row_count(result: Any) -> int | None:
    """What an entry shows as its rows."""
    return result.rows if type(result) is Table else None


class Rows(list[Row]):
    """The answer to a query: a list of rows, which also knows its `columns` and whether its limit `truncated` it."""

    def __init__(self, rows: Iterable[Row], columns: dict[str, str], truncated: bool) -> None:
        super().__init__(rows)
        self.columns = columns
        self.truncated = truncated


class Budget(msgspec.Struct, frozen=True):
    """What DuckDB may use in one process, in bytes."""

    memory: int
    spill: int


class Allowance(msgspec.Struct, frozen=True, kw_only=True):
    """What a daemon tells its executors about data steps."""

    storage: str
    scratch: str  # a folder that goes with the daemon; it is made when first needed
    slots: int
    spill_limit: int | None
    paths: tuple[str, ...]  # the folders and S3 prefixes that `read` and `write` may reach
