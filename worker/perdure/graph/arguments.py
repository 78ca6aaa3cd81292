"""From a step's `with` to the arguments of what it calls."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from perdure.engine.steps.step import Step
from perdure.graph import catalog
from perdure.graph.document import Action, Call
from perdure.graph.templates import Names, template, url_template
from perdure.model import codec
from perdure.model.errors import InvalidInput
from perdure.model.permits import limit_from
from perdure.model.secrets import Secret
from perdure.model.tables import Table
from perdure.model.typed import Converter, Misfit

Arguments = Callable[[Names], dict[str, Any]]


def of_action(node: Action, steps: Mapping[str, Step[..., Any]]) -> Arguments:
    parameters, given = catalog.parameters(node.use), dict(node.arguments)
    fixed: dict[str, Any] = {"name": node.name}
    if node.use == "agent":
        fixed["tools"] = [steps[tool] for tool in given.pop("tools", ())]
    if "limit" in given:
        fixed["limit"] = limit_from(given.pop("limit"))
    fills = [
        (parameters[key].name, url_template(value) if key == "url" else template(value)) for key, value in given.items()
    ]

    def arguments(names: Names) -> dict[str, Any]:
        filled = {name: fill(names) for name, fill in fills}
        if earlier := {name: found for name in node.tables if isinstance(found := names["steps"][name], Table)}:
            filled["tables"] = earlier | dict(filled.get("tables") or {})
        return filled | fixed

    return arguments


def of_call(node: Call, step: Step[..., Any]) -> Arguments:
    """The arguments of a user's step, converted to its annotations as a caller in Python would give them."""
    known = named_parameters(step)
    fills = [
        (key, template(value), step.signature.converter(key) if key in known else None)
        for key, value in node.arguments.items()
    ]

    def arguments(names: Names) -> dict[str, Any]:
        filled = {}
        for key, fill, convert in fills:
            try:
                filled[key] = fill(names) if convert is None else _converted(fill(names), convert)
            except Misfit as error:
                raise InvalidInput(f'The argument "{key}" does not fit {node.use}: {misfit(error, key)}.') from None
        return filled

    return arguments


def named_parameters(step: Step[..., Any]) -> dict[str, Any]:
    return {
        name: p for name, p in step.signature.parameters.items() if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    }


def misfit(error: Misfit, key: str) -> str:
    return str(error).replace("`$", f"`{key}")


def _converted(value: Any, convert: Converter) -> Any:
    try:
        return convert(value)
    except Misfit:
        # Another step's object may have the right fields, and a parameter that takes text is given a secret's value.
        with suppress(InvalidInput):
            return convert(_revealed(codec.decode(codec.encode(value), reveal=True)))
        raise


def _revealed(value: Any) -> Any:
    if type(value) is dict:
        return {key: _revealed(item) for key, item in value.items()}
    if type(value) is list:
        return list(map(_revealed, value))
    return value.reveal() if isinstance(value, Secret) else value
