"""Reading annotations: the members of a union, the classes that one names, and the annotations of a class's fields."""

from __future__ import annotations

import types
import typing
import zlib
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

import msgspec

from perdure.model.objects import is_named_tuple, keywords_of, per_class, pydantic_fields
from perdure.model.registry import registration_of

SHAPE_SIZE = 3


def hints(function: Callable[..., Any], local_names: dict[str, Any] | None = None) -> dict[str, Any]:
    return typing.get_type_hints(function, localns=local_names, include_extras=True)


def _meaning(annotation: Any) -> tuple[Any, ...] | None:
    """What a union, an alias or a wrapper stands for. None for any other annotation."""
    origin = get_origin(annotation)
    if origin in (Union, types.UnionType):
        return get_args(annotation)
    if origin in (Annotated, typing.Final, typing.Required, typing.NotRequired):
        return get_args(annotation)[:1]
    if isinstance(annotation, TypeVar):
        return annotation.__constraints__ or (annotation.__bound__ or Any,)
    if isinstance(annotation, typing.NewType):
        return (annotation.__supertype__,)
    return (value_of_alias(annotation),) if type(origin or annotation).__name__ == "TypeAliasType" else None


def value_of_alias(annotation: Any) -> Any:
    """What a `type` statement's name stands for, with its arguments filled in."""
    alias = get_origin(annotation) or annotation
    return _filled(alias.__value__, dict(zip(alias.__type_params__, get_args(annotation), strict=False)))


def members_of(annotation: Any) -> list[Any]:
    """The choices that it allows, without aliases and wrappers."""
    meaning = _meaning(annotation)
    return [annotation] if meaning is None else [member for part in meaning for member in members_of(part)]


def class_of(member: Any) -> type | None:
    cls = get_origin(member) or member
    return cls if isinstance(cls, type) and cls is not Any else None


def classes_in(annotation: Any, *, through_fields: bool = False) -> Iterator[type]:
    waiting, seen = [annotation], []  # not a set, since an annotation need not be hashable
    while waiting:
        if (part := waiting.pop()) in seen:
            continue
        seen.append(part)
        if (meaning := _meaning(part)) is not None:
            waiting += reversed(meaning)
        elif get_origin(part) is Literal:
            waiting += map(type, get_args(part))
        elif get_origin(part) is not None:
            waiting += (*reversed(get_args(part)), get_origin(part))
        elif cls := class_of(part):
            yield cls
            if through_fields and not registration_of(cls):
                waiting += field_annotations(cls).values()


def names_registered(annotation: Any) -> bool:
    return any(map(registration_of, classes_in(annotation, through_fields=True)))


@per_class
def has_fields(cls: Any) -> bool:
    return isinstance(cls, type) and (
        issubclass(cls, msgspec.Struct) or pydantic_fields(cls) is not None or keywords_of(cls) is not None
    )


def is_typed_dict(cls: Any) -> bool:
    return hasattr(cls, "__required_keys__")


def field_annotations(member: Any) -> dict[str, Any]:
    """By the names under which the fields are stored. Empty for a class that has none."""
    cls: Any = class_of(member)
    if (declared := pydantic_fields(cls)) is not None:
        found = {name: field.annotation for name, field in declared.items()}
    elif has_fields(cls) or is_named_tuple(cls) or is_typed_dict(cls):
        written = class_hints(cls)
        if issubclass(cls, msgspec.Struct):
            names = zip(cls.__struct_encode_fields__, cls.__struct_fields__, strict=True)
            found = {stored: written.get(name, Any) for stored, name in names}
        else:
            found = {name: written.get(name, Any) for name in keywords_of(cls) or getattr(cls, "_fields", written)}
    else:
        return {}
    given = dict(zip(getattr(cls, "__parameters__", ()), get_args(member), strict=False))
    return {name: _filled(annotation, given) for name, annotation in found.items()} if given else found


def class_hints(cls: type) -> dict[str, Any]:
    try:
        return hints(cls)
    except (NameError, TypeError):
        return {}


def _filled(annotation: Any, given: dict[Any, Any]) -> Any:
    if isinstance(annotation, TypeVar):
        return given.get(annotation, annotation)
    if get_origin(annotation) and (parameters := getattr(annotation, "__parameters__", ())):
        return annotation[tuple(given.get(parameter, parameter) for parameter in parameters)]
    return annotation


@per_class
def shapes_of(cls: type) -> dict[str, bytes]:
    """A short checksum of each field's annotation, by which a later deploy can tell that the field's type changed."""
    return {
        name: zlib.crc32(_spelled(annotation).encode()).to_bytes(4)[:SHAPE_SIZE]
        for name, annotation in field_annotations(cls).items()
    }


def _spelled(annotation: Any) -> str:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _spelled(arguments[0])
    if origin in (Union, types.UnionType):
        return "|".join(sorted(map(_spelled, arguments)))
    if origin is Literal:
        return repr(arguments)
    name: str = getattr(origin or annotation, "__name__", "")
    return f"{name}[{','.join(map(_spelled, arguments))}]" if arguments else name
