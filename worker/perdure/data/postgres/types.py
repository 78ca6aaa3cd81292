"""Postgres's text for a value, to and from DuckDB's types. What DuckDB cannot hold exactly stays that text."""

from __future__ import annotations

from collections.abc import Sequence

from perdure.data.duck import Duck, Parquet, is_nested, literal, quoted
from perdure.engine.run_logging import log

_ALWAYS = {
    "bool": "BOOLEAN", "int2": "SMALLINT", "int4": "INTEGER", "int8": "BIGINT", "float4": "FLOAT", "float8": "DOUBLE",
    "uuid": "UUID", "json": "JSON", "jsonb": "JSON", "time": "TIME", "bytea": "BLOB",
}  # fmt: skip
# DuckDB reads no BC, and ends a few years earlier.
_MOSTLY = {"date": "DATE", "timestamp": "TIMESTAMP", "timestamptz": "TIMESTAMPTZ", "interval": "INTERVAL"}
_MEMBER = literal(r'(?s)"(?:[^"\\]|\\.)*"|[^,{}]+')


def _members(array: str) -> str:
    unquoted = r"regexp_replace(m[2:-2], '(?s)\\(.)', '\1', 'g')"
    text = f"""CASE WHEN m = 'NULL' THEN NULL WHEN starts_with(m, '"') THEN {unquoted} ELSE m END"""
    return f"list_transform(regexp_extract_all({array}, {_MEMBER}), lambda m: {text})"


def _parsed(text: str, kind: str, cast: str = "CAST") -> str:
    if kind == "BLOB":  # a cast would take \x for the escape of one byte
        return f"unhex({text}[3:])"
    return f"{cast}(replace({text}, '+', '') AS INTERVAL)" if kind == "INTERVAL" else f"{cast}({text} AS {kind})"


def save_typed(duck: Duck, source: str, columns: Sequence[Sequence[str]]) -> Parquet:
    """`source` has columns of text, c0, c1 and so on. `columns` has the name and the Postgres type of each."""
    doubtful = {n: kind for n, (_, kind) in enumerate(columns) if kind in (*_MOSTLY, "numeric") or kind.endswith("[]")}
    survey = ", ".join(_survey(f"c{n}", kind) for n, kind in doubtful.items())
    found = dict(zip(doubtful, duck.one(f"SELECT {survey} FROM ({source})"), strict=True)) if doubtful else {}
    cells = []
    for n, (name, theirs) in enumerate(columns):
        member = theirs.removesuffix("[]")
        fits, whole, scale = (value or 0 for value in found.get(n, (True, 0, 0)))
        ours = _ALWAYS.get(member) or _MOSTLY.get(member, "VARCHAR")
        if member == "numeric":
            ours = f"DECIMAL({18 if whole + scale <= 18 else 38},{scale})"
        if not fits or whole + scale > 38:
            log.warning(
                f'The column "{name}" is kept as text, since DuckDB has no type for all of its {theirs} values.'
            )
            cell = f"c{n}"
        elif theirs.endswith("[]"):
            cell = f"list_transform({_members(f'c{n}')}, lambda v: {_parsed('v', ours)})"
        else:
            cell = _parsed(f"c{n}", ours)
        cells.append(f"{cell} AS {quoted(name)}")
    return duck.save(f"SELECT {', '.join(cells)} FROM ({source})")


def _survey(cell: str, theirs: str) -> str:
    """Whether every value fits, and the most digits before and after the point. A query's numerics declare none."""
    member = theirs.removesuffix("[]")
    fits, whole, scale = "true", "0", "0"
    if member == "numeric":
        fits = "NOT (v = 'NaN' OR ends_with(v, 'Infinity'))"
        whole, scale = "length(split_part(ltrim(v, '-0'), '.', 1))", "length(split_part(v, '.', 2))"
    elif member in _MOSTLY:
        fits = f"v IS NULL OR (NOT ends_with(v, 'BC') AND {_parsed('v', _MOSTLY[member], 'TRY_CAST')} IS NOT NULL)"

    def over(aggregate: str, measure: str) -> str:
        values = _members(cell) if theirs.endswith("[]") else f"[{cell}]"
        return f"{aggregate}(list_{aggregate}(list_transform({values}, lambda v: {measure})))"

    # A list has one dimension, and counts from 1.
    flat = f"bool_and(NOT starts_with({cell}, '{{{{') AND NOT starts_with({cell}, '['))" if member != theirs else "true"
    return f"(coalesce({over('bool_and', fits)} AND {flat}, {flat}, true), {over('max', whole)}, {over('max', scale)})"


def as_text(cell: str, kind: str, *, to_json: bool) -> str:
    """What Postgres's COPY takes for the value. Text goes as it is, also into a column of JSON."""
    if kind == "BLOB":
        return rf"'\x' || hex({cell})"
    if kind.endswith("[]") and not to_json:
        inner = kind.removesuffix("[]")
        member = as_text(name := f"m{len(kind)}", inner, to_json=False)
        if not inner.endswith("[]"):
            member = rf"""'"' || replace(replace(({member})::VARCHAR, '\', '\\'), '"', '\"') || '"'"""
        members = f"list_transform({cell}, lambda {name}: coalesce({member}, 'NULL'))"
        return f"CASE WHEN {cell} IS NOT NULL THEN '{{' || coalesce(array_to_string({members}, ','), '') || '}}' END"
    return f"to_json({cell})" if is_nested(kind) or (to_json and kind != "VARCHAR") else cell
