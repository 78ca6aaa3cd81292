"""The OpenAPI document, made from the table of routes."""

from __future__ import annotations

import inspect
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from typing import Any

import msgspec

from perdure.web.routing import ROUTES, Route
from perdure.web.wire import Failure

Schema = dict[str, Any]


@cache
def document() -> Schema:
    kinds: list[Any] = [Failure]
    for route in ROUTES:
        kinds += [kind for kind in (route.body, route.answer) if kind]
        kinds += [field.type for _, field in _parameters(route)]
    schemas, components = msgspec.json.schema_components(kinds, ref_template="#/components/schemas/{name}")
    schema_of = dict(zip(kinds, schemas, strict=True)).__getitem__

    paths: defaultdict[str, Schema] = defaultdict(dict)
    for route in ROUTES:
        paths[route.path][route.method.lower()] = _operation(route, schema_of)
    return {
        "openapi": "3.1.0",
        "info": {"title": "Perdure", "version": version("perdure")},
        "security": [{"token": []}],
        "paths": paths,
        "components": {"schemas": components, "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    }


def _parameters(route: Route) -> list[tuple[str, msgspec.structs.FieldInfo]]:
    places = (("path", route.in_path), ("query", route.in_query))
    return [(place, field) for place, struct in places for field in msgspec.structs.fields(struct)]


def _operation(route: Route, schema_of: Callable[[Any], Schema]) -> Schema:
    def content(kind: Any, content_type: str = "application/json") -> Schema:
        return {"content": {content_type: {"schema": schema_of(kind)}}} if kind else {}

    summary, _, more = (inspect.getdoc(route.handler) or "").partition("\n\n")
    operation = {
        "operationId": route.handler.__name__,
        "summary": summary,
        "description": f"{more}\n\nNeeds the role {route.role}.".strip(),
        "tags": [route.handler.__module__.rpartition(".")[2]],
        "x-role": route.role,
        "parameters": [
            {
                "name": field.name,
                "in": place,
                "required": field.required,
                "schema": _given(schema_of(field.type), field),
            }
            for place, field in _parameters(route)
        ],
        "responses": {
            str(route.status): {"description": "Success", **content(route.answer, route.content_type)},
            "default": {"description": "The structured error", **content(Failure)},
        },
    }
    if route.body:
        required = any(field.required for field in msgspec.structs.fields(route.body))
        operation["requestBody"] = {"required": required, **content(route.body)}
    return operation


def _given(schema: Schema, field: msgspec.structs.FieldInfo) -> Schema:
    """A URL has no null: a parameter is given or left out."""
    schema = next(member for member in schema.get("anyOf", [schema]) if member != {"type": "null"})
    return schema if field.required or field.default is None else {**schema, "default": field.default}
