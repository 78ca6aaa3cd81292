"""The JSON Schema of documents, made from the tables that the checker uses and from the actions' signatures."""

from __future__ import annotations

import inspect
from collections.abc import Iterable
from typing import Any

from perdure.actions.fields import TYPES
from perdure.graph import catalog, checking, nodes
from perdure.model.schemas import Schema
from perdure.model.triggers import trigger_schema

_TEXT = {"type": "string"}
_COUNT = {"type": "integer", "minimum": 1}
_DURATION = {"type": ["number", "string"], "minimum": 0, "description": "Seconds, or such as 90s, 15m, 48h or 3d."}
_EXPRESSION = {"type": "string", "pattern": r"^\{\{[\s\S]*\}\}\s*$"}
_STEPS = {"type": "array", "minItems": 1, "items": {"$ref": "#/definitions/step"}}
_TRIGGER = {"$ref": "#/definitions/trigger"}
_LIMIT = {
    "type": "object",
    "properties": {"name": _TEXT, "rate": {"type": ["string", "integer"]}, "concurrency": _COUNT},
    "required": ["name"],
    "additionalProperties": False,
}
_FIELD = {
    "type": "object",
    "properties": {
        "type": {"enum": list(TYPES)},
        "enum": {"type": "array", "minItems": 1},
        "default": {},
        "required": {"type": "boolean"},
        "title": _TEXT,
        "description": _TEXT,
    },
    "additionalProperties": False,
}

_KEYS: dict[str, tuple[Schema, str]] = {
    "$schema": (_TEXT, "Where an editor finds this schema."),
    "backoff": (_DURATION, "The wait before the first retry. It doubles with each."),
    "batch": (_COUNT, "Makes each item a list of this many."),
    "concurrency": (_COUNT, "How many runs execute at once, across all workers."),
    "concurrency_key": (_TEXT, "A dotted path into the trigger. Each of its values has a concurrency of its own."),
    "continue_on_failure": ({"type": "boolean"}, "If the step fails, its output is {error: …} and the run goes on."),
    "deadline": (_DURATION, "A run that has not ended this long after it was made is cancelled, and fails."),
    "description": (_TEXT, "For readers."),
    "exclusive": (
        {"type": ["string", "boolean"]},
        "A dotted path into the trigger, or true for the whole flow. One unfinished run holds each of its values.",
    ),
    "input": (
        {"type": "object", "additionalProperties": {"anyOf": [{"enum": list(TYPES)}, _FIELD]}},
        "The fields of a manual start.",
    ),
    "limit": (
        {"anyOf": [_TEXT, _LIMIT]},
        "Each attempt waits for a permit of this limit: the name of a perdure.Limit in the app, or a definition.",
    ),
    "isolation": ({"enum": ["process", "shared"]}, "Whether each run has a process of its own, or shares one."),
    "loop": ({"anyOf": [{"type": "array"}, _EXPRESSION]}, "A list or a table. The steps run for each item."),
    "match": ({"enum": ["first", "all"]}, "Whether the first branch that matches is taken, or all."),
    "max_parallel_steps": (_COUNT, "How many steps of one run execute at once."),
    "max_runs_per_minute": (_COUNT, "How often the flow may start itself before its breaker trips."),
    "max_steps": (_COUNT, "How many steps a run may take before it is paused."),
    "name": (_TEXT, "The name."),
    "needs": ({"type": ["array", "string"], "items": _TEXT}, "The steps to wait for, in place of the one above."),
    "notify": (_STEPS, "Steps that send out {{ link }} while the approval, form or connection is asked for."),
    "on_failure": (_TEXT, "The name of a flow that is started, with run_id and error, when a run fails."),
    "overlap": ({"enum": ["wait", "skip", "replace"]}, "What a start does while another run holds its value."),
    "output": ({}, "The run's result. By default, the last step's output."),
    "parallel": (_COUNT | {"maximum": nodes.MOST_PARALLEL}, "How many items are under way at once."),
    "queue": (_TEXT, "Only workers of this queue take its runs."),
    "rate": ({"type": ["string", "integer"]}, "Limits starts, as in 100/m."),
    "retries": ({"type": "integer", "minimum": 0}, "How often a failed attempt is repeated."),
    "spend_cap": ({"type": "number", "exclusiveMinimum": 0}, "The spend in a period that trips its breaker."),
    "spend_period": (_DURATION, "The period of spend_cap."),
    "stall": (_DURATION, "An attempt times out if it reports no progress for this long."),
    "steps": (_STEPS, "Without needs, each waits for the one above it."),
    "timeout": (_DURATION, "The limit of a run's executing time, of one attempt of a step, or of a wait."),
    "trigger": ({"anyOf": [_TRIGGER, {"type": "array", "items": _TRIGGER}]}, "What starts the flow."),
    "use": ({"anyOf": [{"enum": list(catalog.BUILT_IN)}, _TEXT]}, "A built-in action, or the name of a @step."),
    "when": ({"anyOf": [{"type": "boolean"}, _EXPRESSION]}, "Without it, the branch is taken if no other is."),
    "with": ({"type": "object"}, "The arguments, by name."),
}


def json_schema() -> Schema:
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "A Perdure graph flow",
        **_object(checking.KEYS, "name", "steps"),
        "patternProperties": {"^x-": {}},
        "definitions": {"step": _step(), "trigger": trigger_schema()},
    }


def _object(keys: Iterable[str], *required: str, **own: Schema) -> Schema:
    properties = {key: own.get(key) or _KEYS[key][0] | {"description": _KEYS[key][1]} for key in keys}
    return {"type": "object", "properties": properties, "required": list(required), "additionalProperties": False}


def _step() -> Schema:
    own: dict[str, Any] = {
        "name": {"type": "string", "pattern": r"^(?![0-9])[^\x00-/:-@\[-^`{-~]+$", "description": "As in steps.NAME."},
        "router": {"type": "array", "minItems": 1, "items": _object(nodes.BRANCH_KEYS, "steps")},
    }

    def shape(kind: str, *required: str) -> Schema:
        return _object((*nodes.COMMON_KEYS, *nodes.KEYS[kind]), "name", kind, *required, **own)

    call = shape("use") | {"allOf": list(map(_action, catalog.BUILT_IN))}
    return {"oneOf": [call, shape("loop", "steps"), shape("router")]}


def _action(use: str) -> Schema:
    parameters = catalog.parameters(use)
    required = [key for key, parameter in parameters.items() if parameter.default is parameter.empty]
    # Any argument may be an expression, so only the names are fixed.
    arguments = {
        "description": inspect.cleandoc(catalog.action(use).__doc__ or "").partition("\n")[0],
        "properties": {key: {} for key in parameters},
        "required": required,
        "additionalProperties": False,
    }
    refused = [key for key in catalog.OPTIONS if key not in parameters] + ["notify"] * (use not in catalog.QUESTIONS)
    return {
        "if": {"properties": {"use": {"const": use}}},
        "then": {
            "properties": {"with": arguments} | dict.fromkeys(refused, False),
            "required": ["with"] * bool(required),
        },
    }
