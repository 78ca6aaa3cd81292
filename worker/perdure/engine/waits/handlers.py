"""A function that `@flow.on` made the handler of a signal."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any, get_origin

from perdure.engine.signature import Signature
from perdure.model import codec, failures, typed
from perdure.model.errors import AppError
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


def read_answer(status: str, data: bytes, handler: Handler | None) -> Any:
    """An ask's answer for its sender, in the handler's return type if that is at hand. Raises a failed one's error."""
    if status == "failed":
        raise failures.rebuild_for_caller(data)
    value = codec.decode(data)
    # The ask has had its effect, so a value that this build's annotation does not fit is given as it is.
    with suppress(typed.Misfit, AppError):
        return handler.signature.convert_result(value) if handler else value
    return value
