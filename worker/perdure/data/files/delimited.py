"""CSV and its relatives. DuckDB reads every cell as text, and a column gets a type only if all of it fits.

A file that DuckDB refuses, or that has escapes or comments, is gone through in Python, which fixes what is harmless
and names the line of what is not.
"""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from perdure.data.duck import WIDE, Duck, Parquet, literal
from perdure.data.files.conversion import convert
from perdure.data.files.layout import SAMPLE, find_header, layout_of
from perdure.data.files.options import BadFile, Options
from perdure.data.files.records import MAX_RECORD, Record, records

_DELIMITERS = "\t;|,"  # of two that fit as well, the comma is the more likely to be part of a value
_HINT = re.compile(r"sep=(.)\s*")  # Excel's first line
_USUAL_LINE = 2_000_000  # bytes. DuckDB's buffers grow with the longest line that it is to expect
_SAMPLE_CELLS = 100_000


def read_delimited(duck: Duck, path: Path, options: Options) -> Parquet:
    import duckdb

    file = _File(duck, path, options)
    if ending := file.line_ending():
        with suppress(duckdb.InvalidInputException, duckdb.NotImplementedException):
            return file.read(ending)
    return file.read_mended()


def _find_delimiter(path: Path, options: Options) -> tuple[str, list[Record]]:
    """And the first records that are not empty."""
    with path.open(encoding="utf-8") as file:
        hint = _HINT.fullmatch(file.readline(100))
    start = 1 + (bool(hint) if options.skip is None else options.skip)
    candidates = options.delimiter or (hint[1] if hint else _DELIMITERS)
    samples = {delimiter: _sample(records(path, delimiter, options, start)) for delimiter in candidates}
    delimiter = max(samples, key=lambda candidate: _fit(samples[candidate]))
    if _fit(samples[delimiter]) == (0, 0) and len(candidates) > 1:
        delimiter = ","
    filled = (record for record in records(path, delimiter, options, start) if record.filled)
    return delimiter, samples[delimiter] or list(islice(filled, 1))  # which raises what the sample did not


def _sample(found: Iterator[Record]) -> list[Record]:
    sample: list[Record] = []
    cells = 0
    with suppress(BadFile):  # quotes make no sense with the wrong delimiter
        for record in found:
            if any(map(str.strip, record.cells)):
                sample.append(record)
                cells += len(record.cells)
            if len(sample) == SAMPLE or (cells > _SAMPLE_CELLS and len(sample) > 20):
                break
    return sample


def _fit(sample: list[Record]) -> tuple[int, int]:
    """How many records the delimiter cuts alike, and into how many cells."""
    widths = Counter(len(record.cells) for record in sample if len(record.cells) > 1)
    return max(((count, width) for width, count in widths.items()), default=(0, 0))


def _has_bare_return(path: Path) -> bool:
    """In a file of CRLF, DuckDB drops the character after one."""
    with path.open("rb") as file:
        while block := file.read(1 << 20) + file.readline(MAX_RECORD):
            if block.count(b"\r") != block.count(b"\r\n"):
                return True
    return False


def _has_long_line(path: Path) -> bool:
    """DuckDB drops a last line that is longer than its buffer, without an error. A few probes find any such line."""
    step = _USUAL_LINE // 2
    with path.open("rb") as file:
        for start in range(0, path.stat().st_size, step):
            file.seek(start)
            if len(file.readline(step)) == step:
                return True
    return False


class _File:
    def __init__(self, duck: Duck, path: Path, options: Options) -> None:
        self._duck = duck
        self._path = path
        self._options = options
        self._delimiter, sample = _find_delimiter(path, options)
        if not sample:
            raise options.fault(None, "it is empty, without even a header.")
        options.check_width(max(len(record.cells) for record in sample))
        header = find_header(sample, options)
        self._spaced = bool(header and header.cells[1:] and all(cell.startswith(" ") for cell in header.cells[1:]))
        if header and self._spaced:
            header = next(records(path, self._delimiter, options, header.line, spaced=True))
        self._layout = layout_of(header, sample[0], options)
        self._columns = self._layout.columns(duck, options)

    def line_ending(self) -> str | None:
        """None if DuckDB would read the file otherwise than Python, or might miscount the lines above the data."""
        if self._spaced or self._options.escape or self._options.comment or _has_long_line(self._path):
            return None
        with self._path.open(encoding="utf-8", newline="") as file:
            above = list(islice(file, self._layout.first_line))  # and the first row, for a file with no header
        endings = {line.removeprefix(line.rstrip("\r\n")) for line in above} - {""}
        if self._options.quote and any(line.count(self._options.quote) % 2 for line in above):
            return None
        if endings == {"\r\n"}:
            return None if _has_bare_return(self._path) else r"\r\n"
        return r"\n" if endings == {"\n"} else None

    def read(self, ending: str) -> Parquet:
        dialect = f"delim = {literal(self._delimiter)}, new_line = '{ending}', skip = {self._layout.first_line - 1}"
        if len(self._columns) > WIDE:  # or it is cut into pieces of a few rows, each with a cost for every column
            dialect += ", parallel = false"
        return self._convert(self._path, dialect, self._options.quote, _USUAL_LINE)

    def read_mended(self) -> Parquet:
        with (path := self._duck.file("csv")).open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            longest = max((writer.writerow(record.cells) for record in self._rows(report=True)), default=0)
        dialect = r"delim = ',', new_line = '\r\n', parallel = false"
        return self._convert(path, dialect, '"', max(_USUAL_LINE, min(4 * longest, path.stat().st_size + 2)))

    def _convert(self, path: Path, dialect: str, quote: str, longest: int) -> Parquet:
        columns = ", ".join(f"c{place}: 'VARCHAR'" for place in range(len(self._columns)))
        # It is strict by default. Told so, it misreads a file whose `new_line` is CRLF.
        source = f"""
            SELECT * FROM read_csv(
                {literal(path)}, columns = {{{columns}}}, {dialect},
                quote = {literal(quote)}, escape = {literal(quote)},
                auto_detect = false, header = false, comment = '', compression = 'none', hive_partitioning = false,
                max_line_size = {longest}, buffer_size = {2 * longest}
            )
        """
        return convert(self._duck, source, self._columns, self._options, self._delimiter, self._line_of)

    def _line_of(self, place: int, value: str) -> int | None:
        return next((r.line for r in self._rows(report=False) if r.cells[place].strip()[:80] == value[:80]), None)

    def _rows(self, report: bool) -> Iterator[Record]:
        layout, options, width = self._layout, self._options, len(self._columns)
        needed = max(n + 1 for n, name in enumerate(layout.names) if name)
        skipped, lines = 0, list[int]()
        for line, found, _ in records(self._path, self._delimiter, options, layout.first_line, self._spaced):
            empty = not any(map(str.strip, found))
            if empty and len(found) <= 1 < width:  # a blank line, which is no row
                continue
            if empty or (len(found) >= needed and not any(map(str.strip, found[width:]))):
                yield Record(line, found[:width] + [""] * (width - len(found)))
            elif options.broken_rows == "skip":
                skipped += 1
                lines += [line] * (skipped <= 20)
            else:
                raise self._broken(line, found)
        if skipped and report:
            options.warn("broken rows were skipped.", rows=skipped, first_lines=lines)

    def _broken(self, line: int, cells: list[str]) -> BadFile:
        problem = (
            f"the row has {len(cells)} cells, and the header {len(self._columns)}. Fix it, say `broken_rows: skip`, "
            "or, if the file is misread, name its `delimiter` or how many lines to `skip` above the header."
        )
        if cells[0].startswith("#") or self._layout.names[0].startswith("# "):
            problem += ' If lines with # are comments, say `comment: "#"`.'
        elif any(cell.startswith("'") for cell in cells):
            problem += " If cells stand in single quotes, give that as `quote`."
        elif any(cell.endswith("\\") for cell in cells):
            problem += " If a backslash protects the delimiter, give it as `escape`."
        return self._options.fault(line, problem)
