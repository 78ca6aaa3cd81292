"""A DuckDB that sees one folder, keeps to a budget and downloads nothing. Everything here blocks."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from perdure.model.errors import InvalidInput, StepError
from perdure.model.limits import MIB, format_size
from perdure.model.tables import Budget, Row

Columns = dict[str, str]

WIDE = 256  # columns

_MEMORY_PER_THREAD = 128 * MIB
_MEMORY_PER_COLUMN = 256 * 1024
_VECTOR_ROWS, _GROUP_ROWS = 2048, 122_880
# DuckDB would write these to Parquet as doubles, as milliseconds and without their offset.
_STORED_AS = {
    "HUGEINT": "DECIMAL(38,0)",
    "UHUGEINT": "DECIMAL(38,0)",
    "INTERVAL": "VARCHAR",
    "TIME WITH TIME ZONE": "VARCHAR",
}
# In a type's text, a field's name is quoted or has a space after it.
_LOSSY = re.compile(rf""""[^"]*"|'[^']*'|\b(?:{"|".join(_STORED_AS)})\b(?! )""")
_UNKNOWN_COLUMN = re.compile(r'(?:Referenced column|a column named|Column) "([^"]+)"')


class Parquet(NamedTuple):
    """A table on this machine's disk."""

    path: Path
    rows: int
    columns: Columns

    def select(self, where: str = "true") -> str:
        cells = ", ".join(_cell(name, kind, kind) for name, kind in self.columns.items()) or "*"
        return f"SELECT {cells} FROM read_parquet({literal(self.path)}, hive_partitioning = false) WHERE {where}"


def new_file(folder: Path, suffix: str) -> Path:
    return folder / f"{os.urandom(8).hex()}.{suffix}"


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: object) -> str:
    return "'" + str(text).replace("'", "''") + "'"


def is_nested(kind: str) -> bool:
    return kind.endswith("]") or kind.startswith(("STRUCT", "MAP"))


def _stored(kind: str) -> str:
    return _LOSSY.sub(lambda found: _STORED_AS.get(found[0], found[0]), kind)


def _cell(name: str, kind: str, cast_to: str) -> str:
    return quoted(name) if _stored(kind) == kind else f"CAST({quoted(name)} AS {cast_to}) AS {quoted(name)}"


def _parquet_layout(share: int) -> str:
    """Options with which a thread writes each column in `share` bytes of memory.

    A row group is held in memory whole. So is a dictionary for each of its columns, at full size from the start: left
    alone, over a mebibyte for text. Bloom filters, and large dictionaries that are then given up, would also cost a
    tenth of the time of reading a CSV.
    """
    rows = max(_VECTOR_ROWS, min(_GROUP_ROWS, share // 128 // _VECTOR_ROWS * _VECTOR_ROWS))
    return (
        f"FORMAT parquet, WRITE_BLOOM_FILTER false, ROW_GROUP_SIZE {rows}, "
        f"DICTIONARY_SIZE_LIMIT {min(4096, share // 2048)}, "
        f"STRING_DICTIONARY_PAGE_SIZE_LIMIT {min(16 * MIB, share // 32 + 1)}"
    )


class Duck:
    def __init__(self, folder: Path, budget: Budget, also: Sequence[Path] = ()) -> None:
        import duckdb

        self._folder = folder
        self.budget = budget
        self._threads = max(1, min(os.cpu_count() or 1, budget.memory // _MEMORY_PER_THREAD))
        self._widest = 0
        self._shapeless: list[str] = []
        self.connection = duckdb.connect(
            config={
                "autoinstall_known_extensions": False,
                "autoload_known_extensions": False,
                "allow_persistent_secrets": False,
                "python_enable_replacements": False,  # or a name in SQL could mean a Python variable
                "enable_external_file_cache": False,  # it would fill the budget with what is read once
                "memory_limit": f"{budget.memory}B",
                "threads": self._threads,
                "temp_directory": str(folder / "spill"),
            }
        )
        # In this order: each of the last two forbids what comes before it.
        self.connection.execute(f"""
            SET max_temp_directory_size = '{budget.spill}B';
            SET home_directory = {literal(folder)};
            SET TimeZone = 'UTC';
            SET enable_progress_bar = false;
            SET allowed_directories = [{literal(folder)}];
            SET allowed_paths = [{", ".join(map(literal, also))}];
            SET allowed_configs = ['threads'];
            SET enable_external_access = false;
            SET lock_configuration = true;
        """)

    def file(self, suffix: str) -> Path:
        return new_file(self._folder, suffix)

    def make_room(self, columns: int) -> None:
        """Call it before working on all the columns of a table.

        DuckDB sets aside 2,048 rows of every column, in each operator of each thread. To keep the order of rows, it
        does so again for each piece of a file that a thread takes, however few rows the piece has. With a wide table
        that is many times the size of the data. One thread needs no pieces.
        """
        self._widest = max(self._widest, columns)
        if columns > WIDE and self._threads > 1:
            self._threads = 1
            self.connection.execute("SET threads = 1")

    def all(self, query: str, params: Any = None) -> list[tuple[Any, ...]]:
        return self.connection.execute(query, params or None).fetchall()

    def one(self, query: str) -> tuple[Any, ...]:
        return self.all(query)[0]

    def columns(self, select: str, params: Any = None) -> Columns:
        return {name: kind for name, kind, *_ in self.all(f"DESCRIBE {select}", params)}

    def rows(self, select: str) -> list[Row]:
        found = self.connection.execute(select)
        names = [name for name, *_ in found.description]
        nested = [name for name, kind, *_ in found.description if str(kind) == "JSON"]
        rows = [dict(zip(names, values, strict=True)) for values in found.fetchall()]
        for row in rows if nested else ():
            row.update((name, json.loads(row[name])) for name in nested if row[name] is not None)
        return rows

    def save(self, select: str | None, params: Any = None) -> Parquet:
        """The result as a complete file. None stands for no rows, and so no known columns."""
        path = self.file("parquet")
        if select is None:
            self.all(f"COPY (SELECT NULL AS value LIMIT 0) TO {literal(path)}")
            return Parquet(path, 0, {})
        given = self.columns(select, params)
        cells = ", ".join(_cell(name, kind, _stored(kind)) for name, kind in given.items())
        leaves = sum(1 + kind.count(", ") for kind in given.values())  # each field of a struct is a column in Parquet
        self.make_room(leaves)
        layout = _parquet_layout(self.budget.memory // self._threads // leaves)
        self.all(f"COPY (SELECT {cells} FROM ({select})) TO {literal(path)} ({layout})", params)
        written = Parquet(path, 0, {}).select()
        columns = self.columns(written) | {name: kind for name, kind in given.items() if _stored(kind) != kind}
        return Parquet(path, self.one(f"SELECT count(*) FROM ({written})")[0], columns)

    def define(self, name: str, select: str | None) -> None:
        if select is None:
            self._shapeless.append(name)
            self.all(f"CREATE TABLE {quoted(name)} (value VARCHAR)")
        else:
            self.all(f"CREATE VIEW {quoted(name)} AS {select}")

    def vet(self, query: str, params: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
        """A user's query as a subquery that can only read, and those of `params` that it names."""
        import duckdb

        statements = self.connection.extract_statements(query)
        # A PIVOT counts as several statements.
        if [statement.type.name for statement in statements] not in (["SELECT"], ["MULTI"]):
            raise InvalidInput("The query must be one SELECT. Tables never change; a query makes a new one.")
        named = statements[0].named_parameters
        if lacking := sorted(named - params.keys()):
            raise InvalidInput(f'The query has the placeholder ${lacking[0]}, but `params` has no "{lacking[0]}".')
        text = bytearray(query.encode())
        for start, kind in duckdb.tokenize(query):
            if kind.name == "operator" and text[start : start + 1] == b";":
                text[start] = ord(" ")
        # DuckDB calls it a SELECT also when its WITH holds a COPY, which it refuses in a subquery.
        select, used = f"SELECT * FROM ({text.decode()}\n)", {name: params[name] for name in named}
        self._shape(select, used)
        return select, used

    def _shape(self, select: str, params: Any) -> None:
        """An empty list has no columns, so it is given those that the query asks for."""
        import duckdb

        added = set()
        while self._shapeless:
            try:
                self.columns(select, params)
                return
            except duckdb.BinderException as error:
                if not (found := _UNKNOWN_COLUMN.search(str(error))) or found[1] in added:
                    raise
                added.add(found[1])
                for name in self._shapeless:
                    wider = f"SELECT *, NULL AS {quoted(found[1])} FROM {quoted(name)}"
                    self.all(f"CREATE OR REPLACE TABLE {quoted(name)} AS {wider}")

    def interrupt(self) -> None:
        with suppress(Exception):  # it may have been closed just now
            self.connection.interrupt()

    @contextmanager
    def session(self) -> Iterator[Duck]:
        """Closes it at the end, and gives its errors Perdure's form."""
        import duckdb

        try:
            yield self
        except duckdb.OutOfMemoryException as error:
            cause = _cause(error)
            if self._widest > WIDE:
                cause += (
                    f". {self._widest:,} columns alone take about {self._widest * _MEMORY_PER_COLUMN // MIB:,} MiB, or "
                    "twice that as JSON. Use fewer, or raise the worker's --memory-limit, of which queries get half."
                )
            raise StepError(
                f"The query needs more than its {format_size(self.budget.memory)} of memory and "
                f"{format_size(self.budget.spill)} of spill space. {cause}",
                code="OUT_OF_MEMORY",
                retryable=False,
            ) from None
        except duckdb.PermissionException as error:
            message = f"SQL sees only the tables that it is given. {_cause(error)}"
            raise StepError(message, code="NOT_ALLOWED", retryable=False) from None
        except duckdb.Error as error:
            message = str(error).partition("\n\nLINE ")[0]
            raise StepError(message, code="SQL_ERROR", retryable=isinstance(error, duckdb.IOException)) from None
        finally:
            self.connection.close()


def _cause(error: Exception) -> str:
    return str(error).partition("\n")[0]
