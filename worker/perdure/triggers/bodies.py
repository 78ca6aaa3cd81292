"""Reading a webhook's body. Whatever cannot be read is left as None; the bytes are always there."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterable
from typing import Any
from urllib.parse import unquote_to_bytes

from python_multipart.multipart import Field, File, FormParser, parse_options_header

from perdure.actions import charsets
from perdure.model import codec, files
from perdure.model.errors import TooLarge
from perdure.model.limits import MIB
from perdure.model.trigger_runs import Payload
from perdure.triggers.serving import too_large

# A run's input holds a body up to three times: as bytes, as text and parsed.
MAX_BODY = 5 * MIB
MAX_FIELDS = 10_000  # of a form


def read_body(raw: bytes, content_type: str = "", content_encoding: str = "") -> Payload:
    """Raises TooLarge for a body that is past a limit of size, nesting or fields."""
    payload: Payload = {"body": None, "text": None, "files": [], "raw": raw}
    if (data := _decompressed(raw, content_encoding.strip().lower())) is None:
        return payload
    media, options = _media_type(content_type)
    charset = options.get(b"charset", b"").decode("latin-1")
    try:
        if media == "multipart/form-data":
            payload["body"], payload["files"] = _multipart(data, options.get(b"boundary"))
        elif (text := _text(data, media, charset)) is not None:
            payload["text"] = text
            payload["body"] = _parsed(text, media, charset)
    except TooLarge:
        raise
    except ValueError:
        pass
    return payload


def _parsed(text: str, media: str, charset: str) -> Any:
    # curl labels what it is given a form, and fetch() labels it plain text.
    if media.endswith("json") or text.lstrip().startswith(("{", "[")):
        parsed = files.parse_json(text, "The body")
        codec.encode({"trigger": {"body": parsed}}, "The body")  # it may be nested too deep to store
        return parsed
    if media != "application/x-www-form-urlencoded":
        return None
    _check_fields(text.count("&") + 1)
    # A value's own line break is percent-encoded, so one at the end was added by an editor.
    pairs = (field.partition("=") for field in text.rstrip("\r\n").split("&") if field)
    return gathered((_unescaped(name, charset), _unescaped(value, charset)) for name, _, value in pairs)


def _unescaped(written: str, charset: str) -> str:
    def decoded(run: re.Match[str]) -> str:
        if (text := charsets.decode_exactly(unquote_to_bytes(run[0]), label)) is None:
            raise ValueError("The form does not fit its charset.")
        return text

    label = charset if charsets.codec_of(charset) else "utf-8"
    return re.sub(r"%[\x00-\x7f]*", decoded, written.replace("+", " "))


def _check_fields(count: int) -> None:
    if count > MAX_FIELDS:
        raise TooLarge(f"The form is past the limit of {MAX_FIELDS:,} fields.")


def gathered(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """A name that comes more than once gets a list."""
    lists: dict[str, list[Any]] = {}
    for name, value in pairs:
        lists.setdefault(name, []).append(value)
    return {name: values[0] if len(values) == 1 else values for name, values in lists.items()}


def _media_type(header: str) -> tuple[str, dict[bytes, bytes]]:
    media, options = parse_options_header(header.encode(errors="replace"))
    return media.decode("latin-1").lower(), options


def _decompressed(raw: bytes, encoding: str) -> bytes | None:
    if encoding not in ("gzip", "x-gzip", "deflate"):
        return raw if encoding not in ("br", "zstd", "compress") else None
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)  # with either header
    try:
        data = inflater.decompress(raw, MAX_BODY + 1)
    except zlib.error:
        return None
    if len(data) > MAX_BODY:
        raise too_large(MAX_BODY)
    return data if inflater.eof and not inflater.unused_data else None


def _text(data: bytes, media: str, charset: str) -> str | None:
    """By its byte-order mark, its label or its XML declaration; else as UTF-8; else, for `text/*`, as mail is read."""
    marked, says_text = files.encoding_of(data), media.startswith("text/")
    if not (says_text or charset or media.endswith(("json", "xml", "urlencoded"))) and b"\0" in data:
        return None
    labels = marked if marked != "utf-8" else "", charset, charsets.xml_label(data), "utf-8"
    for label in labels:
        if (text := charsets.decode_exactly(data, label)) is not None:
            return text.removeprefix("\ufeff")
    return charsets.decode(data, next(filter(charsets.codec_of, labels[:-1]), "")) if says_text else None


def _multipart(data: bytes, boundary: bytes | None) -> tuple[dict[str, Any], list[Payload]]:
    fields: list[tuple[str, Any]] = []
    uploads: list[Payload] = []
    ended: list[bool] = []

    def name(written: bytes | None) -> str:
        return (written or b"").decode(errors="replace")

    def on_field(field: Field) -> None:
        _check_fields(len(fields) + len(uploads) + 1)
        charset = _media_type(field.content_type or "")[1].get(b"charset", b"").decode("latin-1")
        fields.append((name(field.field_name), _text(field.value or b"", "text/plain", charset)))

    def on_file(file: File) -> None:
        _check_fields(len(fields) + len(uploads) + 1)
        file.file_object.seek(0)
        about = {"name": name(file.field_name), "filename": name(file.file_name), "content_type": file.content_type}
        uploads.append({**about, "size": file.size, "data": file.file_object.read()})

    limits = {"MAX_MEMORY_FILE_SIZE": MAX_BODY, "MAX_FIELD_SIZE": MAX_BODY}
    parser = FormParser("multipart/form-data", on_field, on_file, lambda: ended.append(True), boundary, config=limits)
    parser.write(data)
    if not ended:
        raise ValueError("The form is cut short.")
    return gathered(fields), uploads
