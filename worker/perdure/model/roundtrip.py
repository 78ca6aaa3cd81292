"""Storing a value under an annotation, with proof that it comes back as it went in."""

from __future__ import annotations

import enum
import inspect
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from datetime import date, time, timedelta
from decimal import Decimal
from pathlib import PurePath
from typing import Any
from uuid import UUID

from perdure.model import codec, objects, scalars, secrets
from perdure.model.encoder import advice_for, named
from perdure.model.errors import Damaged, PerdureError, Unencodable
from perdure.model.limits import check_size
from perdure.model.marking import Detail, MarkingEncoder
from perdure.model.marks import LEAVES, Fields, Labelled
from perdure.model.registry import registration_of
from perdure.model.tables import Table
from perdure.model.type_hints import classes_in, has_fields
from perdure.model.typed import Converter, Misfit

_SEQUENCES = (list, tuple, deque, range)
_STORABLE: tuple[type, ...] = (
    *LEAVES, bytearray, memoryview, Mapping, *_SEQUENCES, set, frozenset, date, time, timedelta, Decimal, UUID,
    PurePath, enum.Enum, secrets.Secret, Table,
)  # fmt: skip


class RoundTrip:
    """For the values of one annotation, such as a step's results.

    The rule: an object comes back equal and in its own class. Plain data takes the annotation's type, so a dict
    may become a model. Where the annotation is `Any` or a plain container, an object comes back as plain data.
    """

    def __init__(self, annotation: Any, convert: Converter, what: str, limit: int, *, least: Detail = Detail.USUAL):
        self._convert = convert
        self._what = what
        self._limit = limit
        self._details = [detail for detail in Detail if detail >= least]
        classes = classes_in(annotation, through_fields=True)
        self._named = tuple(cls for cls in classes if _is_users(cls) and not _is_structural(cls))

    def store(self, value: Any) -> tuple[bytes, Any, type | None]:
        """Its bytes, what they decode to, and a class in it that only an annotation brings back.

        Raises Misfit if the annotation does not allow it, and another InvalidInput if it cannot be stored.
        """
        try:
            if not self._named and (data := codec.encode_plain(value)) and len(data) <= self._limit:
                return data, self._convert(codec.decode(data, reveal=True)), None
            data, result, lost, made = self._encode(value)
            if made:
                # Validation made an object, perhaps with a random default. That is what every replay must get.
                try:
                    data, result, _, _ = self._encode(result)
                except Unencodable:  # then the plain data stays, unless that would keep a secret in the clear
                    if any(map(objects.is_pydantic_secret, self._named)):
                        raise
        except PerdureError:
            raise
        except Exception as error:  # raised by the user's classes
            raise Unencodable(f"{self._what} cannot be stored: {secrets.censor(repr(error))}.") from error
        return data, result, lost

    def _encode(self, value: Any) -> tuple[bytes, Any, type | None, bool]:
        problems: list[Exception] = []
        tried = None
        for detail in self._details:
            encoder = MarkingEncoder(detail, checked=True)
            data = check_size(codec.encode_plain(value) or encoder.encode(value, self._what), self._limit, self._what)
            if data == tried:
                continue
            tried, comparison = data, _Comparison(self._named)
            try:
                result = self._decode(data)
                if self._named or not encoder.exact:
                    comparison.compare(value, result, inside=False)
            except Misfit as misfit:
                problems.append(misfit)
            except _Changed as change:
                place = f" at ${secrets.censor(change.path)}" if change.path else ""
                problems.append(Unencodable(f"{self._what} would not come back as it is{place}: {change}"))
            else:
                return data, result, encoder.needs_annotation, comparison.made
        raise next((problem for problem in problems if not isinstance(problem, Misfit)), problems[0])

    def _decode(self, data: bytes) -> Any:
        try:
            decoded = codec.decode(data, reveal=True)
        except Damaged as error:
            raise Unencodable(f"{self._what} cannot be read back once it is stored. {error}") from None
        return self._convert(decoded)


def _is_users(cls: type) -> bool:
    """Whether it is other than the types that the codec has by itself."""
    return cls.__module__ not in ("builtins", "collections.abc", "typing", "datetime", "decimal", "uuid")


def _is_structural(cls: type) -> bool:
    """A TypedDict or a Protocol, of which `isinstance` cannot be asked."""
    return hasattr(cls, "__required_keys__") or getattr(cls, "_is_protocol", False)


def _is_object(cls: type) -> bool:
    """Whether its instances are more than the plain data that they are stored as."""
    return bool(
        has_fields(cls)
        or registration_of(cls)
        or issubclass(cls, enum.Enum)
        or objects.is_named_tuple(cls)
        or objects.is_spelled_out(cls)
        or objects.is_pydantic_secret(cls)
    )


class _Changed(Exception):
    path = ""


class _Comparison:
    def __init__(self, named: tuple[type, ...]) -> None:
        self._named = named
        self._kinds: dict[type, bool] = {}
        self.made = False  # whether plain data became an object with fields

    def compare(self, before: Any, after: Any, *, inside: bool) -> None:
        """Raises _Changed if `after` is not what `before` was. `inside` an object, nothing may become plain data."""
        kind = type(before)
        if kind in LEAVES and type(after) is kind:
            # A connection's token is never stored, and NaN is equal to nothing.
            if before != after and before == before and not _holds_token(before):
                raise _Changed("validating it again changes it.")
        elif self._is_object(kind):
            self._object(before, after, inside)
        elif self._is_object(type(after)):
            self._became_object(before, after)
        elif isinstance(before, Mapping) and isinstance(after, Mapping):
            self._keys(before, after, inside)
        elif isinstance(before, _SEQUENCES) and isinstance(after, _SEQUENCES):
            self._each(((f"[{i}]", *pair) for i, pair in enumerate(zip(before, after, strict=False))), inside)
        elif isinstance(before, set | frozenset) and isinstance(after, set | frozenset):
            self._members(before, after, inside)

    def _is_object(self, cls: type) -> bool:
        if (known := self._kinds.get(cls)) is None:
            known = self._kinds[cls] = _is_object(cls)
        return known

    def _became_object(self, before: Any, after: Any) -> None:
        if (
            has_fields(type(after))
            and not (type(before) is Fields and before.marks)
            and not isinstance(before, Labelled)
        ):
            self.made = True

    def _each(self, parts: Iterable[tuple[str, Any, Any]], inside: bool) -> None:
        for place, before, after in parts:
            try:
                self.compare(before, after, inside=inside)
            except _Changed as change:
                change.path = place + change.path
                raise

    def _keys(self, before: Mapping[Any, Any], after: Mapping[Any, Any], inside: bool) -> None:
        if len(before) == len(after) and not all(type(key) is str for key in before):
            self._each((("[...]", *keys) for keys in zip(before, after, strict=True)), inside)
            self._each((("[...]", *items) for items in zip(before.values(), after.values(), strict=True)), inside)
        else:
            self._each(((f".{key}", item, after[key]) for key, item in before.items() if key in after), inside)

    def _members(self, before: Any, after: Any, inside: bool) -> None:
        """A set has no order to pair its members by, so it is enough that each class is found again."""
        others = [member for member in after if member not in before]
        classes = set(map(type, others))
        for member in before:
            if member not in after and type(member) not in classes:
                self.compare(member, others[0] if others else None, inside=inside)

    def _object(self, before: Any, after: Any, inside: bool) -> None:
        cls = type(before)
        if objects.origin_of(type(after)) is not objects.origin_of(cls):
            if self._is_object(type(after)) or not self._may_be_plain(before, inside):
                became = "a dict" if type(after) is Fields else named(type(after))
                raise _Changed(f"{named(cls)} would become {became}. Name {cls.__name__} in the annotation.")
        elif registration := registration_of(cls):
            if not _same(before, after, registration.encode):
                raise _Changed(f"the registered decode of {cls.__name__} does not undo its encode.")
        elif objects.is_named_tuple(cls):
            self._each(zip((f".{name}" for name in cls._fields), before, after, strict=True), inside)
        elif has_fields(cls):
            self._each(_field_pairs(before, after), True)
            if objects.is_pydantic(cls):
                self._private(before, after)

    def _may_be_plain(self, value: Any, inside: bool) -> bool:
        cls = type(value)
        if isinstance(value, self._named) or registration_of(cls) or objects.is_pydantic_secret(cls):
            return False
        return not inside or isinstance(value, str | int)  # a StrEnum's member is equal to its text

    def _private(self, before: Any, after: Any) -> None:
        """Compares private attributes.

        One that could not be stored was made again by its class, and a new lock is as good as the old one.
        """
        kept = objects.attributes_of(after)
        for name, item in objects.attributes_of(before).items():
            again = kept.get(name, objects.NO_DEFAULT)
            try:
                codec.encode(item)
            except Exception:
                if type(again) is type(item) and (
                    objects.compares_by_identity(item) or callable(item) or _equal(item, again)
                ):
                    continue
                raise _Changed(
                    f"its private attribute {name} holds {named(type(item))}, which cannot be stored. "
                    f"{advice_for(type(item))}"
                ) from None
            self._each([(f".{name}", item, again)], True)


def _field_pairs(before: Any, after: Any) -> Iterator[tuple[str, Any, Any]]:
    kept = objects.values_of(after)
    for name, item in objects.values_of(before).items():
        again = kept.get(name, item)
        if item is not again and not (type(item) in LEAVES and type(again) is type(item) and item == again):
            yield f".{name}", item, again


def _holds_token(value: Any) -> bool:
    return isinstance(value, str | bytes) and secrets.current().known.occurs_in(value)


def _equal(before: Any, after: Any) -> bool | None:
    """None if `==` gives no verdict, as between arrays."""
    try:
        verdict = before == after
    except Exception:
        return None
    return verdict if type(verdict) is bool else None


def _same(before: Any, after: Any, encode: Any) -> bool:
    """By `==` where that can tell, and otherwise by what the two encode as."""
    verdict, encoded = None if objects.compares_by_identity(before) else _equal(before, after), encode(before)
    if verdict is None or (not verdict and "nan" in repr(encoded).lower()):
        return codec.encode(encoded) == codec.encode(encode(after))
    return verdict


def never_storable(annotation: Any) -> type | None:
    """A class in the annotation of which no instance can be stored."""
    return next((cls for cls in classes_in(annotation, through_fields=True) if not _may_be_stored(cls)), None)


def _may_be_stored(cls: type) -> bool:
    if cls is object or cls.__module__ in ("collections.abc", "typing", "numbers") or _is_structural(cls):
        return cls.__name__ not in ("Callable", "Iterator", "Generator", "AsyncIterator", "AsyncGenerator", "IO")
    if objects.is_pydantic_secret(cls) and not registration_of(cls):
        return False
    if issubclass(cls, _STORABLE) or _is_object(cls) or scalars.is_numpy_scalar(cls) or inspect.isabstract(cls):
        return True
    # Some classes only tell Pydantic how to check a value of another, as EmailStr does.
    if hasattr(cls, "__get_pydantic_core_schema__") or cls.__name__ in ("UnsetType", "NaTType", "NAType"):
        return True
    return cls.__module__ != "builtins" and any(map(_may_be_stored, type.__subclasses__(cls)))
