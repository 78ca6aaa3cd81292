"""The JSON Schema of a tool's parameter, in the part of JSON Schema that models' APIs accept."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, get_args

import msgspec

from perdure.model.objects import is_pydantic
from perdure.model.schemas import Schema, schema_of

# The keywords that hold schemas. Others, such as `default` and `enum`, hold the user's values and stay as they are.
_ONE = ("items", "additionalProperties", "propertyNames", "not", "contains")
_SEVERAL = ("anyOf", "oneOf", "allOf", "prefixItems")
_BY_NAME = ("properties", "patternProperties")


def parameter_schema(annotation: Any) -> Schema:
    return _portable(_schema(annotation), {})


def _schema(annotation: Any) -> Schema:
    """`schema_of` gives only the names of a Pydantic model's fields, and a model needs their types."""
    if _names_pydantic(annotation):
        with suppress(Exception):
            return msgspec.json.schema(annotation, schema_hook=lambda cls: cls.model_json_schema())  # type: ignore[attr-defined]
    return schema_of(annotation)


def _names_pydantic(annotation: Any) -> bool:
    return is_pydantic(annotation) or any(map(_names_pydantic, get_args(annotation)))


def _portable(schema: Schema, definitions: dict[str, Schema]) -> Schema:
    """With no `$ref`, which would point nowhere inside a parameter. A type that holds itself ends in "anything"."""
    members = dict(schema)
    known = definitions | members.pop("$defs", {})
    if "$ref" in members:
        target = known.pop(members.pop("$ref").rpartition("/")[2], {})
        return _portable(target | members, known)
    members.pop("discriminator", None)  # OpenAPI's keyword, which holds references too
    for key, value in members.items():
        if key in _ONE and isinstance(value, dict):
            members[key] = _portable(value, known)
        elif key in _SEVERAL:
            members[key] = [_portable(member, known) for member in value]
        elif key in _BY_NAME:
            members[key] = {name: _portable(member, known) for name, member in value.items()}
    # OpenAI refuses an array with no schema in `items`. That of a tuple allows what any of its places does.
    if members.get("type") == "array" and not isinstance(members.get("items"), dict):
        places = members.get("prefixItems", [])
        kinds = [place for number, place in enumerate(places) if place not in places[:number]]
        members["items"] = {"anyOf": kinds} if len(kinds) > 1 else next(iter(kinds), {})
    return members
