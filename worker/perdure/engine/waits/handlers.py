"""A function that `@flow.on` made the handler of a signal."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, get_origin

from perdure.engine.signature import Signature
from perdure.model import typed
from perdure.model.unknown_fields import drops_fields


class Handler:
    def __init__(self, function: Callable[..., Any], state: type) -> None:
        self._function = function
        self._state = get_origin(state) or state
        self.signature = Signature(function, f'handler "{function.__name__}"', skip=1)

    @functools.cached_property
    def _converters(self) -> list[typed.Converter]:
        return [self.signature.converter(name) for name in self.signature.parameters][:1]

    def call(self, state: Any, payload: Any, *, whole: bool = False) -> tuple[Any, Any]:
        """The new state, and what the function returned.

        With `whole`, it refuses a payload that has fields which its annotation lacks.
        """
        arguments = [convert(payload) for convert in self._converters]
        if whole and any(drops_fields(payload, argument) for argument in arguments):
            raise typed.Misfit("The payload has unknown fields")
        returned = self._function(state, *arguments)
        return returned if isinstance(returned, self._state) else state, returned

    def __call__(self, state: Any, payload: Any, *, whole: bool = False) -> Any:
        return self.call(state, payload, whole=whole)[0]
