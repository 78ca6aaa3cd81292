"""`write`: a table as a file for people and other programs."""

from __future__ import annotations

from pathlib import Path

from perdure.data.duck import Duck, Parquet, is_nested, literal, quoted
from perdure.data.files.reading import format_of
from perdure.data.files.sheet_writing import write_sheet
from perdure.data.paths import Place, publish
from perdure.data.steps import count_rows, data_step
from perdure.data.workdir import WorkDir
from perdure.model.errors import InvalidInput
from perdure.model.tables import FORMULA, PLAIN_NUMBER, Table, escape_formula


@data_step
async def write_file(table: Table, path: str, escape_formulas: bool = True) -> str:
    format, gzipped = format_of(path), path.lower().endswith(".gz")
    if format is None or (gzipped and format in ("parquet", "xlsx")):
        raise InvalidInput(
            f"{path} must end in .csv, .tsv, .json or .jsonl, perhaps with .gz, or in .parquet or .xlsx."
        )
    with WorkDir() as workdir:
        workdir.environment.check(place := Place.of(path))
        source = await workdir.take(table)
        made = source.path
        if format != "parquet":
            made = await workdir.run(lambda duck: _render(duck, source, format, gzipped, escape_formulas))
        await publish(made, place)
    count_rows(table.rows)
    return path


def _render(duck: Duck, table: Parquet, format: str, gzipped: bool, escape_formulas: bool) -> Path:
    path = duck.file(format)
    duck.make_room(len(table.columns))
    if format == "xlsx":
        write_sheet(duck, table, path)
        return path
    if format in ("json", "jsonl"):
        select, options = table.select(), f"FORMAT json, ARRAY {format == 'json'}"
    else:
        select = _as_cells(table, escape_formulas) if table.columns else table.select()
        options = f"FORMAT csv, HEADER {bool(table.columns)}, DELIMITER " + literal("," if format == "csv" else "\t")
        if _would_split(duck, table):
            options += ", FORCE_QUOTE *"
    duck.all(f"COPY ({select}) TO {literal(path)} ({options}, COMPRESSION {'gzip' if gzipped else 'uncompressed'})")
    return path


def _would_split(duck: Duck, table: Parquet) -> bool:
    """A file of one column shows no delimiter, so a reader would take one that it finds in the text."""
    if list(table.columns.values()) != ["VARCHAR"]:
        return False
    return bool(duck.all(table.select(f"regexp_matches({quoted(*table.columns)}, '[,;|\t]')") + " LIMIT 1"))


def _as_cells(table: Parquet, escape_formulas: bool) -> str:
    inner, outer, texts = [], [], []
    for place, (name, kind) in enumerate(table.columns.items()):
        if escape_formulas and kind in ("VARCHAR", "BLOB", "VARIANT"):
            texts.append(f"{quoted(name)}::VARCHAR")
            cell = f"cells.texts[{len(texts)}]"
        else:
            cell = f"cells.c{place}"
            inner.append(f"{'to_json' if is_nested(kind) else ''}({quoted(name)}) AS c{place}")
        outer.append(f"{cell} AS {quoted(escape_formula(name) if escape_formulas else name)}")
    if texts:  # in one list, since DuckDB's planning grows with the square of the number of expressions
        live = f"regexp_matches(t, {literal(FORMULA)}) AND NOT regexp_full_match(t, {literal(PLAIN_NUMBER)})"
        inner.append(f"list_transform([{', '.join(texts)}], lambda t: if({live}, '''' || t, t)) AS texts")
    return f"SELECT {', '.join(outer)} FROM (SELECT {', '.join(inner)} FROM ({table.select()})) AS cells"
