"""Classes that the user has taught Perdure to store."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from perdure.model.errors import InvalidInput

T = TypeVar("T")

_NATIVE = (object, type(None), bool, int, float, str, bytes, list, tuple, dict, set, frozenset)


class Registration(NamedTuple):
    cls: type
    encode: Callable[[Any], Any]
    decode: Callable[[Any], Any]


registered: dict[type, Registration] = {}


def register(cls: type[T], *, encode: Callable[[T], Any], decode: Callable[[Any], T]) -> None:
    """Makes instances of `cls` storable. Call it when the class's module is imported, in workers and clients alike.

    `encode` gives a value that can be stored. `decode` makes the instance again, wherever an annotation names `cls`.
    """
    if not isinstance(cls, type):
        raise InvalidInput(f"register takes a class, such as register(Money, encode=..., decode=...); got {cls!r}.")
    if cls in _NATIVE:
        raise InvalidInput(f"How {cls.__name__} is stored cannot be changed. Register a class of your own.")
    if not callable(encode) or not callable(decode):
        raise InvalidInput(f"The encode and decode of {cls.__name__} must be functions of one argument.")
    registered[cls] = Registration(cls, encode, decode)


def registration_of(cls: Any) -> Registration | None:
    """The registration of the class, or of its nearest registered base."""
    if registered:
        for base in getattr(cls, "__mro__", ()):
            if base in registered:
                return registered[base]
    return None
