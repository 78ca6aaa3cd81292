"""What the columns of a table of text hold, found in one query however many they are.

The cells of all columns are put in one long list and sorted into groups that every rule treats alike: numbers with
their digits and marks in the same places, dates that the same formats can read, plain text. A column of a million
cells has a handful of groups, so `cells.py` can choose its type in Python, from one example of each.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from perdure.data.duck import Duck, literal
from perdure.data.files.options import Options

SPACES = literal(" \t\u00a0\u202f")
GAPS = " '\u2019\u00a0\u202f"  # between thousands, whatever the decimal mark

_PLAIN_NUMBER = r"-?(0|[1-9]\d*)([.,]\d+)?"  # most numbers; they are told apart without a second pattern
_TIME = r"\d\d?:\d\d(:\d\d(\.\d{1,6}0*)?)?"
_ISO = r"\d{4}-\d\d-\d\d"
STANDARD = {
    "BOOLEAN": "(?i:true|false)",
    "DATE": _ISO,
    "TIMESTAMP": f"{_ISO}([T ]{_TIME})?",
    "TIMESTAMPTZ": rf"{_ISO}[T ]{_TIME} ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)",
}
DAY_FORMATS = (
    "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d.%m.%Y", "%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d", "%d/%m/%y",
    "%m/%d/%y", "%y/%m/%d", "%d.%m.%y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y",
)  # fmt: skip
CLOCK_FORMATS = (" %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_MONTH = r"(?i:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[A-Za-z]*\.?"
_IN_FIGURES = r"\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d/\d\d?/\d"
_DAY = rf"{_IN_FIGURES}|\d\d?[- ]+{_MONTH}[- ]+\d{{2,4}}|{_MONTH} +\d\d?, +\d{{4}}"
_CLOCK = r" (([01]?\d|2[0-3]):[0-5]\d(:[0-5]\d)?|(0?[1-9]|1[0-2]):[0-5]\d(:[0-5]\d)? [AaPp][Mm])"
LOCAL_DATE = f"({_DAY})({_CLOCK})?"

# What a person would call a date or a number, though no rule here reads it: 31 Okt 2024, $5, 12%, (3.50), 7-.
_SOME_DAY = rf"\d{{1,4}}[-/.] ?\d\d?[-/.] ?\d{{2,4}}|\d\d?[.a-z]*[- ]?{_MONTH}[-, ]*\d{{2,4}}|{_MONTH} \d\d?\S* \d{{4}}"
_SIGN, _FIGURES = r"[-+(\x{2212}\x{2013}]", rf"[.,]?\d[\d.,{GAPS}]*"
_UNREAD = (
    rf"([A-Za-z]+,? )?({_SOME_DAY})([T, ]+\d\d?[:.]\d\d[ -~]*)?"
    rf"|{_SIGN}?(\p{{Sc}} ?{_SIGN}?{_FIGURES}|{_FIGURES}(\p{{Sc}}|%|-))\)?"
    rf"|[(\x{{2212}}\x{{2013}}]{_FIGURES}\)?|[-+]?\d+([.,]\d*|[eE]\d\d?)|\d{{1,2}}(,\d\d)+,\d{{3}}(\.\d+)?"
)


class Group(NamedTuple):
    """Cells of one column that are written alike."""

    form: str  # "number", "day", a key of STANDARD, "code" such as 007, "unread" or "text"
    cells: int
    example: str  # the last in the order of text, which among numbers is the one farthest from zero
    precise: bool  # some have more digits than a DOUBLE keeps
    given: bool  # `date_format` reads them
    timed: bool
    # For each of DAY_FORMATS, None if it cannot read them. Formats that give the same dates have the same number.
    readings: list[int | None] | None


def number(mark: str) -> str:
    """With no zero or plus in front, which would make it a code or a phone number."""
    between = "," if mark == "." else "."
    fraction = rf"[{mark}]\d+"
    grouped = rf"[1-9]\d{{0,2}}([{between}{GAPS}]\d{{3}})+({fraction})?"
    # An exponent needs a sign or a fraction, since 12e45 may be hexadecimal.
    return rf"-?((0|[1-9]\d*)([eE][-+]\d{{1,3}})?|(0|[1-9]\d*)?{fraction}([eE][-+]?\d{{1,3}})?|{grouped})"


def matches(text: str, pattern: str) -> str:
    return f"regexp_full_match({text}, {literal(pattern)})"


def trimmed(text: str) -> str:
    return f"nullif(trim({text}, {SPACES}), '')"


def digits(text: str, mark: str) -> str:
    """A number as DuckDB's casts take it."""
    between = "," if mark == "." else "."
    return f"replace(regexp_replace({text}, {literal(f'[{between}{GAPS}]')}, '', 'g'), ',', '.')"


def is_precise(text: str) -> str:
    return f"length(trim(regexp_replace({text}, '[eE].*|[^0-9]', '', 'g'), '0')) > 17"


def standard(text: str, kind: str) -> str:
    if kind == "TIMESTAMPTZ":  # DuckDB takes an offset only straight after the seconds
        text = f"regexp_replace({text}, ' ?(Z|UTC|GMT)$', '+00')"
        text = rf"regexp_replace({text}, ' ([-+])', '\1')"
    return f"TRY_CAST({text} AS {kind})"


def parsed(text: str, formats: Sequence[str]) -> str:
    """NULL unless one of the formats reads it. They all spell the day as the first does."""
    value = f"try_strptime({text}, [{', '.join(map(literal, formats))}])"
    if "%Y" in formats[0]:  # which would take 24 for the year 24
        return rf"(CASE WHEN regexp_matches({text}, '\d{{4}}') THEN {value} END)"
    return value


def _day(text: str, format: str) -> str:
    if format == "%d.%m.%y":  # 1.2.10 is more likely a version
        return f"(CASE WHEN strlen({text}) = 8 THEN {parsed(text, [format])} END)"
    return parsed(text, [format])


def profile(duck: Duck, source: str, places: Sequence[int], options: Options) -> dict[int, list[Group]]:
    """`source` has columns of text called c0, c1 and so on. A column with no value has no groups."""
    found: dict[int, list[Group]] = defaultdict(list)
    if not places:
        return found
    kept = f"raw NOT IN ({', '.join(map(literal, ('', *options.nulls)))})"
    finite = f"NOT regexp_matches(v, '[eE]') OR isfinite(TRY_CAST({digits('v', '.')} AS DOUBLE))"
    forms = " ".join(
        f"WHEN {matches('v', pattern)} AND {standard('v', kind)} IS NOT NULL THEN '{kind}'"
        for kind, pattern in STANDARD.items()
    )
    given = f"{parsed('v', [options.date_format])} IS NOT NULL" if options.date_format else "false"
    rows = duck.all(rf"""
        WITH raw AS (
            SELECT unnest({list(places)}) AS place, unnest([{", ".join(f"c{place}" for place in places)}]) AS raw
            FROM ({source})
        ), cells AS (
            SELECT place, CASE WHEN {matches("raw", "[!-~](.*[!-~])?")} THEN raw ELSE {trimmed("raw")} END AS v
            FROM raw WHERE {kept}
        ), sorted AS (
            SELECT place, v, CASE
                WHEN v IS NULL THEN NULL
                WHEN {matches("v", _PLAIN_NUMBER)} THEN 'plain'
                {forms}
                WHEN {matches("v", number(".") + "|" + number(","))} THEN if({finite}, 'number', 'unread')
                WHEN {matches("v", LOCAL_DATE)} THEN 'day'
                WHEN {matches("v", "[0+][0-9]+")} THEN 'code'
                WHEN {matches("v", _UNREAD)} THEN 'unread'
                ELSE 'text'
            END AS form FROM cells
        ), alike AS (
            SELECT place, form, {given} AS given,
                CASE form
                    WHEN 'plain' THEN hash(strlen(v), instr(v, '.'), instr(v, ','), v < '0', v ^@ '0' OR v ^@ '-0')
                    WHEN 'number' THEN hash(regexp_replace(v, '\d', '9', 'g'))
                END AS shape,
                CASE WHEN form = 'day' THEN regexp_replace(v, {literal(_CLOCK + "$")}, '') END AS day,
                CASE WHEN form = 'day' THEN contains(v, ':') ELSE false END AS timed,
                count(*) AS cells, max(if(form = 'text', left(v, 80), v)) AS example,
                bool_or(CASE WHEN strlen(v) > 17 AND form IN ('plain', 'number') THEN {is_precise("v")} END) AS precise
            FROM sorted GROUP BY ALL
        ), days AS (
            SELECT *, CASE WHEN form = 'day' THEN [{", ".join(_day("day", f) for f in DAY_FORMATS)}] END AS dates
            FROM alike
        )
        SELECT place, shape, form, sum(cells), max(example), bool_or(precise), given, timed,
               list_transform(dates, lambda d: if(d IS NULL, NULL, list_position(dates, d)))
        FROM days GROUP BY ALL ORDER BY 1, 5
    """)
    for place, _, form, cells, example, precise, *rest in rows:
        if form is not None:
            found[place].append(Group("number" if form == "plain" else form, cells, example, bool(precise), *rest))
    return found
