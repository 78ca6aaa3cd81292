"""Making plain data into the type of an annotation. Constructors and validators run, as they should for input."""

from __future__ import annotations

import enum
import functools
import types
from collections import abc, defaultdict
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from pathlib import PurePath
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import msgspec

from perdure.model.errors import InvalidInput, PerdureError
from perdure.model.marks import Fields
from perdure.model.objects import is_pydantic, is_pydantic_secret, is_spelled_out, keywords_of, unwrapped
from perdure.model.scalars import is_numpy_scalar, is_pandas_time
from perdure.model.type_hints import field_annotations, hints, value_of_alias

Converter = Callable[[Any], Any]

_SEQUENCES: dict[Any, Any] = {list: list, abc.Sequence: list, set: set, frozenset: frozenset}
_AT = " - at `$"  # how msgspec says where


class Misfit(InvalidInput):
    """A value that its annotation does not allow."""


def validator(annotation: Any) -> Converter:
    """A function that converts to `annotation` or raises Misfit. Raises TypeError if there can be none."""
    if annotation is Any or annotation is object:
        return unchanged
    try:
        msgspec.msgpack.Decoder(annotation)
    except TypeError as refusal:
        return _composite(annotation, refusal)

    def convert(value: Any) -> Any:
        if type(value) is annotation:
            return value
        try:
            return msgspec.convert(value, annotation, str_keys=True, dec_hook=_custom)
        except msgspec.ValidationError as error:
            raise Misfit(str(error)) from None

    return convert


def boxed(annotation: Any, plain: Converter) -> Converter:
    """A faster `plain` for many values: msgspec analyses an annotation anew for each, unless it is a Struct's field."""
    if plain is unchanged:
        return plain
    box: Any = msgspec.defstruct("Box", [("value", annotation)], array_like=True)
    try:
        msgspec.msgpack.Decoder(box)
    except TypeError:
        return plain

    def convert(value: Any) -> Any:
        if type(value) is annotation:
            return value
        try:
            return msgspec.convert((value,), box, str_keys=True, dec_hook=_custom).value
        except msgspec.ValidationError:
            return plain(value)  # fails again, with a message that does not name the wrapping Struct

    return convert


def unchanged(value: Any) -> Any:
    return value


# Classes that msgspec does not know


def _custom(annotation: Any, value: Any) -> Any:
    cls, members = get_origin(annotation) or annotation, get_args(annotation)
    if is_pydantic(cls):
        return _pydantic(cls, value)
    if cls.__module__ in ("collections", "collections.abc") and isinstance(value, dict | list):
        plain = type(value) if isinstance(value, list) else dict
        if len(members) == (2 if plain is dict else 1):
            value = validator(types.GenericAlias(plain, members))(value)
        if cls.__module__ == "collections":
            return defaultdict(None, value) if cls is defaultdict else cls(value)
    if _is_made_from(cls, value):
        return cls(value)
    if isinstance(value, cls):
        return value
    if is_numpy_scalar(cls) and (made := _numpy(cls, value)) is not None:
        return made
    raise TypeError(f"Expected `{cls.__name__}`, got `{type(value).__name__}`")


def _is_made_from(cls: type, value: Any) -> bool:
    if issubclass(cls, PurePath) or is_spelled_out(cls):
        return isinstance(value, str | PurePath)
    if is_pydantic_secret(cls):
        return isinstance(value, str | bytes)
    if is_pandas_time(cls):
        return isinstance(value, datetime | timedelta | str)
    return type(value) in (str, int, float, bytes) and issubclass(cls, type(value))


def _numpy(cls: type, value: Any) -> Any:
    """None if the scalar cannot hold exactly this value."""
    try:
        made = cls(value)
    except OverflowError:
        return None
    return made if made.item() == value or value != value else None


def _pydantic(cls: Any, value: Any) -> Any:
    if isinstance(value, cls):
        return value
    try:
        return cls.model_validate(value, strict=False, by_name=True)
    except ValueError as error:
        problems: list[dict[str, Any]] = error.errors() if hasattr(error, "errors") else []
        described = "; ".join(f"{'.'.join(map(str, p['loc'])) or cls.__name__}: {p['msg']}" for p in problems)
        raise ValueError(described or str(error)) from None
    except (LookupError, AttributeError, ArithmeticError) as error:  # a validator met data that it did not expect
        if isinstance(error, PerdureError):
            raise
        raise ValueError(f"{cls.__name__}: a validator raised {error!r}") from None


# Annotations that msgspec refuses, such as a union of two dataclasses, are taken apart until it accepts the parts


def _composite(annotation: Any, refusal: TypeError) -> Converter:
    origin, members = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return validator(members[0])
    if origin in (Union, types.UnionType):
        return union(members, validator)
    if origin is Literal:
        return _one_of(members)
    if origin in _SEQUENCES or (origin is tuple and members[-1] is ...):
        item, build, items = validator(members[0]), _SEQUENCES.get(origin, tuple), validator(list)
        return lambda value: build(within(f"[{i}]", item, v) for i, v in enumerate(items(value)))
    if origin is tuple:
        parts, shape = [validator(m) for m in members], validator(types.GenericAlias(tuple, (Any,) * len(members)))
        return lambda value: tuple(within(f"[{i}]", parts[i], v) for i, v in enumerate(shape(value)))
    if origin in (dict, abc.Mapping):
        key, item, pairs = validator(members[0]), validator(members[1]), validator(dict)
        return lambda value: {key(k): within("[...]", item, v) for k, v in pairs(value).items()}
    if isinstance(annotation, enum.EnumType):
        return _one_of(tuple(annotation))
    if (keywords := keywords_of(origin or annotation)) is not None:
        return _instance(annotation, keywords)
    if type(origin or annotation).__name__ == "TypeAliasType":
        aliased = functools.cache(lambda: validator(value_of_alias(annotation)))  # late, since it may name itself
        return lambda value: aliased()(value)
    raise TypeError(f"{refusal}. A dataclass, an attrs class or a Pydantic model can hold any union")


def within(place: str, convert: Converter, value: Any) -> Any:
    try:
        return convert(value)
    except Misfit as error:
        problem, _, path = str(error).partition(_AT)
        raise Misfit(f"{problem}{_AT}{place}{path or '`'}") from None


def union(members: Iterable[Any], converter: Callable[[Any], Converter]) -> Converter:
    options = [(getattr(get_origin(member) or member, "__name__", ""), converter(member)) for member in members]

    def convert(value: Any) -> Any:
        name = value.class_name if isinstance(value, Fields) else type(value).__name__
        problems = []
        for _, option in sorted(options, key=lambda candidate: candidate[0] != name):
            try:
                return option(value)
            except Misfit as error:
                problems.append(str(error).replace(_AT, " at `"))
        raise Misfit("; ".join(dict.fromkeys(problems)))

    return convert


def _one_of(choices: tuple[Any, ...]) -> Converter:
    def convert(value: Any) -> Any:
        for choice in choices:
            if unwrapped(choice) == value:
                return choice
        raise Misfit(f"Invalid enum value {value!r}")

    return convert


def _instance(annotation: Any, keywords: dict[str, str | None]) -> Converter:
    cls = get_origin(annotation) or annotation
    annotations, pairs = hints(cls) | field_annotations(annotation), validator(dict)

    @functools.cache
    def field(name: str) -> Converter:
        """Makes a field's converter on first use, since a class may have a field of its own type."""
        return validator(annotations.get(name, Any))

    def convert(value: Any) -> Any:
        given = {name: within(f".{name}", field(name), v) for name, v in pairs(value).items() if name in keywords}
        try:
            made = cls(**{keyword: v for name, v in given.items() if (keyword := keywords[name])})
        except (TypeError, ValueError) as error:
            raise Misfit(str(error)) from None
        for name, item in given.items():
            if keywords[name] is None:
                object.__setattr__(made, name, item)
        return made

    return convert
