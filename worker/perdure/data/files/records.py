"""The records of a delimited file as Python reads them: slower than DuckDB, but it knows on which line each begins."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TextIO

from perdure.data.files.options import BadFile, Options

MAX_RECORD = 10_000_000  # characters


class Record(NamedTuple):
    line: int
    cells: list[str]
    lines: int = 1  # more if a cell holds a line break

    @property
    def filled(self) -> int:
        return sum(1 for cell in self.cells if cell.strip())


def records(
    path: Path, delimiter: str, options: Options, first_line: int = 1, spaced: bool = False
) -> Iterator[Record]:
    """All but comments. `spaced` says that each delimiter has a space after it."""
    csv.field_size_limit(max(MAX_RECORD, csv.field_size_limit()))
    with path.open(encoding="utf-8", newline="") as file:
        lines = _Lines(file, delimiter, options, first_line)
        reader = csv.reader(
            lines,
            delimiter=delimiter,
            quotechar=options.quote or None,
            quoting=csv.QUOTE_MINIMAL if options.quote else csv.QUOTE_NONE,
            escapechar=options.escape,
            skipinitialspace=spaced,
            strict=True,
        )
        try:
            for cells in reader:
                yield Record(lines.start, cells, len(lines.taken))
                lines.taken.clear()
        except csv.Error as error:
            raise lines.misquoted(error) from None


class _Lines:
    """Feeds the reader, and holds the lines of the record that it is in."""

    def __init__(self, file: TextIO, delimiter: str, options: Options, first_line: int) -> None:
        self.start = first_line
        self.taken: list[str] = []
        self._file = file
        self._delimiter = delimiter
        self._options = options

    def __iter__(self) -> Iterator[str]:
        options, number, size, first_line = self._options, 0, 0, self.start
        escape = re.escape(options.escape or "")
        escaped = re.compile(f"({escape}[{re.escape(options.quote + self._delimiter)}{escape}\r\n])|{escape}")
        while line := self._file.readline(MAX_RECORD + 1):
            number += 1
            if not self.taken:
                self.start, size = number, 0
            if (size := size + len(line)) > MAX_RECORD:
                cause = " Perhaps a quote is not closed." if self.taken else ""
                raise options.fault(
                    self.start, f"the row is longer than the limit of {MAX_RECORD:,} characters.{cause}"
                )
            if number < first_line or (options.comment and not self.taken and line.startswith(options.comment)):
                continue
            self.taken.append(line)
            # The reader would drop an escape that has nothing to escape, as in C:\data.
            yield escaped.sub(lambda found: found[1] or found[0] * 2, line) if escape else line

    def misquoted(self, error: csv.Error) -> BadFile:
        quote = self._options.quote
        if not self._options.escape and any(f"\\{quote}" in line for line in self.taken):
            cure = f"If \\{quote} stands for a quote, give a backslash as `escape`."
        else:
            cure = f'Inside quotes, write a quote as {quote * 2}. If quotes are ordinary text here, say `quote: ""`.'
        return self._options.fault(self.start, f"a quote is not closed where it should be ({error}). {cure}")
