"""Making an object from its stored fields and marks, without its validators, converters or `__post_init__`."""

from __future__ import annotations

import copy
import dataclasses
import enum
import sys
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import PurePath
from typing import Any

import msgspec

from perdure.model import objects, scalars
from perdure.model.marks import Fields, Flag, Marks
from perdure.model.registry import registration_of
from perdure.model.type_hints import has_fields
from perdure.model.validation import Misfit, validator

_IMMUTABLE = (str, int, float, bytes, tuple, frozenset)


# Stored bytes only ever choose among classes that this process has already loaded, and of the kinds that are stored.


def _can_be(cls: Any, marks: Marks) -> bool:
    if not isinstance(cls, type):
        return False
    if not marks.flags & Flag.LABEL:
        return has_fields(cls) and not objects.is_root_model(cls)
    return bool(
        registration_of(cls)
        or objects.is_root_model(cls)
        or issubclass(cls, (enum.Enum, msgspec.Struct, *_IMMUTABLE, list, dict, set))
        or _is_made_by_calling(cls)
    )


def _is_made_by_calling(cls: type) -> bool:
    return (
        cls is bytearray
        or cls.__module__ == "collections"
        or issubclass(cls, PurePath)
        or objects.is_spelled_out(cls)
        or objects.is_pydantic_secret(cls)
        or scalars.is_pandas_time(cls)
    )


def _with_subclasses(classes: Iterable[type]) -> Iterator[type]:
    for cls in classes:
        yield cls
        if cls.__module__ not in ("builtins", "collections.abc", "typing"):
            yield from _with_subclasses(reversed(type.__subclasses__(cls)))


def _loaded(path: str) -> Any:
    """Finds a class that is already loaded. It goes through `vars`, since a module's `__getattr__` may import."""
    module, _, name = path.partition(":")
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    return found


def find_class(stored: Fields, named: Collection[type], *, anywhere: bool) -> type | None:
    """The stored class among those that an annotation names and their subclasses, or else `anywhere` that is loaded."""
    marks = stored.marks
    assert marks
    same = [
        cls for cls in (*named, *_with_subclasses(named)) if objects.path_of(cls) == marks.path and _can_be(cls, marks)
    ]
    if same:
        spelled = (cls for cls in same if cls.__name__ == stored.class_name)
        return next(spelled, same[0] if same[0] in named else objects.origin_of(same[0]))
    if anywhere and _can_be(cls := _loaded(marks.path), marks):
        return _as_written(cls, stored.class_name)
    name = stored.class_name.partition("[")[0]  # it may have moved to another module
    moved = (cls for cls in (*named, *_with_subclasses(named)) if objects.origin_of(cls).__name__ == name)
    return next((cls for cls in moved if _can_be(cls, marks)), None)


def _as_written(cls: type, name: str) -> type:
    """`Page[Item]` if this process has made that class, and otherwise `Page`, whose instances are equal to its."""
    origin = objects.origin_of(cls)
    made: list[type] = type.__subclasses__(origin)
    return next((cls for cls in made if cls.__name__ == name and objects.origin_of(cls) is origin), origin)


def renamed_among(stored: Fields, named: Iterable[type]) -> list[type]:
    """The classes that may be the stored one under a new name."""
    assert stored.marks
    return [cls for cls in named if _can_be(cls, stored.marks) and cls.__module__ != "builtins"]


def make_labelled(cls: Any, inner: Any) -> Any:
    try:
        if registration := registration_of(cls):
            return registration.decode(inner)
        if cls is defaultdict:
            return defaultdict(None, inner)
        if issubclass(cls, enum.Enum) or _is_made_by_calling(cls):
            return cls(inner)
        if objects.is_named_tuple(cls) and len(inner) != len(cls._fields):
            return cls(*inner[: len(cls._fields)])
        if issubclass(cls, msgspec.Struct):
            given = inner[cls.__struct_config__.tag_field is not None :]
            return _struct(cls, dict(zip(cls.__struct_encode_fields__, given, strict=False)))
        base: Any = next(base for base in (*_IMMUTABLE, list, dict, set) if issubclass(cls, base))
        if base in _IMMUTABLE:
            return base.__new__(cls, inner)
        made = base.__new__(cls)
        next(known for known in cls.__mro__ if known.__module__ in ("builtins", "collections")).__init__(
            made, *([None] if issubclass(cls, defaultdict) else []), inner
        )
        return made
    except Exception as error:
        raise Misfit(f"{cls.__name__} cannot be made from what was stored: {error}") from None


def make_object(
    cls: Any, values: dict[str, Any], extra: dict[str, Any], attributes: dict[str, Any], marks: Marks
) -> Any:
    """Rebuilds an object. `values` may lack fields that the class has gained, and have some that it has lost."""
    try:
        if objects.is_pydantic(cls):
            return _model(cls, values, extra, attributes, marks)
        made = _struct(cls, values) if issubclass(cls, msgspec.Struct) else _instance(cls, values, marks)
    except Misfit:
        raise
    except Exception as error:
        raise Misfit(f"{cls.__name__} cannot be made from what was stored: {error}") from None
    if attributes and hasattr(made, "__dict__"):
        vars(made).update(attributes)
    return made


# Where only the class can supply something, such as a lock or a new field that `__post_init__` computes, it is
# given copies of the stored values. Whatever it does to them, the stored values are then put in their place.


def _copies(values: dict[str, Any]) -> dict[str, Any]:
    return {name: copy.copy(value) for name, value in values.items()}


def _struct(cls: Any, values: dict[str, Any]) -> Any:
    names = zip(cls.__struct_encode_fields__, cls.__struct_fields__, strict=True)
    given = {name: values[stored] for stored, name in names if stored in values}
    if objects.only_assigns(cls):
        return cls(**given)
    made = cls(**_copies(given))  # a Struct cannot be made without its constructor
    for name, value in given.items():
        msgspec.structs.force_setattr(made, name, value)
    return made


def _instance(cls: Any, values: dict[str, Any], marks: Marks) -> Any:
    keywords = objects.keywords_of(cls) or {}
    given = {name: values[name] for name in keywords if name in values}
    made = object.__new__(cls)
    if len(given) < len(keywords) or marks.flags & Flag.INCOMPLETE:
        try:
            made = cls(**{keyword: value for name, value in _copies(given).items() if (keyword := keywords[name])})
        except Exception:
            given |= {name: _default(cls, name) for name in keywords if name not in given}
    for name, value in given.items():
        object.__setattr__(made, name, value)
    return made


def _default(cls: Any, name: str) -> Any:
    field = cls.__dataclass_fields__[name] if dataclasses.is_dataclass(cls) else getattr(cls.__attrs_attrs__, name)
    factory = getattr(field, "default_factory", None) or getattr(field.default, "factory", None)
    if callable(factory):
        return factory()
    if field.default is dataclasses.MISSING or type(field.default).__module__.startswith(("attr.", "pydantic")):
        raise Misfit(f"Object missing required field `{name}`")
    return field.default


def _model(cls: Any, values: dict[str, Any], extra: dict[str, Any], private: dict[str, Any], marks: Marks) -> Any:
    declared = cls.model_fields
    fields = {name: values[name] for name in declared if name in values}
    made = cls.__new__(cls)
    if len(fields) < len(declared):
        fields = _with_gained_fields(cls, fields, values | extra)
    if marks.flags & Flag.INCOMPLETE and hasattr(cls, "__table__"):
        made = validator(cls)(_copies(fields))
    if allows_extra := cls.model_config.get("extra") == "allow":
        extra = {
            name: value for name, value in values.items() if name not in declared and not hasattr(cls, name)
        } | extra
    were_set = {name for name in values if name in fields and name not in marks.unset}
    vars(made).update(fields)
    object.__setattr__(made, "__pydantic_fields_set__", were_set | extra.keys() if allows_extra else were_set)
    if not objects.is_root_model(cls):
        object.__setattr__(made, "__pydantic_extra__", extra if allows_extra else None)
    if wanted := cls.__private_attributes__.keys():
        private = {name: value for name, value in private.items() if name in wanted}
        if len(private) < len(wanted):
            private = (cls.model_construct(**_copies(fields)).__pydantic_private__ or {}) | private
    if wanted or not objects.is_root_model(cls):
        object.__setattr__(made, "__pydantic_private__", private if wanted else None)
    return made


def _with_gained_fields(cls: Any, fields: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    """A new field takes its default. If an old one went, validators may be what turns one into the other."""
    gained = {name: field for name, field in cls.model_fields.items() if name not in fields}
    if any(field.is_required() for field in gained.values()):
        return vars(validator(cls)(_copies(values))) | fields
    if len(values) > len(fields):
        with suppress(Misfit):
            return vars(validator(cls)(_copies(values))) | fields
    whole: dict[str, Any] = {}
    for name, field in cls.model_fields.items():
        whole[name] = (
            field.get_default(call_default_factory=True, validated_data=whole) if name in gained else fields[name]
        )
    return whole
