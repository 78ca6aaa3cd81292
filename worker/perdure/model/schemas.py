"""JSON Schemas of annotations, so that input can be checked by a process that has not imported the code."""

from __future__ import annotations

import operator
import types
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import reduce
from pathlib import PurePath
from typing import Annotated, Any, Literal, Union, get_args, get_origin
from uuid import UUID

import msgspec

from perdure.model.marks import Labelled
from perdure.model.objects import is_pydantic, is_root_model, unwrapped
from perdure.model.type_hints import names_registered
from perdure.model.typed import Converter, converter

Schema = dict[str, Any]

_SIMPLE = {"integer": int, "number": float, "boolean": bool, "null": None}
_FORMATS = {
    "date-time": datetime,
    "date": date,
    "time": time,
    "duration": timedelta,
    "uuid": UUID,
    "decimal": Decimal,
}
_CONSTRAINTS = {
    "minimum": "ge",
    "maximum": "le",
    "exclusiveMinimum": "gt",
    "exclusiveMaximum": "lt",
    "minLength": "min_length",
    "maxLength": "max_length",
    "multipleOf": "multiple_of",
    "minItems": "min_length",
    "maxItems": "max_length",
    "pattern": "pattern",
}


def schema_of(annotation: Any) -> Schema:
    """The schema of `annotation`, or else one that allows anything, since the worker checks the input again."""
    if annotation is datetime:
        return {"type": "string", "format": "date-time"}  # msgspec leaves the format out
    if get_origin(annotation) in (Union, types.UnionType):
        return _any_of([schema_of(member) for member in get_args(annotation)])
    if names_registered(annotation):
        return {}  # only its decode knows what it takes
    try:
        schema = msgspec.json.schema(annotation, schema_hook=_custom)
        return msgspec.json.decode(msgspec.json.encode(schema), type=Schema)
    except (TypeError, ValueError, NameError):
        return {}


def _any_of(members: list[Schema]) -> Schema:
    """Joins the schemas of a union's members, since msgspec describes only the unions that it can decode."""
    definitions: dict[str, Schema] = {}
    for member in members:
        for name, definition in member.pop("$defs", {}).items():
            if definitions.setdefault(name, definition) != definition:
                return {}
    return {"anyOf": members} | ({"$defs": definitions} if definitions else {})


def _custom(cls: type) -> Schema:
    if is_pydantic(cls) and not is_root_model(cls):
        # Its validators may accept anything, so only the presence of fields can be checked elsewhere.
        fields = cls.model_fields.items()  # type: ignore[attr-defined]
        required = [name for name, field in fields if field.is_required() and not field.validation_alias]
        return {"type": "object", "properties": {name: {} for name, _ in fields}, "required": required}
    return {"type": "string", "format": "path"} if issubclass(cls, PurePath) else {"title": cls.__name__}


def checker(schema: Schema) -> Converter:
    """Raises Misfit for a value that the annotation behind `schema` would refuse, in the same words."""
    try:
        convert = converter(_annotation(schema, schema.get("$defs", {})))
    except (TypeError, ValueError):
        return converter(Any)

    def check(value: Any) -> Any:
        try:
            # A schema may call a datetime, a time or a path just text.
            plain = msgspec.to_builtins(value, builtin_types=(bytes, date, timedelta, UUID, Decimal), enc_hook=_plain)
        except TypeError:
            return value  # it has keys that no schema can describe
        return convert(plain)

    return check


def _plain(value: Any) -> Any:
    return unwrapped(value) if isinstance(value, Labelled) else str(value)


def _annotation(schema: Schema, definitions: dict[str, Schema]) -> Any:
    if "$ref" in schema:
        # A definition is taken out once entered, so a recursive type ends in Any.
        rest = dict(definitions)
        return _annotation(rest.pop(schema["$ref"].rpartition("/")[2], {}), rest)
    if "anyOf" in schema:
        members = [_annotation(member, definitions) for member in schema["anyOf"]]
        return Any if Any in members else reduce(operator.or_, members)
    if "enum" in schema:
        return Literal[tuple(schema["enum"])]
    match schema.get("type"):
        case "array":
            return _array(schema, definitions)
        case "object":
            return _object(schema, definitions)
        case "string" if "contentEncoding" in schema:
            return bytes
        case "string" if "format" in schema:
            return _FORMATS.get(schema["format"], Any)
        case "string":
            return _constrained(str, schema)
        case kind if kind in _SIMPLE:
            return _constrained(_SIMPLE[kind], schema)
    return Any


def _constrained(kind: Any, schema: Schema) -> Any:
    constraints = {ours: schema[theirs] for theirs, ours in _CONSTRAINTS.items() if theirs in schema}
    return Annotated[kind, msgspec.Meta(**constraints)] if constraints else kind


def _array(schema: Schema, definitions: dict[str, Schema]) -> Any:
    places = schema.get("prefixItems", ())
    if schema.get("minItems") == schema.get("maxItems") == len(places):
        return types.GenericAlias(tuple, tuple(_annotation(place, definitions) for place in places))
    return _constrained(types.GenericAlias(list, _annotation(schema.get("items") or {}, definitions)), schema)


def _object(schema: Schema, definitions: dict[str, Schema]) -> Any:
    if "properties" not in schema:
        return dict[Any, _annotation(schema.get("additionalProperties") or {}, definitions)]  # type: ignore[misc]
    fields: list[Any] = []
    for place, (name, member) in enumerate(schema["properties"].items()):
        optional = name not in schema.get("required", ())
        field = msgspec.field(name=name, default=None) if optional else msgspec.field(name=name)
        fields.append((f"field{place}", _annotation(member, definitions), field))
    closed = schema.get("additionalProperties") is False
    return msgspec.defstruct(schema.get("title", "Object"), fields, kw_only=True, forbid_unknown_fields=closed)
