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

    def call(self, state: Any, payload: Any, *, whole: bool = False, asked: bool = False) -> tuple[Any, Any]:
        """The new state, and what the function returned.

        With `whole`, it refuses a payload that has fields which its annotation lacks. If it was `asked`, a part of the
        state that it returns is only the answer.
        """
        arguments = [convert(payload) for convert in self._converters]
        if whole and any(drops_fields(payload, argument) for argument in arguments):
            raise typed.Misfit("The payload has unknown fields")
        parts = parts_of(state) if asked else {}
        returned = self._function(state, *arguments)
        if not isinstance(returned, self._state) or (asked and id(returned) in parts | parts_of(state)):
            return state, returned
        return returned, returned


def parts_of(state: Any) -> dict[int, Any]:
    """By id, the containers inside a state that is itself one. To return such a part is not to return a new state."""
    parts: dict[int, Any] = {}
    left: list[Any] = [state] if isinstance(state, dict | list) else []
    while left:
        container = left.pop()
        for member in container.values() if isinstance(container, dict) else container:
            if isinstance(member, dict | list | tuple) and id(member) not in parts:
                parts[id(member)] = member
                left.append(member)
    return parts


def read_answer(status: str, data: bytes, handler: Handler | None) -> Any:
    """An ask's answer for its sender, in the handler's return type if that is at hand. Raises a failed one's error."""
    if status == "failed":
        raise failures.rebuild_for_caller(data)
    value = codec.decode(data)
    # The ask has had its effect, so a value that this build's annotation does not fit is given as it is.
    with suppress(typed.Misfit, AppError):
        return handler.signature.convert_result(value) if handler else value
    return value
