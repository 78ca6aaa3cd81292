"""Lowering a value: turning it into MessagePack's own types and extensions."""

from __future__ import annotations

import enum
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path, PurePath
from typing import Any
from uuid import UUID

import msgspec
from msgspec.msgpack import Ext

from perdure.model import objects, scalars, secrets
from perdure.model.errors import TooLarge, Unencodable
from perdure.model.limits import MAX_DEPTH
from perdure.model.marks import LEAVES, Fields, Labelled
from perdure.model.objects import Field
from perdure.model.registry import Registration, registration_of
from perdure.model.tables import MARK, Table, file_of

MSGPACK, JSON, POINTER = b"\x01", b"\x02", b"\x03"

pack = msgspec.msgpack.Encoder().encode
_INTEGERS = range(-(2**63), 2**64)
_STORABLE = (
    "Use JSON's types, bytes, datetime, Decimal, UUID, enums, tuples, sets, dataclasses, Structs, attrs classes or "
    "Pydantic models, or teach Perdure the class with perdure.register."
)
_SECRET = (
    "It would be kept in the clear. Use a perdure.Secret in its place, which is stored as a name, "
    'or fill it from one: SecretStr(perdure.secret("NAME").reveal()).'
)


class Tag(enum.IntEnum):
    """MessagePack extension codes. They are stored, so they never change."""

    TUPLE = 1
    SET = 2
    FROZENSET = 3
    MAP = 4
    OBJECT = 5
    BIG_INTEGER = 6
    DECIMAL = 7
    UUID = 8
    DATETIME = 9
    DATE = 10
    TIME = 11
    TIMEDELTA = 12
    PATH = 13
    SURROGATE_TEXT = 14
    SECRET = 15
    TEXT_WITH_SECRETS = 16
    BYTES_WITH_SECRETS = 17
    TABLE = 18


class Unsupported(Exception):
    def __init__(self, value: object, advice: str = "") -> None:
        self.named = named(type(value))
        self.path = ""
        self.advice = advice or advice_for(type(value))


def named(cls: type) -> str:
    return f"{'an' if cls.__name__[0].lower() in 'aeio' else 'a'} {cls.__name__}"


def advice_for(cls: type) -> str:
    """What to do about a class that cannot be stored."""
    if objects.is_pydantic_secret(cls):
        return _SECRET
    if issubclass(cls, Awaitable):
        return "Is an await missing?"
    if cls.__name__ in ("ndarray", "Series", "DataFrame"):
        return (
            "Turn it into lists and dicts or a table of perdure.data, or teach Perdure the class with perdure.register."
        )
    if cls.__name__ in ("datetime64", "timedelta64"):
        return "Python's dates and durations hold whole microseconds, so round it to those."
    return _STORABLE


def ext(tag: Tag, body: Any) -> Ext:
    return Ext(tag.value, pack(body))


def _is_plain(value: Any, depth: int = 0) -> bool:
    """Whether it is made of exactly JSON's types and bytes."""
    kind = type(value)
    if kind is dict:
        for key in value:
            if type(key) is not str:
                return False
        value = value.values()
    elif kind is not list:
        return kind in LEAVES
    if depth >= MAX_DEPTH:
        return False
    # A long container is checked faster without a Python loop, and a short one with it.
    if len(value) > 8 and LEAVES.issuperset(map(type, value)):
        return True
    for item in value:  # noqa: SIM110
        if type(item) not in LEAVES and not _is_plain(item, depth + 1):
            return False
    return True


def encode_plain(value: Any) -> bytes | None:
    """A fast path that gives the same bytes as an Encoder, for the most common values. None for all others."""
    if not _is_plain(value):
        return None
    try:
        data = pack(value)
    except (OverflowError, UnicodeEncodeError):
        return None
    known = secrets.current().known
    return None if known.active and known.occurs_in(data) else MSGPACK + data


class Encoder:
    """Encodes one value, and remembers what it met on the way. It writes no marks: see MarkingEncoder."""

    def __init__(self, finder: secrets.Finder | None = None) -> None:
        self._finder = finder or secrets.current().known
        self.secrets_found: set[str] = set()
        # The first class met that only an annotation can bring back.
        self.needs_annotation: type | None = None
        # False once something was met that decodes as another type, such as a defaultdict.
        self.exact = True

    def encode(self, value: Any, what: str = "The value") -> bytes:
        try:
            return MSGPACK + pack(self.lower(value, 0))
        except Unsupported as error:
            found = f"holds {error.named} at ${error.path}" if error.path else f"is {error.named}"
            raise Unencodable(f"{what} {found}, which cannot be stored. {error.advice}") from None
        except RecursionError:
            raise TooLarge(f"{what} is nested more than {MAX_DEPTH} deep, or holds itself.") from None

    def lower(self, value: Any, depth: int) -> Any:
        """`value` in MessagePack's own types."""
        kind = type(value)
        if kind is str:
            return value if value.isascii() and not self._finder.active else self._text(value)
        if kind is int:
            return value if value in _INTEGERS else ext(Tag.BIG_INTEGER, hex(value))
        if value is None or kind is bool or kind is float:
            return value
        if kind is bytes:
            return self._secretive(value) if self._finder.occurs_in(value) else value
        if depth >= MAX_DEPTH:
            raise RecursionError
        if kind is dict:
            return self.mapping(value.items(), depth + 1)
        if kind is list:
            return self._sequence(value, depth + 1)
        return self._other(value, depth + 1)

    def mapping(self, items: Iterable[tuple[Any, Any]], depth: int) -> Any:
        pairs, plain = [], True
        for key, item in items:
            try:
                pairs.append((lowered := self.lower(key, depth), self.lower(item, depth)))
            except Unsupported as error:
                error.path = secrets.censor(f".{key}") + error.path
                raise
            plain = plain and type(lowered) is str
        return dict(pairs) if plain else ext(Tag.MAP, pairs)

    def instance(self, value: Any, fields: Iterable[Field], depth: int) -> Any:
        name = value.class_name if type(value) is Fields else type(value).__name__
        return ext(Tag.OBJECT, (name, self.mapping(((key, item) for key, item, _ in fields), depth)))

    def stand_in(self, value: Any, inner: Any, depth: int, *, equal: bool = False) -> Any:
        """Lowers `inner` in place of `value`. `equal` says that the two are equal, and differ only in class."""
        return self.lower(inner, depth)

    def registered(self, value: Any, registration: Registration, depth: int) -> Any:
        self.needs_annotation = self.needs_annotation or type(value)
        try:
            inner = registration.encode(value)
        except Exception as error:
            raise Unsupported(value, f"Its registered encode raised {secrets.censor(repr(error))}.") from error
        return self.stand_in(value, inner, depth)

    def missing(self, value: Any) -> Any:
        """pandas' NaT and NA."""
        return None

    def reference(self, found: secrets.Reference) -> Any:
        return found

    def _sequence(self, items: Iterable[Any], depth: int) -> list[Any]:
        lowered: list[Any] = []
        try:
            for item in items:
                lowered.append(self.lower(item, depth))
        except Unsupported as error:
            error.path = f"[{len(lowered)}]{error.path}"
            raise
        return lowered

    def _text(self, text: str) -> Any:
        return self._secretive(text) if self._finder.occurs_in(text) else _plain_text(text)

    def _secretive(self, value: str | bytes) -> Any:
        text = value if isinstance(value, str) else value.decode(errors="surrogateescape")
        parts = self._finder.split(text, for_storing=True)
        if len(parts) == 1:
            return _plain_text(text) if text is value else value
        self.secrets_found.update(part[0] for part in parts if not isinstance(part, str))
        tag = Tag.TEXT_WITH_SECRETS if text is value else Tag.BYTES_WITH_SECRETS
        return ext(tag, [_plain_text(part) if isinstance(part, str) else self.reference(part) for part in parts])

    def _other(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if kind is tuple:
            return ext(Tag.TUPLE, self._sequence(value, depth))
        if kind is set or kind is frozenset:
            members = sorted(self._sequence(value, depth), key=pack)
            return ext(Tag.SET if kind is set else Tag.FROZENSET, members)
        if kind in _SCALARS:
            return _SCALARS[kind](value)
        if kind is Fields:
            self.exact = self.exact and value.marks is None
            return self.instance(value, ((k, v, None) for k, v in value.items()), depth)
        self.exact = False
        if registration := registration_of(kind):
            return self.registered(value, registration, depth)
        return self.unregistered(value, depth)

    def unregistered(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if isinstance(value, PurePath):
            lowered = ext(Tag.PATH, self._text(str(value)))
            return lowered if kind is type(Path()) else self.variant(value, lowered)
        if isinstance(value, Labelled):
            return self.lower(objects.unwrapped(value), depth - 1)
        if (inner := objects.unwrapped(value)) is not value:
            self.needs_annotation = self.needs_annotation or kind
            return self.stand_in(value, inner, depth)
        if (fields := objects.fields_of(value)) is not None:
            self.needs_annotation = self.needs_annotation or kind
            if isinstance(value, msgspec.Struct) and value.__struct_config__.array_like:
                return self.stand_in(value, tuple(item for _, item, _ in fields), depth - 1)
            return self.instance(value, fields, depth)
        if objects.is_named_tuple(kind):
            self.needs_annotation = self.needs_annotation or kind
            return self.stand_in(value, tuple(value), depth - 1)
        return self._subclass(value, depth)

    def _subclass(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if scalars.is_missing(value):
            return self.missing(value)
        for base, lower in _SCALARS.items():
            if isinstance(value, base):
                return self.variant(value, lower(value)) if scalars.is_pandas_time(kind) else lower(value)
        for bases, convert in _BASES:
            if isinstance(value, bases):
                return self.stand_in(value, convert(value), depth - 1, equal=not isinstance(value, deque))
        if objects.is_spelled_out(kind):
            self.needs_annotation = self.needs_annotation or kind
            return self.stand_in(value, str(value), depth)
        if scalars.is_numpy_scalar(kind) and type(inner := scalars.in_python(value)) is not kind:
            return self.lower(inner, depth)
        if objects.is_pydantic_secret(kind) and self._is_reference(inner := value.get_secret_value()):
            self.needs_annotation = self.needs_annotation or kind
            return self.stand_in(value, inner, depth)
        raise Unsupported(value)

    def variant(self, value: Any, lowered: Ext) -> Any:
        """Hook for a pure path, or pandas' Timestamp or Timedelta. `lowered` is its form as the usual class."""
        return lowered

    def _is_reference(self, secret: Any) -> bool:
        """Whether storing it would leave nothing but the name of one of Perdure's secrets."""
        if isinstance(secret, bytes):
            secret = secret.decode(errors="surrogateescape")
        if not isinstance(secret, str):
            return False
        parts = self._finder.split(secret, for_storing=True) if self._finder.active else [secret]
        return not any(part for part in parts if isinstance(part, str))


def _plain_text(text: str) -> Any:
    try:
        text.encode()
    except UnicodeEncodeError:
        return ext(Tag.SURROGATE_TEXT, text.encode(errors="surrogatepass"))
    return text


def _clock_reading(value: datetime | time) -> tuple[str, str | None, int]:
    return value.isoformat(), getattr(value.tzinfo, "key", None), value.fold


def _table_parts(table: Table) -> tuple[Any, ...]:
    file = file_of(table)
    return MARK + file.id, file.size, file.sha256, table.rows, list(table.columns.items())


_SCALARS: dict[type, Callable[[Any], Ext]] = {
    datetime: lambda v: ext(Tag.DATETIME, _clock_reading(v)),
    date: lambda v: ext(Tag.DATE, v.isoformat()),
    time: lambda v: ext(Tag.TIME, _clock_reading(v)),
    timedelta: lambda v: ext(Tag.TIMEDELTA, (v.days, v.seconds, v.microseconds)),
    Decimal: lambda v: ext(Tag.DECIMAL, str(v)),
    UUID: lambda v: ext(Tag.UUID, v.bytes),
    secrets.Secret: lambda v: ext(Tag.SECRET, v.name),
    Table: lambda v: ext(Tag.TABLE, _table_parts(v)),
}

_BASES: list[tuple[Any, Callable[[Any], Any]]] = [
    (str, str.__str__),
    (int, int),
    (float, float),
    ((bytes, bytearray, memoryview), bytes),
    (Mapping, dict),
    ((list, deque, range), list),
    (tuple, tuple),
    (set, set),
    (frozenset, frozenset),
]
