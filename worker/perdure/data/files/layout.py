"""Where the header of a sheet or a delimited file is.

It is the first row, unless that is plainly a title. A title is left out with a warning. Where a row could as well be
the header as the one below it, or as well be data, the file is refused.
"""

from __future__ import annotations

import re
from collections import Counter
from typing import NamedTuple

from perdure.data.duck import Duck
from perdure.data.files.cells import Column
from perdure.data.files.options import BadFile, Options
from perdure.data.files.records import Record

SAMPLE = 200  # records that are looked at
_YEAR = re.compile(r"(19|20)\d\d")
_DATUM = re.compile(r"[-+]?\d[\d.,:/ T-]*|[\w.+-]+@[\w-]+\.[\w.]+")
_SENTENCE = re.compile(r".*[:\d].*|\S+ \S+ .*")
_USUAL_NAME = re.compile(
    r"(.*[ _])?((first|last|sur|user|vor|nach)?name|id|e-?mail|phone|address|street|city|country|region|zip|code|title"
    r"|type|status|category|description|department|team|role|company|customer|product|notes?|comments?"
    r"|ort|stadt|land|abteilung|nom|prénom|ville|pays|nombre|ciudad|país)",
    re.IGNORECASE,
)


class Layout(NamedTuple):
    names: list[str]  # empty for a column that has none
    first_line: int  # of the data

    def columns(self, duck: Duck, options: Options) -> list[Column]:
        options.check_width(len(self.names))
        taken, names = {name.lower() for name in self.names}, []
        for number, name in enumerate(self.names, 1):
            spare = f"column{number}"
            names.append(name or (f"{spare}_1" if spare in taken else spare))
        types = options.checked_types(duck, names)
        return [Column(name, bool(given), types.get(name)) for name, given in zip(names, self.names, strict=True)]


def find_header(sample: list[Record], options: Options) -> Record | None:
    """`sample` has the first records that are not empty. None if the user says that there is no header."""
    if options.header is False:
        return None
    place = 0 if options.skip is not None else _likely_place(sample, options)
    above, header, below = sample[:place], sample[place], sample[place + 1 :]
    if above and not _is_title(above, header, below, options):
        raise _either(above[0], header, options)
    if options.header is None:
        _check_is_no_data(header, below, options)
    if options.skip is None:
        _check_is_no_title(header, below, options)
    if above:
        options.warn(
            f"the header is taken from line {header.line}, and what is above it is left out, from {_shown(above[0])} "
            f"on. Say `skip: {header.line - 1}` if that is right, or else how many lines to skip."
        )
    return header


def layout_of(header: Record | None, first: Record, options: Options) -> Layout:
    if header is None:
        return Layout([f"column{n + 1}" for n in range(len(first.cells))], first.line)
    names = [" ".join(cell.split()) for cell in header.cells]
    for name, count in Counter(name.lower() for name in names if name).items():
        if count > 1:
            raise options.fault(
                header.line,
                f'{count} columns are called "{name}". Rename one, or say `header: false` and `skip: {header.line}`.',
            )
    return Layout(names, header.line + header.lines)


def _likely_place(sample: list[Record], options: Options) -> int:
    """Above the header may stand lines of one cell, and narrower lines that an empty row sets apart."""
    full = [record for record in sample if record.filled > 1]
    # One column, in which a few values hold the delimiter.
    if not full or (len(full) == 1 and full[0] is not sample[-1]) or (len(full) * 4 < len(sample) > 20):
        apart = len(sample) > 2 and _apart(sample[0], sample[1]) and not _apart(sample[1], sample[2])
        titled = apart and options.empty_rows != "keep" and not _holds_data(sample[1])  # or its first value is NULL
        return sample.index(full[0]) if full and len(sample[0].cells) > 1 else int(titled)
    width = Counter(len(record.cells) for record in full).most_common(1)[0][0]
    place = sample.index(full[0])
    for later in range(place + 1, min(len(sample), 20)):
        if sample[later - 1].filled >= width - (width > 2) and len(sample[later - 1].cells) == width:
            break
        if _apart(sample[later - 1], sample[later]) and sample[later].filled == width:
            place = place if _holds_data(sample[later]) else later
            break
    # In `,total`, the first column just has no name.
    unnamed = len(sample[0].cells) == width and not sample[0].cells[0].strip() and full[0].cells[0].strip()
    return 0 if place == 1 and unnamed else place


def _is_title(above: list[Record], header: Record, below: list[Record], options: Options) -> bool:
    """Whether there is reason to think so. They could also be the header and first rows of a table with gaps."""
    if _holds_data(header) and not options.header:
        return False
    if _apart(above[-1], header) or _has_names(header, above, below):
        return True
    titled = bool(_SENTENCE.fullmatch("".join(above[0].cells).strip()))
    if not below:
        return titled or (len(above) == 1 and header.filled > 2 and not _is_phrase(header))
    if len(above) > 1 and 2 * sum(record.filled == 1 for record in below) >= len(below):
        return False
    figures = sum(map(_holds_data, below))
    if titled or figures > (len(above) > 5):
        return True
    if _is_phrase(header) or len(above) > len(below) + (header.filled > 2):
        return False
    return header.filled > 2 or len(above[0].cells) == 1


def _check_is_no_data(header: Record, below: list[Record], options: Options) -> None:
    cure = "Say `header: false` or `header: true`, or how many lines to `skip`."
    if _holds_data(header):
        raise options.fault(header.line, f"{_shown(header)} looks like data, not like the names of columns. {cure}")
    for place, name in enumerate(header.cells if below else ()):
        if _YEAR.fullmatch(name) and all(_YEAR.fullmatch("".join(row.cells[place : place + 1])) for row in below):
            options.warn(f"{_shown(header)} is taken for the header, though it may be data. {cure}")
            return


def _check_is_no_title(header: Record, below: list[Record], options: Options) -> None:
    """A row above a row of words may be a title, a comment, or the heads of groups of columns."""
    if not below or _holds_data(below[0]):
        return
    narrower = not all(map(str.strip, header.cells[1:])) and below[0].filled > header.filled
    data_follows = len(below) > 1 and _holds_data(below[1])
    first, last = header.cells[0].strip(), header.cells[-1].strip()
    set_apart = len(below) > 1 and _apart(header, below[0]) and not _apart(below[0], below[1])
    marked = first.startswith("# ") or (first.endswith(":") and not last.endswith(":"))
    remark = marked or (set_apart and below[0].filled >= header.filled > 1)
    overhung = narrower and header.filled > 1 and below[0].filled == len(below[0].cells)
    doubtful = overhung or (data_follows and (narrower or (remark and below[0].filled >= header.filled)))
    likely = not marked and (_has_names(header, below[:1], below[1:]) or _recurs(below[0], below[1:]))
    if doubtful and not likely:
        raise _either(header, below[0], options)
    if doubtful or remark or (header.filled == 1 and data_follows and all(map(_holds_data, below[1:]))):
        options.warn(
            f"{_shown(header)} is taken for the header, though it may be a title or a comment. "
            f"Say `skip: {header.line - 1}` if that is right, or else how many lines to skip."
        )


def _either(upper: Record, lower: Record, options: Options) -> BadFile:
    other = f"line {lower.line}" if _apart(upper, lower) else "the next"
    problem = (
        f"the header may be this line or {other}, {_shown(lower)}. "
        f"Say `skip: {upper.line - 1}` or `skip: {lower.line - 1}`."
    )
    if upper.cells[0].startswith("#"):
        problem += ' If lines with # are comments, say `comment: "#"`.'
    elif len(upper.cells) == 1:
        problem += " If the file has one column, name a `delimiter` that it does not hold."
    return options.fault(upper.line, problem)


def _apart(upper: Record, lower: Record) -> bool:
    return lower.line > upper.line + upper.lines


def _holds_data(record: Record) -> bool:
    return any(_DATUM.fullmatch(text := cell.strip()) and not _YEAR.fullmatch(text) for cell in record.cells)


def _has_names(record: Record, rivals: list[Record], below: list[Record]) -> bool:
    """Whether a row of words reads like a header, and the other rows that might be the header do not.

    Most of its words are usual names of columns, or it alone has no capital letter.
    """

    def usual(row: Record) -> int:
        return sum(1 for cell in row.cells if _USUAL_NAME.fullmatch(cell.strip()))

    if record.filled < 2 or any(map(usual, rivals)) or (_is_phrase(record) and not below):
        return False
    small = [not any(map(str.isupper, "".join(row.cells))) for row in (record, *rivals, *below)]
    return 2 * usual(record) > record.filled or (len(below) > 1 and small[0] and not any(small[1:]))


def _recurs(record: Record, below: list[Record]) -> bool:
    """Whether one of its values comes again in the same column. A header does so only whole, on each page."""
    pairs = (zip(record.cells, row.cells, strict=False) for row in below if row.cells != record.cells)
    return any(cell.strip() and cell == other for row in pairs for cell, other in row)


def _is_phrase(record: Record) -> bool:
    """As `Initech, Inc` is."""
    return all(cell.startswith(" ") for cell in record.cells[1:])


def _shown(record: Record) -> str:
    return repr(", ".join(filter(None, map(str.strip, record.cells)))[:80])
