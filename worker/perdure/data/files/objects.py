"""JSON and JSON Lines. Text stays text: DuckDB's own detection would guess at dates."""

from __future__ import annotations

import json
import mmap
import re
from array import array
from itertools import accumulate
from pathlib import Path
from typing import Any

import msgspec

from perdure.data.duck import Duck, Parquet, literal, quoted
from perdure.data.files.options import BadFile, Options
from perdure.data.rows import check_names
from perdure.model.errors import did_you_mean
from perdure.model.limits import MAX_DEPTH, MAX_VALUE, MIB, format_size

_NOT_SPACE = re.compile(r"\S")
_MOST_FIELDS = 200  # an object with more keys than this is a map, and stays JSON
_LARGEST_ROW = 16 * MIB  # DuckDB's own limit
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")  # 1 and -1
_NO_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))


def read_objects(duck: Duck, path: Path, options: Options, one_a_line: bool) -> Parquet:
    import duckdb

    _check_depth(path, options)
    if options.items:
        path = _items(path, duck.file("json"), options.items, options)
    with path.open("rb") as file:
        listed = file.read(4096).lstrip().startswith(b"[") and (options.format != "jsonl" or bool(options.items))
    source = f"{literal(path)}, format = '{'array' if listed else 'unstructured'}', compression = 'uncompressed'"
    try:
        made = _read(duck, source + ", hive_partitioning = false", options)
    except duckdb.InvalidInputException as error:
        if "maximum_object_size" in str(error) and not _locate(path, listed, options):
            raise options.fault(
                None,
                f"one object is larger than the limit of {format_size(_LARGEST_ROW)} for a row. "
                "If the rows are a list inside it, give that list's key as `items`.",
            ) from None
        raise _locate(path, listed, options) or options.fault(
            None, str(error).replace(str(path), options.name)
        ) from None
    lists = [name for name, kind in made.columns.items() if re.search(r"[)N]\[\]", kind)]
    if made.rows == 1 and lists and not listed and options.items is None and not one_a_line:
        options.warn(f'it is one object, and is read as one row. If the rows are in "{lists[0]}", say so with `items`.')
    return made


def _check_depth(path: Path, options: Options) -> None:
    """Before any parser sees it, since they recurse. It counts the brackets that are outside texts."""
    depth, in_text = 0, False
    with path.open("rb") as file:
        while block := file.read(MIB):
            if b"\\" in block:
                block = block.replace(b"\\\\", b"").replace(b'\\"', b"")
                file.read(block.endswith(b"\\"))  # what a last backslash escapes
            pieces = block.translate(_STEPS, _NO_STRUCTURE).replace(b'""', b"").split(b'"')
            steps = array("b", b"".join(pieces[in_text::2]))
            if max(accumulate(steps, initial=depth)) > MAX_DEPTH:
                raise options.fault(None, f"it is nested deeper than the limit of {MAX_DEPTH}.")
            depth, in_text = depth + sum(steps), in_text ^ (len(pieces) % 2 == 0)


def _items(path: Path, spare: Path, keys: str, options: Options) -> Path:
    """Copies out the list at a dotted path. Nothing is decoded, so it may be large, and it keeps its digits."""
    with path.open("rb") as file:
        part: Any = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if path.stat().st_size else b""
    while keys:
        try:
            members = msgspec.json.decode(part, type=dict[str, msgspec.Raw])
        except msgspec.ValidationError:
            raise options.fault(None, f'`items` looks for "{keys}" in something that is no object.') from None
        except msgspec.DecodeError as error:
            raise _locate(path, True, options) or options.fault(None, f"it is not one JSON object: {error}.") from None
        key, _, keys = (keys, "", "") if keys in members else keys.partition(".")
        if key not in members:
            raise options.fault(None, f'`items` names "{key}", which is no key there.{did_you_mean(key, members)}')
        part = members[key]
    if bytes(memoryview(part)[:1]) != b"[":
        raise options.fault(None, f'`items` names "{options.items}", which is no list.')
    spare.write_bytes(part)
    return spare


def _read(duck: Duck, source: str, options: Options) -> Parquet:
    import duckdb

    objects = f"read_json_objects({source})"
    # One of each shape, since the aggregate holds all that it is given.
    examples = f"SELECT any_value(json) AS example FROM {objects} GROUP BY json_structure(json)"
    shape = json.loads(duck.one(f"SELECT json_group_structure(example) FROM ({examples})")[0] or '"NULL"')
    if shape in ("NULL", {}):
        return duck.save(None)
    if not isinstance(shape, dict):
        value = "json" if shape == "JSON" else f"CAST(json ->> '$' AS {_type(shape, 'HUGEINT')})"
        return duck.save(f"SELECT {'json' if isinstance(shape, list) else value} AS value FROM {objects}")
    options.check_width(len(shape))
    check_names(shape)
    told = options.checked_types(duck, shape)
    _check_casts(duck, objects, {name: "" for name in shape if shape[name] == "DOUBLE"} | told, options)

    def save(integer: str) -> Parquet:
        types = {name: _type(member, integer) for name, member in shape.items()} | told
        columns = ", ".join(f"{literal(name)}: {literal(kind)}" for name, kind in types.items())
        return duck.save(f"FROM read_json({source}, records = true, columns = {{{columns}}})")

    try:
        return save("BIGINT")
    except duckdb.InvalidInputException:  # a shape does not tell how large its integers are
        return save("HUGEINT")


def _type(shape: Any, integer: str) -> str:
    if isinstance(shape, list):
        return _type(shape[0], integer) + "[]"
    if not isinstance(shape, dict):
        return {"UBIGINT": integer, "BIGINT": integer, "HUGEINT": integer, "NULL": "VARCHAR"}.get(shape, str(shape))
    if not 0 < len(shape) == len({name.lower() for name in shape if name}) <= _MOST_FIELDS:
        return "JSON"
    return f"STRUCT({', '.join(f'{quoted(name)} {_type(member, integer)}' for name, member in shape.items())})"


def _check_casts(duck: Duck, objects: str, kinds: dict[str, str], options: Options) -> None:
    """Finds values that DuckDB would change without a word. The kind is empty for a DOUBLE that nobody asked for."""
    changes = {kind: change for kind in set(kinds.values()) if (change := _changes(kind))}
    if not (names := [name for name, kind in kinds.items() if kind in changes]):
        return
    pointers = ", ".join(literal("/" + name.replace("~", "~0").replace("/", "~1")) for name in names)
    values = f"""
        SELECT unnest($names) AS name, unnest($kinds) AS kind, unnest(json_extract_string(json, [{pointers}])) AS v
        FROM {objects}
    """
    changed = " ".join(f"WHEN {literal(kind)} THEN {change}" for kind, change in changes.items())
    query = f"SELECT name, any_value(v) FROM ({values}) WHERE CASE kind {changed} END GROUP BY name ORDER BY name"
    for name, value in duck.all(query, {"names": names, "kinds": [kinds[name] for name in names]}):
        if not (kind := kinds[name]):
            problem = f'{value} in "{name}" would lose digits as a DOUBLE. In `types`, make that VARCHAR, or DOUBLE.'
            raise options.fault(None, problem)
        if kind.startswith(("DATE", "TIMESTAMP")):
            raise options.fault(
                None, f'{value!r} in "{name}" is no {kind} in ISO 8601. Read it as text, and use `sql`.'
            )
        options.warn(f'{value} in "{name}" is rounded to fit {kind}. To keep its digits, change `types`.')


def _changes(kind: str) -> str | None:
    if not kind:
        return "regexp_full_match(v, '-?[0-9]{17,}')"
    if re.fullmatch(r"DATE|TIMESTAMP[\w ]*", kind):  # 01-02-03 would be a day in the year 1
        return "regexp_matches(v, '^[0-9]{1,3}[-/ ]')"
    if re.fullmatch(r"\w*INT(EGER)?|DECIMAL\S*\)", kind):  # by more than the noise of a float
        return f"abs(TRY_CAST(v AS {kind})::DOUBLE - TRY_CAST(v AS DOUBLE)) > 1e-14 * abs(TRY_CAST(v AS DOUBLE))"
    return None


def _locate(path: Path, listed: bool, options: Options) -> BadFile | None:
    """DuckDB does not say on which line JSON is broken."""
    if path.stat().st_size > MAX_VALUE:
        return None
    text, decoder, position = path.read_text(encoding="utf-8"), json.JSONDecoder(), 0
    try:
        if listed:
            decoder.decode(text)
        while not listed and (start := _NOT_SPACE.search(text, position)):
            _, position = decoder.raw_decode(text, start.start())
    except json.JSONDecodeError as error:
        return options.fault(error.lineno, f"it is not JSON: {error.msg.removesuffix(' at')} at column {error.colno}.")
    return None
