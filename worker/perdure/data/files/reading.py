"""`read`: telling a file's format, and handing it to the reader for that."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import msgspec

from perdure.data.duck import Duck, Parquet, quoted
from perdure.data.files.archives import gunzip, unzip
from perdure.data.files.delimited import read_delimited
from perdure.data.files.objects import read_objects
from perdure.data.files.options import Options
from perdure.data.files.sheets import read_sheet
from perdure.data.files.text import as_utf8
from perdure.data.paths import Place, obtain
from perdure.data.steps import data_step
from perdure.data.workdir import WorkDir
from perdure.model.errors import InvalidInput
from perdure.model.tables import Table

_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"
_SIGNATURES = {b"PAR1": "parquet", _ZIP: "xlsx"}
_UNREADABLE = {
    "an old or an encrypted workbook. Save it as xlsx, without a password": rb"\xd0\xcf\x11\xe0",
    "packed in another way than gzip or zip. Unpack it first": (
        rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|\x1f\x8b|.{257}ustar[ \0]"
    ),
    "a PDF, an image or a database, not a table": rb"%PDF-\d|\x89PNG|\xff\xd8\xff|GIF8[79]a|SQLite format 3\0",
}
_MARKUP = re.compile(rb"\s*<(!doctype\s|\?xml\s|!--|(html|head|body|meta|script|table|div|h1)[\s>])", re.IGNORECASE)
_JSON = re.compile(rb'\s*(\[\s*)?\{\s*"[^"]*"\s*:')
_SUFFIXES = {"ndjson": "jsonl", **{name: name for name in ("csv", "tsv", "json", "jsonl", "parquet", "xlsx")}}


def format_of(name: str) -> str | None:
    return _SUFFIXES.get(name.lower().removesuffix(".gz").rpartition(".")[2])


@data_step
async def read_file(path: str, options: dict[str, Any] | None = None) -> Table:
    try:
        checked = msgspec.convert({"name": path, **(options or {})}, Options)
    except msgspec.ValidationError as error:
        raise InvalidInput(f"An option of read does not fit: {str(error).replace('$.', '')}.") from None
    with WorkDir() as workdir:
        workdir.environment.check(place := Place.of(path))
        source = await obtain(place, workdir.file("source"))
        return await workdir.make(lambda duck: _read(duck, source, checked), also=[source])


def _read(duck: Duck, path: Path, options: Options) -> Parquet:
    name = options.name
    if _head(path).startswith(_GZIP):
        path = gunzip(path, duck.file("source"), options)
    if _head(path).startswith(_ZIP) and (member := unzip(path, duck.file("source"), options)):
        path, name = member
        if _head(path).startswith(_ZIP) and unzip(path, duck.file("source"), options):
            raise options.fault(None, "it is a zip inside a zip. Unpack it first.")
    # A file's first bytes are more to be trusted than its name.
    format = options.format or _SIGNATURES.get(_head(path)[:4]) or format_of(name)
    for what, signature in _UNREADABLE.items():
        if re.match(signature, _head(path), re.DOTALL):
            raise options.fault(None, f"it is {what}.")
    if format == "parquet":
        return _read_parquet(duck, path, options)
    if format == "xlsx":
        _check_is_table(_head(path), format, options)
        return read_sheet(duck, path, options)
    path = as_utf8(path, duck.file("text"), options)
    if options.format is None:
        _check_is_table(_head(path), format, options)
    if format == "json" and not _head(path).strip():
        raise options.fault(None, "it is empty. JSON with no rows is [].")
    if format in ("json", "jsonl") or (format is None and _head(path).lstrip().startswith((b"[", b"{"))):
        return read_objects(duck, path, options, one_a_line=format == "jsonl")
    return read_delimited(duck, path, options)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1024)


def _check_is_table(head: bytes, format: str | None, options: Options) -> None:
    """A download that went wrong often has the name of the file that was wanted."""
    if _MARKUP.match(head):
        raise options.fault(
            None,
            "it is HTML or XML, not a table; perhaps a login or an error page. If it is a table, name its `format`.",
        )
    if head.lstrip().startswith(b"```"):
        raise options.fault(1, "it is wrapped in Markdown's ```. Take those lines out.")
    if format in ("csv", "tsv") and _JSON.match(head):
        raise options.fault(None, "it looks like JSON, whatever its name says. Name its `format`.")


def _read_parquet(duck: Duck, path: Path, options: Options) -> Parquet:
    import duckdb

    whole = Parquet(path, 0, {}).select()
    try:
        names = duck.columns(whole)
    except duckdb.Error:
        raise options.fault(None, "it is not Parquet, or it is cut short.") from None
    types = options.checked_types(duck, names)
    cells = (f"CAST({quoted(n)} AS {types[n]}) AS {quoted(n)}" if n in types else quoted(n) for n in names)
    return duck.save(f"SELECT {', '.join(cells)} FROM ({whole})")
