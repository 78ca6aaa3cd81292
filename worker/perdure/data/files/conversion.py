"""From a table of text to a table of typed columns, in one pass over a regular file.

The types are chosen from the first rows, and every cell is checked as it is converted. Only if one does not fit, or
the first rows leave a doubt, is all of that column profiled and the file converted again. If that does not settle it,
the last attempt profiles everything.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress

from perdure.data.duck import Duck, Parquet, literal, quoted
from perdure.data.files.cells import AS_TEXT, CELL, NO_VALUES, Column, Doubt, Reading, choose
from perdure.data.files.options import Options
from perdure.data.files.profile import SPACES, Group, profile, trimmed

_SAMPLE_ROWS, _SAMPLE_CELLS = 2000, 200_000
_FEW = 8  # columns that are read alike, and still get an expression each
_MOST_WARNINGS = 20
_TOTAL = re.compile(r"\s*((grand )?totals?|sum|summe|gesamt|totale|totaal):?\s*", re.IGNORECASE)
_MISFIT = re.compile(r"misfit in (\d+): (.*)", re.DOTALL)


def convert(
    duck: Duck,
    source: str,
    columns: Sequence[Column],
    options: Options,
    delimiter: str | None,
    line_of: Callable[[int, str], int | None],
) -> Parquet:
    """`source` has columns of text called c0, c1 and so on. `line_of` finds a value in a column, for a message."""
    duck.make_room(len(columns))
    places = [place for place, column in enumerate(columns) if column.kind != "VARCHAR"]

    def attempt(groups: dict[int, list[Group]], whole: bool) -> Parquet:
        readings = choose(columns, groups, options, delimiter, whole)
        made = _save(duck, _without_empty_rows(duck, source, len(columns), options), columns, readings, options)
        _warn(columns, readings, options)
        _warn_of_total(duck, made, options)
        if options.empty_rows is None and (empty := duck.one("SELECT nextval('empty_rows')")[0] - 1):
            count = "1 empty row is" if empty == 1 else f"{empty:,} empty rows are"
            options.warn(f"{count} left out. Say `empty_rows: skip`, or `empty_rows: keep` for rows of NULL.")
        return made

    sample = f"{source} LIMIT {min(_SAMPLE_ROWS, max(100, _SAMPLE_CELLS // len(columns)))}"
    groups = profile(duck, sample, places, options)
    try:
        return attempt(groups, whole=False)
    except Doubt as doubt:
        groups.update(profile(duck, source, [doubt.place], options))
    with suppress(Doubt):
        return attempt(groups, whole=False)
    try:
        return attempt(profile(duck, source, places, options), whole=True)
    except Doubt as doubt:
        problem = f'{doubt.value[:80]!r} in the column "{columns[doubt.place].name}" {doubt.problem}'
        raise options.fault(line_of(doubt.place, doubt.value), problem) from None


def _without_empty_rows(duck: Duck, source: str, width: int, options: Options) -> str:
    """A sequence counts them, which takes no second pass."""
    if options.empty_rows == "keep":
        return source
    duck.all("CREATE OR REPLACE SEQUENCE empty_rows")
    # The comparison settles nearly every row, and costs far less than trimming.
    return f"""
        SELECT * FROM ({source}) WHERE CASE
            WHEN c0 >= '!' AND c0 <= '~' THEN true WHEN {_any_filled(range(width))} THEN true
            ELSE nextval('empty_rows') < 0
        END
    """


def _any_filled(places: Sequence[int]) -> str:
    return f"trim(concat({', '.join(f'c{place}' for place in places)}), {SPACES}) <> ''"


def _save(duck: Duck, source: str, columns: Sequence[Column], readings: Sequence[Reading], options: Options) -> Parquet:
    import duckdb

    alike = defaultdict(list)
    for place, reading in enumerate(readings):
        alike[reading._replace(warning="")].append(place)
    # DuckDB's planning grows faster than the number of expressions, and each takes memory. So many columns that are
    # read alike go through one expression, as a list.
    casts, inner, outer = ["*"], [], dict[int, str]()
    for reading, places in alike.items():
        if len(places) <= _FEW or (reading == AS_TEXT and not options.nulls):
            for place in places:
                if reading.quick:  # in a projection of its own, or a CASE would do it twice
                    casts.append(f"TRY_CAST(c{place} AS {reading.quick}) AS q{place}")
                inner.append(f"{_expression(reading, f'c{place}', f'q{place}', str(place), options)} AS v{place}")
                outer[place] = f"v{place}"
        else:
            nth = f"string_split('{' '.join(map(str, places))}', ' ')[n]"
            each = _expression(reading, "cell", f"TRY_CAST(cell AS {reading.quick})", nth, options)
            cells = ", ".join(f"c{place}" for place in places)
            inner.append(f"list_transform([{cells}], lambda cell, n: {each}) AS v{places[0]}")
            outer |= {place: f"v{places[0]}[{n}]" for n, place in enumerate(places, 1)}
    values = f"SELECT {', '.join(inner)} FROM (SELECT {', '.join(casts)} FROM ({source}))"
    # A column with no name and no value is only a delimiter at the end of each line. It is checked all the same.
    spare = {place for place, column in enumerate(columns) if not column.named and readings[place] == NO_VALUES}
    kept = [f"{outer[place]} AS {quoted(column.name)}" for place, column in enumerate(columns) if place not in spare]
    checks = f"WHERE coalesce({', '.join(outer[place] for place in spare)}) IS NULL" if spare else ""
    try:
        return duck.save(f"SELECT {', '.join(kept)} FROM ({values}) {checks}")
    except duckdb.InvalidInputException as error:
        if not (found := _MISFIT.search(str(error))):
            raise
        place = int(found[1])
        problem = f"is no {columns[place].kind or 'value of its kind'}. Fix it, list it in `nulls`, or change `types`."
        raise Doubt(place, found[2], problem) from None


def _expression(reading: Reading, cell: str, cast: str, place: str, options: Options) -> str:
    """It raises an error for a cell that does not fit."""
    null = f"WHEN {cell} IN ({', '.join(map(literal, options.nulls))}) THEN NULL" if options.nulls else ""
    if reading.value == AS_TEXT.value:
        return f"CASE {null} ELSE {cell} END" if null else cell
    quick = f"WHEN {cast}::VARCHAR = {cell} THEN {cast}" if reading.quick else ""
    # Outside a quoted text, such as a `date_format`.
    value = re.sub(f"('[^']*')|{re.escape(CELL)}", lambda found: found[1] or cell, reading.value)
    misfit = f"error(concat('misfit in ', {place}, ': ', {trimmed(cell)}))"
    return f"CASE {null} {quick} WHEN {trimmed(cell)} IS NULL THEN NULL ELSE coalesce({value}, {misfit}) END"


def _warn_of_total(duck: Duck, table: Parquet, options: Options) -> None:
    """A sum over the table would count everything twice."""
    name, kind = next(iter(table.columns.items()))
    if kind == "VARCHAR" and table.rows > 2 and len(set(table.columns.values())) > 1:
        first = Parquet(table.path, table.rows, {name: kind}).select()
        (text,) = duck.one(f"{first} LIMIT 1 OFFSET {table.rows - 1}")
        if _TOTAL.fullmatch(text or ""):
            options.warn(f"its last row, {text!r}, is read like any other. If it is a total, filter it out with `sql`.")


def _warn(columns: Sequence[Column], readings: Sequence[Reading], options: Options) -> None:
    warnings = [(column.name, r.warning) for column, r in zip(columns, readings, strict=True) if r.warning]
    for name, warning in warnings[:_MOST_WARNINGS]:
        options.warn(f'the column "{name}" {warning}')
    if rest := [name for name, _ in warnings[_MOST_WARNINGS:]]:
        options.warn(f"there are warnings like these for {len(rest):,} more columns: {', '.join(rest)}.")
