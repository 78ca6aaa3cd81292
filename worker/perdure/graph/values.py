"""A run's values as expressions see them: data to look into, with no method and no way to change it."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any

from perdure.model.errors import InvalidInput, did_you_mean
from perdure.model.jsonio import jsonable, to_json, to_text
from perdure.model.objects import fields_of, unwrapped
from perdure.model.tables import Table

Key = str | int
MISSING: Any = object()

_PLAIN = frozenset({str, int, float, bool, type(None)})


class BadExpression(InvalidInput):
    code = "BAD_EXPRESSION"


def members(value: Any) -> Mapping[Any, Any] | Sequence[Any] | None:
    """What is inside a value, by key or in order. None if it has no inside."""
    if isinstance(value, dict | list):
        return value
    if type(value) in _PLAIN:
        return None
    if isinstance(value, Table):
        return {"rows": value.rows, "columns": value.columns}
    if isinstance(value := unwrapped(value), tuple) and hasattr(value, "_fields"):
        return dict(zip(value._fields, value, strict=True))
    if isinstance(value, Mapping | list | tuple | deque):
        return value
    if isinstance(value, set | frozenset):
        return list(jsonable(value))  # sorted
    fields = fields_of(value)
    return None if fields is None else {name: item for name, item, _ in fields}


def member(value: Any, key: Any) -> Any:
    """MISSING if there is none."""
    inside: Any = members(value)
    try:
        # A defaultdict would make the key up.
        return MISSING if isinstance(inside, Mapping) and key not in inside else inside[key]
    except (LookupError, TypeError):
        return MISSING


def spell(path: str, key: Any) -> str:
    return f"{path}.{key}" if isinstance(key, str) and key.isidentifier() else f"{path}[{to_json(key)}]"


def absence(path: str, value: Any, key: Any) -> str:
    """The sentence for a member that `value`, which is at `path`, does not have."""
    if isinstance(value, Table):
        return f"{path} is a table. Read its count as {path}.rows, or get at its rows with a loop or with sql."
    start, inside = f"{spell(path, key)} does not exist", members(value)
    if isinstance(inside, Mapping):
        keys = [str(known) for known, _ in zip(inside, range(200), strict=False)]
        listed = f"{path} has {', '.join(keys[:8])}{', …' if len(keys) > 8 else ''}" if keys else f"{path} is empty"
        return f"{start}.{did_you_mean(str(key), keys) or f' {listed}.'}"
    return f"{start}: {path} is {kind_of(value)}."


def kind_of(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return to_json(value)
    if isinstance(value, int | float | Decimal):
        return "a number"
    if isinstance(value, Table):
        return "a table"
    if (inside := members(value)) is None:
        return "text" if isinstance(value, str) else f"of type {type(value).__name__}"
    return "a mapping" if isinstance(inside, Mapping) else f"a list of {len(inside):,}"


def is_true(value: Any) -> bool:
    return value.rows > 0 if isinstance(value, Table) else bool(value)


def as_text(value: Any) -> str:
    return value if type(value) is str else to_text(value)


def view(value: Any, path: str, absent: list[tuple[str, Any, Any]]) -> Any:
    """What minijinja is given, which would otherwise call a value's methods. Failed lookups go to `absent`."""
    if type(value) in _PLAIN:
        return value
    if (inside := members(value)) is not None:
        kind = (
            _TableView if isinstance(value, Table) else _MappingView if isinstance(inside, Mapping) else _SequenceView
        )
        return kind(value, inside, path, absent)
    # As numbers and text, dates and the like compare as one would expect.
    return float(value) if isinstance(value, Decimal) else jsonable(value)


def unview(value: Any) -> Any:
    """A result of minijinja's, with the values that passed through it as they were."""
    if isinstance(value, _View):
        return value._value
    if isinstance(value, dict):
        return {unview(key): unview(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [unview(item) for item in value]
    return str.__str__(value) if isinstance(value, str) else value


class _View:
    """minijinja reaches no attribute that begins with an underscore."""

    __slots__ = ("_absent", "_inside", "_path", "_value")

    def __init__(self, value: Any, inside: Any, path: str, absent: list[tuple[str, Any, Any]]) -> None:
        self._value = value
        self._inside = inside
        self._path = path
        self._absent = absent

    def __getitem__(self, key: Any) -> Any:
        if (found := member(self._inside, key)) is MISSING:
            self._absent.append((self._path, self._value, key))
            raise IndexError
        return view(found, spell(self._path, key) if isinstance(key, str) else f"{self._path}[{key}]", self._absent)

    def __len__(self) -> int:
        return len(self._inside)

    def __str__(self) -> str:
        return to_json(self._inside)


@Sequence.register
class _SequenceView(_View):
    __slots__ = ()

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))


class _MappingView(_View):
    __slots__ = ()
    items = None  # how minijinja tells a mapping

    def __iter__(self) -> Iterator[Any]:
        yield from self._inside


class _TableView(_View):
    """A table in an expression. Iterating it is an error: as a mapping it would have length 2, whatever its rows."""

    __slots__ = ()

    def __len__(self) -> int:
        return int(self._inside["rows"])

    def __iter__(self) -> Iterator[Any]:
        self._absent.append((self._path, self._value, 0))
        yield from ()
