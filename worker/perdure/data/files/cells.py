"""The type of a column of text. DuckDB's casts cannot tell: they take 007, 0x1F and 1.5 for integers.

A column is read by its own cells and by the user's options. Another column can cast doubt on a reading, and so
cause a refusal, but it never changes a value.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Literal, NamedTuple

from perdure.data.files import profile
from perdure.data.files.options import Options
from perdure.data.files.profile import CLOCK_FORMATS, DAY_FORMATS, GAPS, STANDARD, Group, matches

CELL = "{cell}"  # stands for the column in an expression
_TEXT = profile.trimmed(CELL)
_INTEGERS = ("TINYINT", "SMALLINT", "INTEGER", "BIGINT", "HUGEINT")
_NUMBER = {mark: re.compile(profile.number(mark)) for mark in ".,"}
_SAY_DECIMAL = 'Say which mark is the `decimal` one, "." or ",", or make it text in `types`.'


class Column(NamedTuple):
    """What is known of a column before its cells are looked at."""

    name: str
    named: bool  # by the header
    kind: str | None  # from `types`
    # A CSV's cells are "untyped". A sheet's are all "text", all "typed" as numbers, dates and so on, or "mixed".
    cells: Literal["untyped", "text", "typed", "mixed"] = "untyped"


class Reading(NamedTuple):
    """How a column's cells become values."""

    value: str  # SQL in terms of CELL, which gives NULL for a cell that does not fit
    quick: str = ""  # a type. A cell that is written just as DuckDB prints that type needs only a cast
    warning: str = ""


AS_TEXT, NO_VALUES = Reading(CELL), Reading("NULL")


class Doubt(Exception):
    """A cell that the user has to decide about."""

    def __init__(self, place: int, value: str, problem: str) -> None:
        self.place = place
        self.value = value
        self.problem = problem


def choose(
    columns: Sequence[Column], groups: Mapping[int, list[Group]], options: Options, delimiter: str | None, whole: bool
) -> list[Reading]:
    """Unless the groups are of the `whole` file, a reading fits only cells that would not have changed the choice."""
    found = [_Cells(place, column, groups[place], options, whole) for place, column in enumerate(columns)]
    shown = {
        cells.marks[0]
        for cells in found
        if len(cells.marks) == 1 and cells.only("number") and cells.column.cells == "untyped"
    }
    return [cells.reading(delimiter, shown) for cells in found]


def _if(fits: str, value: str) -> str:
    return f"CASE WHEN {fits} THEN {value} END"


class _Cells:
    def __init__(self, place: int, column: Column, groups: list[Group], options: Options, whole: bool) -> None:
        self.column = column
        self._place = place
        self._groups = groups
        self._options = options
        self._whole = whole
        self._numbers = [group.example for group in groups if group.form == "number"]
        self._marked = [text for text in self._numbers if "." in text or "," in text]

    def only(self, *forms: str) -> bool:
        return all(group.form in forms for group in self._groups)

    @cached_property
    def marks(self) -> list[str]:
        """The decimal marks by which all of its numbers can be read."""
        return [mark for mark in self._options.decimal or ".," if all(map(_NUMBER[mark].fullmatch, self._numbers))]

    def reading(self, delimiter: str | None, shown: set[str]) -> Reading:
        if self.column.kind == "VARCHAR":
            return AS_TEXT
        if self.column.kind is not None:
            return self._as_told(self.column.kind, delimiter, shown)
        if not self._groups:
            return NO_VALUES
        # A sheet's text stays text, unless an option says how its numbers or dates are written.
        free = self.column.cells in ("untyped", "typed")
        if self.only("number"):
            asked = self.marks and (free or self._options.decimal)
            found = self._as_numbers(*self._mark(delimiter, shown)) if asked else None
        else:
            found = self._as_standard() or self._as_given() or self._as_days() if free else self._as_given()
        return found or AS_TEXT._replace(warning=self._why_text())

    def _why_text(self) -> str:
        """Empty for a column that nobody would expect to be anything else."""
        usual = [group for group in self._groups if group.form not in ("text", "code", "BOOLEAN")]
        texts = [group for group in self._groups if group.form in ("text", "BOOLEAN")]
        if self.column.cells != "mixed" and 2 * sum(g.cells for g in usual) < sum(g.cells for g in self._groups):
            return ""
        if not texts and self.only("number", "code") and not self.only("number"):
            return ""
        if self.column.cells in ("text", "mixed") and not texts:
            cause = "its cells are text" if self.column.cells == "text" else "its cells are of several kinds"
            return f"is read as text, since {cause}. To convert values like {usual[0].example!r}, use `types`."
        commonest = max(self._groups, key=lambda group: group.cells).form
        odd = [group for group in usual if group.form == "unread" or (group.readings and not any(group.readings))]
        stray = (texts or odd or [group for group in usual if group.form != commonest] or self._groups)[0]
        dated = not texts and re.search(r"\d[-/.]\d+[-/.]\d|[A-Za-z]{3}", stray.example)
        cure = "Give its `date_format`" if dated else "List that in `nulls`"
        return f"is read as text, because of {stray.example[:80]!r}. {cure}, or say what the column is in `types`."

    def _mark(self, delimiter: str | None, shown: set[str]) -> tuple[str, str]:
        """The decimal mark, and a warning if it is open to question. `shown` are those that columns clearly have."""
        if self._options.decimal or self.column.cells == "typed" or not self._marked or self.marks == ["."]:
            return self._options.decimal or ".", ""
        example = next((text for text in self._marked if "," in text), self._marked[0])
        if self.marks == [","] and self.column.cells != "mixed":
            if delimiter == ";" or (delimiter != "," and "," in example):
                return ",", ""
            if all(re.fullmatch(r".*,\d\d|[^,]*", text) for text in self._marked):  # or it is a list, or an address
                return ",", f"is read as numbers with a decimal comma, as in {example!r}. {_SAY_DECIMAL}"
        # 1.250 and 1,250 are read with the mark that goes with the delimiter, or not at all.
        elif len(self.marks) == 2 and delimiter == ";":
            if shown == {","}:
                value = example.replace(".", "").replace(",", ".")
                return ",", f"is read with a decimal comma, which makes {example!r} {value}. {_SAY_DECIMAL}"
        elif len(self.marks) == 2 and "," not in shown:
            if "," not in example:
                return ".", ""
            if delimiter == "," and shown:
                return ".", f"is read with commas between thousands, as in {example!r}. {_SAY_DECIMAL}"
        raise Doubt(self._place, example, f"can be read in two ways. {_SAY_DECIMAL}")

    def _as_numbers(self, mark: str, warning: str) -> Reading | None:
        parts = [re.sub(rf"[^\d{mark}]", "", text).partition(mark) for text in self._numbers]
        whole, scale = max(len(part[0]) for part in parts), max(len(part[2]) for part in parts)
        precise = any(group.precise for group in self._groups)
        exponents = any("e" in text.lower() for text in self._numbers)
        digits, fits = profile.digits(_TEXT, mark), matches(_TEXT, profile.number(mark))
        if not self._marked and not self._options.decimal and self.column.cells != "typed":
            fits += f" AND NOT regexp_matches({CELL}, '[.,]')"  # a first 1.234 further down is a new question
        if exponents or (scale > 9 and not precise):
            value = f"TRY_CAST({digits} AS DOUBLE)"
            fits += f" AND NOT {profile.is_precise(CELL)} AND isfinite({value})"
            return None if precise else Reading(_if(fits, value), "", warning)
        if whole + scale > 38:
            return None
        if scale:
            kind = f"DECIMAL({18 if whole + scale <= 18 else 38},{scale})"
            fits += " AND " + matches(digits, rf"-?\d*(\.\d{{1,{scale}}})?")
        else:
            small = all(-(2**63) <= int(re.sub(f"[.,{GAPS}]", "", text)) < 2**63 for text in self._numbers)
            kind = "BIGINT" if small else "HUGEINT"
            fits += " AND " + matches(digits, r"-?\d+")
        quick = kind if mark == "." or not scale else ""
        return Reading(_if(fits, f"TRY_CAST({digits} AS {kind})"), quick, warning)

    def _as_standard(self) -> Reading | None:
        if (self._options.date_format or "").startswith("%Y-%d") and any(group.given for group in self._groups):
            return None
        for kind, pattern in STANDARD.items():
            if self.only(kind) or (kind == "TIMESTAMP" and self.only("DATE", kind)):
                return Reading(_if(matches(_TEXT, pattern), profile.standard(_TEXT, kind)), kind)
        return None

    def _as_given(self, kind: str | None = None) -> Reading | None:
        if not (given := self._options.date_format) or not any(group.given for group in self._groups):
            return None
        if stray := next((group for group in self._groups if not group.given), None):
            raise Doubt(self._place, stray.example, f"is no date of the form {given}. Fix it, or list it in `nulls`.")
        timed = any(code in given for code in ("%H", "%I"))
        return self._as_dates([given], kind or ("TIMESTAMPTZ" if "%z" in given else "TIMESTAMP" if timed else "DATE"))

    def _as_days(self, kind: str | None = None) -> Reading | None:
        timed = any(group.timed or group.form == "TIMESTAMP" for group in self._groups)
        if not self.only("day", "DATE", "TIMESTAMP"):
            return None
        days = [(group.example, _readings(group)) for group in self._groups]
        fitting = [n for n in range(len(DAY_FORMATS)) if all(readings[n] for _, readings in days)]
        if not fitting:
            return None
        for other in fitting[1:]:
            if example := next((text for text, readings in days if readings[fitting[0]] != readings[other]), None):
                clock = " %H:%M" + ":%S" * (example.count(":") > 1) if timed else ""
                choice = f'"{DAY_FORMATS[fitting[0]]}{clock}" or "{DAY_FORMATS[other]}{clock}"'
                raise Doubt(self._place, example, f"can be read as two dates. Give the `date_format`: {choice}.")
        clocks = ("", *(CLOCK_FORMATS if timed else ()))
        first, *others = ([DAY_FORMATS[n] + clock for clock in clocks] for n in fitting)
        reading = self._as_dates(first, kind or ("TIMESTAMP" if timed else "DATE"))
        agreed = [f"{profile.parsed(_TEXT, first)} = {profile.parsed(_TEXT, other)}" for other in others]
        return reading._replace(value=_if(" AND ".join([matches(_TEXT, profile.LOCAL_DATE), *agreed]), reading.value))

    def _as_dates(self, formats: list[str], kind: str) -> Reading:
        value, warning = profile.parsed(_TEXT, formats), ""
        if "%y" in formats[0] and (century := self._options.century):
            moved = (
                f"({value} + to_years(({century} + (year({value}) + 10000 - {century}) % 100 - year({value}))::INT))"
            )
            value = _if(f"day({moved}) = day({value})", moved)  # 1900 had no 29 February
        elif "%y" in formats[0]:
            warning = (
                f"has years of two digits, as in {self._groups[0].example!r}, which are read as 1969 to 2068. "
                "Give the first year that they can mean as `century`, such as 1900 or 1950."
            )
        return Reading(f"({value})::{kind}", "", warning)

    def _as_told(self, kind: str, delimiter: str | None, shown: set[str]) -> Reading:
        if not self._groups:  # so that a first value further down is looked at
            return Reading(f"NULL::{kind}")
        cast = f"TRY_CAST({_TEXT} AS {kind})"
        if kind == "DATE" or (kind.startswith("TIMESTAMP") and not kind.endswith("]")):
            if not self._as_standard() and (found := self._as_given(kind) or self._as_days(kind)):
                return found
            if self.only("TIMESTAMPTZ"):
                cast = f"coalesce({cast}, TRY_CAST({profile.standard(_TEXT, 'TIMESTAMPTZ')} AS {kind}))"
            # A cast would take 01-02-03 for a day in the year 1.
            return Reading(_if(matches(_TEXT, r"\d{4}.*|-?infinity"), cast))
        whole = kind.removeprefix("U") in _INTEGERS
        if not whole and not re.fullmatch(r"DECIMAL\S*\)|DOUBLE|FLOAT", kind):
            return Reading(cast)
        mark, warning = self._mark(delimiter, shown) if self.marks else (self._options.decimal or ".", "")
        if not self.marks and not self._options.decimal:
            odd = next(text for text in self._numbers if not _NUMBER["."].fullmatch(text))
            raise Doubt(self._place, odd, f"has another decimal mark than the rest of its column. {_SAY_DECIMAL}")
        text = f"(CASE WHEN {matches(_TEXT, profile.number(mark))} THEN {profile.digits(_TEXT, mark)} ELSE {_TEXT} END)"
        fits = ["true"]
        if not (self._whole or self._marked or self._options.decimal):
            fits.append(f"NOT regexp_matches({CELL}, '[.,]')")
        if whole or kind.startswith("DECIMAL"):  # a cast would round
            scale = 0 if whole else int(kind.rstrip(")").rpartition(",")[2])
            fits.append(matches(text, rf"[-+]?\d*(\.\d{{0,{scale}}}0*)?"))
        return Reading(_if(" AND ".join(fits), f"TRY_CAST({text} AS {kind})"), "", warning)


def _readings(group: Group) -> Sequence[int | None]:
    """2024-01-31 10:00 can stand in a column beside 2024-1-5 3:00 PM."""
    if group.readings is not None:
        return group.readings
    return [1 if format == "%Y-%m-%d" and not re.search("[T.]", group.example) else None for format in DAY_FORMATS]
