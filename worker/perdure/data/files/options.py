"""What a user can say about a file, and how a fault in one is reported."""

from __future__ import annotations

from collections.abc import Collection
from typing import Annotated, Any, Literal

import msgspec

from perdure.data.duck import Duck
from perdure.engine.run_logging import log
from perdure.model.errors import InvalidInput, did_you_mean

MAX_COLUMNS = 16_384


class BadFile(InvalidInput):
    """A file that is broken, or that could be read in two ways."""

    code = "BAD_FILE"


class Options(msgspec.Struct, frozen=True, kw_only=True):
    name: str  # the file's, for messages
    format: Literal["csv", "tsv", "json", "jsonl", "parquet", "xlsx"] | None = None
    types: dict[str, str] = {}
    encoding: str | None = None
    delimiter: Annotated[str, msgspec.Meta(pattern=r'\A[^"\r\n]\Z')] | None = None
    quote: Annotated[str, msgspec.Meta(pattern=r"\A[^\s\w,;|]?\Z")] = '"'
    escape: Annotated[str, msgspec.Meta(pattern=r"\A[^\s\w,;|]\Z")] | None = None
    comment: Annotated[str, msgspec.Meta(min_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None
    century: Annotated[int, msgspec.Meta(ge=1000, le=9900)] | None = None
    nulls: tuple[str, ...] = ()
    header: bool | None = None
    skip: Annotated[int, msgspec.Meta(ge=0)] | None = None
    broken_rows: Literal["fail", "skip"] = "fail"
    empty_rows: Literal["skip", "keep"] | None = None
    sheet: str | None = None
    member: str | None = None
    items: str | None = None

    def __post_init__(self) -> None:
        marks = [mark for mark in (self.delimiter, self.quote, self.escape) if mark]
        if len(set(marks)) < len(marks):
            raise ValueError("`delimiter`, `quote` and `escape` must differ. A doubled quote needs no `escape`")

    def fault(self, line: int | None, problem: str) -> BadFile:
        return BadFile(f"{self.name}{f':{line}' if line else ''}: {problem}")

    def warn(self, problem: str, **fields: Any) -> None:
        """For what is guessed or left out. It goes to the run's log, or outside a run to Python's logging."""
        log.warning(f"{self.name}: {problem}", **fields)

    def check_width(self, columns: int) -> None:
        if columns > MAX_COLUMNS:
            raise self.fault(None, f"it has {columns:,} columns, past the limit of {MAX_COLUMNS:,}.")

    def checked_types(self, duck: Duck, names: Collection[str]) -> dict[str, str]:
        """`types` as DuckDB spells them, which makes them safe to put in a statement."""
        import duckdb

        checked = {}
        for name, kind in self.types.items():
            if name not in names:
                raise self.fault(None, f'`types` names "{name}", which is no column.{did_you_mean(name, names)}')
            try:
                checked[name] = str(duck.connection.sqltype(kind))
            except duckdb.Error:
                raise InvalidInput(f'`types` gives "{name}" the type {kind!r}, which DuckDB does not know.') from None
        return checked
