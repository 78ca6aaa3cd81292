"""A sheet of an Excel workbook as a table. A cell keeps its type: a number is never in doubt, and text stays text."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.parsers.expat import ExpatError
from zipfile import BadZipFile, ZipFile

from perdure.data.duck import Duck, Parquet
from perdure.data.files import profile
from perdure.data.files.cells import Column
from perdure.data.files.conversion import convert
from perdure.data.files.layout import SAMPLE, find_header, layout_of
from perdure.data.files.options import BadFile, Options
from perdure.data.files.records import Record
from perdure.data.files.workbook import Notes, Workbook, cell_name

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

_BATCH = 200_000  # cells
_KINDS = {int: "number", float: "number", bool: "boolean", date: "date", datetime: "date", time: "TIME"}
_KINDS |= {timedelta: "INTERVAL", str: "text"}
# Text that is exactly what a typed cell would print loses nothing by joining a column of those.
_AS_PRINTED = {
    "number": re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]*[1-9])?"),
    "date": re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}( [0-9:.]+)?"),
    "boolean": re.compile("true|false", re.IGNORECASE),
}
# Text such as 12.50 and 1,234.50 loses its spelling by joining number cells. 1.250 and 1,250 would be a guess.
_SPELLED_NUMBER = re.compile(rf" *(?!-?[1-9][0-9]{{0,2}}[.,][0-9]{{3}} *\Z){profile.number('.')} *", re.ASCII)


def read_sheet(duck: Duck, path: Path, options: Options) -> Parquet:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with ZipFile(path) as archive:
            workbook = Workbook(archive, options)
            notes = workbook.notes(name := workbook.chosen_sheet())
        with CalamineWorkbook.from_path(path) as book:
            cells = book.get_sheet_by_name(name)
    except BadFile:
        raise
    except (BadZipFile, CalamineError, EOFError, ExpatError, KeyError, SyntaxError, ValueError, zlib.error) as error:
        raise options.fault(None, f"it is not an xlsx workbook, or it is damaged: {error}.") from None
    return _Sheet(cells, notes, workbook.epoch, options).read(duck)


class _Sheet:
    def __init__(self, cells: CalamineSheet, notes: Notes, epoch: datetime, options: Options) -> None:
        self._cells = cells
        self._notes = notes
        self._epoch = epoch
        self._options = options

    def read(self, duck: Duck) -> Parquet:
        options = self._options
        records = (Record(line, list(map(self._text, row))) for line, row in self._rows(1 + (options.skip or 0)))
        if not (sample := list(islice((record for record in records if record.filled), SAMPLE))):
            raise options.fault(None, "it is empty, without even a header.")
        layout = layout_of(find_header(sample, options), sample[0], options)
        source, kinds = self._spell(duck, layout.first_line, len(layout.names))
        joined = self._joined(kinds, layout.first_line)
        columns = [
            column._replace(cells="typed") if place in joined else _described(column, kinds[place])
            for place, column in enumerate(layout.columns(duck, options))
        ]

        def line_of(place: int, value: str) -> int | None:
            rows = self._rows(layout.first_line)
            return next((line for line, row in rows if self._text(row[place]).strip()[:80] == value[:80]), None)

        made = convert(duck, source, columns, options, None, line_of)
        self._warn(layout.first_line)
        guessed = [columns[place].name for place in joined if not columns[place].kind and not options.decimal]
        if names := [f'"{name}"' for name in guessed if made.columns[name] != "VARCHAR"]:
            options.warn(
                f"text among the number cells of {', '.join(names)} is read as numbers too. "
                "Say what each column is in `types`."
            )
        return made

    def _rows(self, first_line: int) -> Iterator[tuple[int, list[Any]]]:
        """Each from column A, and with the number that a spreadsheet shows for it."""
        notes, (_, left) = self._notes, self._cells.start or (0, 0)
        noted: dict[int, list[int]] = {}
        for row, column in (*notes.texts, *notes.numbers):
            noted.setdefault(row, []).append(column)
        for row, found in islice(enumerate(self._cells.iter_rows()), first_line - 1, None):
            values: list[Any] = [""] * left + found
            for column in noted.get(row, ()):
                values[column] = notes.texts.get((row, column)) or self._exact(values[column], (row, column))
            yield row + 1, values

    def _exact(self, value: Any, position: tuple[int, int]) -> Any:
        number = self._notes.numbers[position]
        if not isinstance(value, time):
            return number if isinstance(value, int | float) else value
        if number < (datetime.min - self._epoch).days:
            return number
        moment = self._epoch + timedelta(milliseconds=round(number * 86_400_000))
        return moment.date() if moment.time() == time() else moment

    def _text(self, value: Any) -> str:
        if type(value) is float:
            # Excel shows no more digits. Those beyond are the noise of its arithmetic.
            text = f"{value:.15g}"
            return (f"{Decimal(text):f}" if "e" in text else text).replace(".", self._options.decimal or ".")
        if type(value) is timedelta:
            minutes, seconds = divmod(abs(value).total_seconds(), 60)
            sign = "-" if value.days < 0 else ""
            return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
        return str(value)

    def _spell(self, duck: Duck, first_line: int, width: int) -> tuple[str, list[set[str]]]:
        """A table of each cell's exact digits or text, and the kinds of cell that each column has."""
        import pyarrow
        import pyarrow.parquet

        kinds: list[set[str]] = [set() for _ in range(width)]
        schema = pyarrow.schema((f"c{place}", pyarrow.string()) for place in range(width))
        rows, nulls = (row for _, row in self._rows(first_line)), self._options.nulls
        with pyarrow.parquet.ParquetWriter(path := duck.file("parquet"), schema) as writer:
            while batch := list(islice(rows, max(100, _BATCH // width))):
                texts = []
                for found, values in zip(kinds, zip(*batch, strict=True), strict=True):
                    texts.append(spelled := [self._text(value) or None for value in values])
                    pairs = zip(values, spelled, strict=True)
                    found.update(_kind(value, text) for value, text in pairs if text and text not in nulls)
                writer.write_table(pyarrow.table(texts, schema=schema))
        return Parquet(path, 0, {}).select(), kinds

    def _joined(self, kinds: list[set[str]], first_line: int) -> list[int]:
        """The columns of number cells whose text cells are numbers too, unless 1.10 and 1.1 would become one."""
        texts: dict[int, set[str]] = {
            place: set()
            for place, found in enumerate(kinds)
            if found - {"blank", "printed number"} == {"number", "spelled number"} and self._options.decimal != ","
        }
        for _, row in self._rows(first_line) if texts else ():
            for place, found in texts.items():
                found.add(self._text(row[place]).strip())
        return [
            place
            for place, found in texts.items()
            if not any("." in text and text.endswith("0") and text.rstrip("0").rstrip(".") in found for text in found)
        ]

    def _warn(self, first_line: int) -> None:
        if uncomputed := [position for position in self._notes.uncomputed if position[0] + 1 >= first_line]:
            self._options.warn(
                f"formulas were saved without being computed, so they read as NULL or 0: {len(uncomputed):,} of them, "
                f"from {cell_name(min(uncomputed))} on. Open the workbook in a spreadsheet program and save it."
            )
        if merged := [start for start, _ in self._cells.merged_cell_ranges or () if start[0] + 1 >= first_line]:
            self._options.warn(
                f"it has merged cells, as at {cell_name(min(merged))}. The first of them has the value, and the "
                "others read as NULL."
            )


def _kind(value: Any, text: str) -> str:
    if type(value) is not str:
        return _KINDS[type(value)]
    if text.isspace():
        return "blank"
    printed = (f"printed {kind}" for kind, pattern in _AS_PRINTED.items() if pattern.fullmatch(text))
    return next(printed, None) or ("spelled number" if _SPELLED_NUMBER.fullmatch(text) else "text")


def _described(column: Column, kinds: set[str]) -> Column:
    typed = kinds - {"text", "blank", "spelled number", *(f"printed {kind}" for kind in _AS_PRINTED)}
    if not typed:
        return column._replace(cells="text")
    kind = min(typed)
    if kinds - {kind, "blank", f"printed {kind}"}:
        return column._replace(cells="mixed")
    return column._replace(cells="typed", kind=column.kind or (kind if kind in ("TIME", "INTERVAL") else None))
