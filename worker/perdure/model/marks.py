"""What is stored beside an object's fields, so that it can be rebuilt as it was. See docs/log-format.md."""

from __future__ import annotations

import enum
from decimal import Decimal
from typing import Any

import msgspec

LEAVES: frozenset[type] = frozenset({str, int, float, bool, bytes, type(None)})
ROOT = "root"  # the one field of a label


class Flag(enum.IntEnum):
    """The bits of `Marks.flags`. They are stored, so they never change."""

    CHECKED = 1  # its writer checked it against the annotation, so a class of another name is the same one, renamed
    INCOMPLETE = 2  # an attribute could not be stored, and only the class can make it again
    LABEL = 4  # it is no object with fields, but one value and the name of its class, as an enum's member is
    DISPENSABLE = 8  # a label on a value that is equal without it


class Marks(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    path: str  # of its class, as "module:qualified name"
    flags: int = 0
    checksum: int = 0  # of the fields as they were stored
    rules: int = 0
    shapes: bytes = b""
    unset: list[str] = []
    labelled: dict[int, Any] = {}  # fields again, by their place and with labels
    attributes: dict[str, Any] = {}
    extra: int = 0  # how many of the last fields the model does not declare
    bases: list[str] = []


class Fields(dict[str, Any]):
    """An object's fields, before an annotation makes an object of them. The name settles a union."""

    __slots__ = ("class_name", "marks")
    class_name: str
    marks: Marks | None

    def __hash__(self) -> int:  # type: ignore[override]
        """Keys and set members stay apart, also those of two classes with equal fields."""
        return id(self)


class Labelled:
    """A value that was stored with its class's name. Where no annotation names the class, it serves as the value."""

    stored: Fields


_LIKE = {
    base: type(base.__name__, (base, Labelled), {"__hash__": object.__hash__})
    if base in (list, dict, set)
    else type(base.__name__, (base, Labelled), {})
    for base in (str, int, float, bytes, Decimal, tuple, frozenset, list, dict, set)
}


def read_object(body: list[Any]) -> Any:
    fields = Fields(body[1])
    fields.class_name = body[0]
    fields.marks = marks = msgspec.convert(body[2], Marks) if len(body) > 2 else None
    if marks is None or not marks.flags & Flag.LABEL:
        return fields
    inner = fields[ROOT]
    like = next((like for base, like in _LIKE.items() if isinstance(inner, base) and type(inner) is not bool), None)
    value = like(inner) if like else Labelled()
    value.stored = fields
    return value


def marked(value: Any) -> Fields | None:
    """The stored form of a value that has marks."""
    if type(value) is Fields:
        return value if value.marks else None
    return value.stored if isinstance(value, Labelled) else None


def holds_marks(value: Any) -> bool:
    kind = type(value)
    if kind is Fields:
        return value.marks is not None or _any_marks(value.values())
    if kind is dict:
        return _any_marks(value.values()) or _any_marks(value)
    return _any_marks(value) if kind in (list, tuple, set, frozenset) else isinstance(value, Labelled)


def _any_marks(items: Any) -> bool:
    return not LEAVES.issuperset(map(type, items)) and any(map(holds_marks, items))
