"""A table as an Excel workbook of one sheet."""

from __future__ import annotations

import re
from contextlib import closing
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Any

from perdure.data.duck import Duck, Parquet, quoted
from perdure.model.errors import InvalidInput

_MOST_ROWS, _MOST_COLUMNS, _LONGEST_TEXT, _MOST_DIGITS = 1_048_575, 16_384, 32_767, 15
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_AS_THEY_ARE = re.compile(r"BOOLEAN|U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|DOUBLE|FLOAT|DECIMAL\S*\)|DATE|TIME|TIMESTAMP")
# XML loses a carriage return and a text of spaces alone, and a reader takes _x0041_ for an escape.
_NEEDS_ESCAPE = re.compile(r"\r|_(?=x[0-9A-Fa-f]{4})|\A[ \t\n](?=\s*\Z)|(?<=[ \t\n])[ \t\n]\Z")


def write_sheet(duck: Duck, table: Parquet, path: Path) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    for most, count, what in ((_MOST_ROWS, table.rows, "rows"), (_MOST_COLUMNS, len(table.columns), "columns")):
        if count > most:
            raise InvalidInput(f"A sheet holds {most:,} {what}, and the table has {count:,}. Write CSV or Parquet.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")

    def cell(value: Any) -> Any:
        if isinstance(value, int | Decimal) and len(Decimal(value).as_tuple().digits) > _MOST_DIGITS:
            value = f"{value:f}" if isinstance(value, Decimal) else str(value)  # Excel would round it
        if isinstance(value, date) and value.year < 1900:
            value = str(value)  # Excel's calendar begins there
        if not isinstance(value, str) and value == value and value not in (float("inf"), float("-inf")):
            return value
        if len(text := str(value)) > _LONGEST_TEXT or _CONTROL.search(text):
            raise InvalidInput(
                f"No cell of a sheet can hold {text[:40]!r}: it is too long, or has a control character."
            )
        made = WriteOnlyCell(sheet)
        # Past the setter, which would cut a text that its escapes have made longer.
        made._value = _NEEDS_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", text)
        made.data_type = "s"  # or text that begins with = would be a formula
        return made

    with closing(sheet):
        sheet.append(list(map(cell, table.columns)))
        plain = ", ".join(_plain(quoted(name), kind) for name, kind in table.columns.items()) or "*"
        found = duck.connection.execute(f"SELECT {plain} FROM ({table.select()})")
        while rows := found.fetchmany(1000):
            for row in rows:
                sheet.append(list(map(cell, row)))
    book.save(path)


def _plain(name: str, kind: str) -> str:
    if kind == "TIMESTAMP WITH TIME ZONE":
        return f"{name}::TIMESTAMP"  # in UTC; a sheet knows no zones
    return name if _AS_THEY_ARE.fullmatch(kind) else f"{name}::VARCHAR"
