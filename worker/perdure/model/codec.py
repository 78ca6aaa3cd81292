"""The one codec for values. A stored value is a format byte and a body; docs/log-format.md has the layout."""

from __future__ import annotations

from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any
from uuid import UUID

import msgspec

from perdure.model import secrets
from perdure.model.encoder import JSON, MSGPACK, POINTER, Encoder, Tag, encode_plain
from perdure.model.errors import Damaged
from perdure.model.marking import Detail, MarkingEncoder
from perdure.model.marks import LEAVES, Fields, read_object
from perdure.model.tables import MARK, Table, TableFile

__all__ = [
    "JSON",
    "LEAVES",
    "MSGPACK",
    "POINTER",
    "Encoder",
    "Fields",
    "decode",
    "encode",
    "encode_for_others",
    "encode_for_readers",
    "encode_plain",
    "is_table",
]

_MALFORMED = (msgspec.DecodeError, ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)


def _moment(cls: type[datetime | time], text: str, zone: str | None, fold: int) -> datetime | time:
    moment = cls.fromisoformat(text).replace(fold=fold)
    if zone is None:
        return moment
    from zoneinfo import ZoneInfo

    return moment.replace(tzinfo=ZoneInfo(zone))


def _table(marked: str, size: int, sha256: bytes, rows: int, columns: list[Any]) -> Table:
    return Table(TableFile(UUID(marked.removeprefix(MARK)).hex, size, sha256), rows, columns)


def _decoder(spell: Callable[[str, str], str]) -> Callable[[Any], Any]:
    def join(parts: list[Any]) -> str:
        return "".join(part if isinstance(part, str) else spell(*part) for part in parts)

    builders: dict[int, Callable[[Any], Any]] = {
        Tag.TUPLE: tuple,
        Tag.SET: set,
        Tag.FROZENSET: frozenset,
        Tag.MAP: dict,
        Tag.OBJECT: read_object,
        Tag.BIG_INTEGER: lambda text: int(text, 16),
        Tag.DECIMAL: Decimal,
        Tag.UUID: lambda data: UUID(bytes=data),
        Tag.DATETIME: lambda parts: _moment(datetime, *parts),
        Tag.DATE: date.fromisoformat,
        Tag.TIME: lambda parts: _moment(time, *parts),
        Tag.TIMEDELTA: lambda parts: timedelta(*parts),
        Tag.PATH: Path,
        Tag.SURROGATE_TEXT: lambda data: data.decode(errors="surrogatepass"),
        Tag.SECRET: secrets.Secret,
        Tag.TEXT_WITH_SECRETS: join,
        Tag.BYTES_WITH_SECRETS: lambda parts: join(parts).encode(errors="surrogateescape"),
        Tag.TABLE: lambda parts: _table(*parts),
    }
    unpack: Callable[[Any], Any] = msgspec.msgpack.Decoder(
        ext_hook=lambda tag, body: builders[tag](unpack(body))
    ).decode
    return unpack


_unpack_revealed = _decoder(secrets.spell)
_unpack_censored = _decoder(lambda name, _: secrets.placeholder(name))


def encode(value: Any, what: str = "The value") -> bytes:
    return encode_plain(value) or MarkingEncoder().encode(value, what)


def encode_for_others(value: Any, what: str) -> bytes:
    """Encodes a value whose reader's annotation is not known here, such as a signal, so every object gets marks."""
    return encode_plain(value) or MarkingEncoder(Detail.ALL_OBJECTS).encode(value, what)


def encode_for_readers(value: Any) -> bytes:
    """Encodes a value that is only shown and never rebuilt, so private attributes stay out of it."""
    return encode_plain(value) or Encoder().encode(value)


def is_table(data: bytes) -> bool:
    """Whether the value is a Table, without decoding what may be a large one."""
    # An extension's header is 0xC7, 0xC8 or 0xC9, then a length of 1, 2 or 4 bytes, then its code.
    place = {MSGPACK + b"\xc7": 3, MSGPACK + b"\xc8": 4, MSGPACK + b"\xc9": 6}.get(data[:2])
    return place is not None and data[place] == Tag.TABLE


def decode(data: bytes, *, reveal: bool = False) -> Any:
    """The value, with objects as their fields. Only code that executes a flow reveals secrets."""
    form, body = data[:1], memoryview(data)[1:]
    try:
        if form == MSGPACK:
            return _unpack_revealed(body) if reveal else _unpack_censored(body)
        if form == JSON:
            return msgspec.json.decode(body)
    except _MALFORMED as error:
        raise Damaged(f"A stored value cannot be decoded: {error}.") from None
    raise Damaged(f"A stored value has the format {form!r}, which this release does not know.")
