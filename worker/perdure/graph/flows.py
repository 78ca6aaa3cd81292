"""A document as a `Flow`: its name, its limits and its input."""

from __future__ import annotations

import copy
import functools
from collections.abc import Awaitable, Callable
from typing import Any

from perdure.actions.fields import read_fields
from perdure.engine.flow import Flow
from perdure.graph.document import Document, walk
from perdure.model import inputs, typed
from perdure.model.flows import FlowSpec
from perdure.model.schemas import schema_of

Body = Callable[[dict[str, Any]], Awaitable[Any]]


class DocumentFlow(Flow[..., Any]):
    """`body` is given the trigger. The checker leaves it out, since it only wants the spec."""

    in_code = False

    def __init__(self, document: Document, body: Body | None = None, **options: Any) -> None:
        self._fields = read_fields(document.input or {})
        self._steps = [node.name for node in walk(document.steps)]
        self._takes_anything = document.input is None
        defaults = {field.name: field.default for field in self._fields if not field.required}

        async def run(**trigger: Any) -> Any:
            assert body
            return await body(copy.deepcopy(defaults) | trigger)

        super().__init__(run, name=document.name, **document.limits, **options)

    def _check_parameters(self, concurrency_key: str | None) -> None:
        """Does nothing, since the checker has already checked them against the document's own fields."""

    @functools.cached_property
    def parameters(self) -> inputs.Parameters:
        converters = {field.name: typed.converter(field.annotation) for field in self._fields}
        required = [field.name for field in self._fields if field.required]
        return inputs.Parameters(self.name, converters, required, open_ended=self._takes_anything)

    @functools.cached_property
    def spec(self) -> FlowSpec:
        properties = {
            field.name: schema_of(field.annotation) | ({} if field.required else {"default": field.default})
            for field in self._fields
        }
        return self._make_spec(input_schema=self.parameters.schema(properties), steps=self._steps)
