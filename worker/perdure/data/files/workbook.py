"""The parts of an xlsx workbook that calamine passes over.

Calamine gives an error such as #N/A, and a formula that was never computed, as an empty cell. It knows no number
formats, so a postcode shown as 01067 is 1067; it rounds long integers, and makes midnight of a date before 1900. It
also allocates the whole rectangle round a sheet's cells at once. So a sheet's XML is scanned before calamine reads it.
"""

from __future__ import annotations

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from functools import cache
from typing import IO
from xml.etree import ElementTree
from xml.parsers import expat
from zipfile import ZipFile

from perdure.data.files.options import Options

MAX_CELLS = 50_000_000

Position = tuple[int, int]  # the row and the column, from 0


@dataclass
class Notes:
    """What a scan found."""

    filled: bool = False
    texts: dict[Position, str] = field(default_factory=dict)  # errors, and codes that are shown with zeros in front
    numbers: dict[Position, int | float] = field(default_factory=dict)  # long integers, and what may be early dates
    uncomputed: list[Position] = field(default_factory=list)


def is_workbook(archive: ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def cell_name(position: Position) -> str:
    letters, column = "", position[1] + 1
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{position[0] + 1}"


@cache
def _column(letters: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters.upper()))) - 1


class Workbook:
    def __init__(self, archive: ZipFile, options: Options) -> None:
        self._archive = archive
        self._options = options
        self._parts = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
        links = {link.get("Id"): link for link in self._elements("xl/_rels/workbook.xml.rels", "Relationship")}
        self._sheets: dict[str, str] = {}
        self._visible = []
        for sheet in self._elements("xl/workbook.xml", "sheet"):
            link = links[next(value for name, value in sheet.items() if name.endswith("}id"))]
            if link.attrib["Type"].endswith("/worksheet"):
                self._sheets[sheet.attrib["name"]] = posixpath.join("/xl", link.attrib["Target"]).lstrip("/")
                self._visible += [sheet.attrib["name"]] * (sheet.get("state", "visible") == "visible")
        from_1904 = self._says("workbookPr", "date1904")
        self.epoch = datetime(1904, 1, 1) if from_1904 else datetime(1899, 12, 30)

    def _open(self, part: str) -> IO[bytes]:
        return self._archive.open(self._parts[posixpath.normpath(part).lower()])

    def _elements(self, part: str, path: str) -> Iterator[ElementTree.Element]:
        with self._open(part) as file:
            return ElementTree.parse(file).iterfind(".//{*}" + path.replace("/", "/{*}"))

    def _says(self, element: str, flag: str) -> bool:
        return any(found.get(flag) in ("1", "true") for found in self._elements("xl/workbook.xml", element))

    def chosen_sheet(self) -> str:
        if self._options.sheet in self._sheets:
            return self._options.sheet
        if self._options.sheet is None and self._sheets:
            filled = [name for name in self._visible if self._scan(name, {}, whole=False).notes.filled]
            if len(filled) <= 1:
                return next(iter(filled or self._sheets))
        raise self._options.fault(None, f"say which `sheet` to read: {', '.join(self._sheets)}.")

    def notes(self, sheet: str) -> Notes:
        scan = self._scan(sheet, self._padded_styles(), whole=True)
        # Some libraries save 0 for every formula, and ask the spreadsheet program to compute them on opening.
        if not scan.computed and self._says("calcPr", "fullCalcOnLoad"):
            scan.notes.uncomputed += scan.zeros
        return scan.notes

    def _padded_styles(self) -> dict[str, int]:
        """The number of digits, by the styles whose format is like 00000."""
        if "xl/styles.xml" not in self._parts:
            return {}
        formats = self._elements("xl/styles.xml", "numFmts/numFmt")
        codes = {format.get("numFmtId"): format.get("formatCode", "") for format in formats}
        used = (codes.get(style.get("numFmtId"), "") for style in self._elements("xl/styles.xml", "cellXfs/xf"))
        return {str(number): len(code) for number, code in enumerate(used) if re.fullmatch("00+", code)}

    def _scan(self, sheet: str, padded: dict[str, int], whole: bool) -> _Scan:
        scan = _Scan(padded)
        with self._open(self._sheets[sheet]) as file:
            while (whole or not scan.notes.filled) and (block := file.read(1 << 16)):
                scan.parser.Parse(block)
                if (scan.last_row + 1) * (scan.last_column + 1) > MAX_CELLS:
                    raise self._options.fault(
                        None,
                        f"the sheet reaches to {cell_name((scan.last_row, scan.last_column))}, past the limit of "
                        f"{MAX_CELLS:,} cells. Delete stray cells, or save it as CSV.",
                    )
        return scan


class _Scan:
    def __init__(self, padded: dict[str, int]) -> None:
        self.notes = Notes()
        self.last_row = self.last_column = -1  # that hold a value
        self.computed = False  # some formula has a value other than 0
        self.zeros: list[Position] = []
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self._padded = padded
        self._row = self._column = -1
        self._cell: dict[str, str] = {}
        self._value: list[str] = []
        self._formula = False

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "c":
            self._cell, self._value, self._formula = attributes, [], False
            if name := attributes.get("r"):
                letters = name.rstrip("0123456789")
                self._row, self._column = int(name[len(letters) :]) - 1, _column(letters)
            else:
                self._column += 1
        elif tag in ("v", "t"):
            self.parser.CharacterDataHandler = self._value.append
        elif tag == "f":
            self._formula = True
        elif tag == "row":
            self._row, self._column = int(attributes.get("r", self._row + 2)) - 1, -1

    def _end(self, tag: str) -> None:
        self.parser.CharacterDataHandler = None
        if tag != "c" and not tag.endswith(":c"):
            return
        value, kind, position = "".join(self._value), self._cell.get("t", "n"), (self._row, self._column)
        if value or self._formula or kind != "n":
            self.last_row, self.last_column = max(self.last_row, self._row), max(self.last_column, self._column)
            self.notes.filled = self.notes.filled or bool(value)
        if self._formula:
            if not value and kind != "str":
                self.notes.uncomputed.append(position)
            elif value != "0":
                self.computed = True
            elif not self.computed:
                self.zeros.append(position)
        if kind == "e" and value:
            self.notes.texts[position] = value
        elif kind == "n" and value:
            if (width := self._padded.get(self._cell.get("s", "0"))) and value.isdecimal():
                self.notes.texts[position] = value.zfill(width)
            elif len(value) > 15 and value.removeprefix("-").isdecimal():
                self.notes.numbers[position] = int(value)
            elif value[0] == "-" and "s" in self._cell:
                self.notes.numbers[position] = float(value)
