"""Checking a flow's input against its parameters, from annotations or from their stored schema."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from hashlib import sha256
from types import GenericAlias
from typing import Any

from perdure.model import codec
from perdure.model.effects import NewRun
from perdure.model.errors import InvalidInput, did_you_mean
from perdure.model.flows import FlowSpec
from perdure.model.jsonio import jsonable, to_text
from perdure.model.limits import MAX_NAME, MAX_ROW_VALUE, check_size
from perdure.model.roundtrip import RoundTrip
from perdure.model.schemas import Schema, checker
from perdure.model.text import storable
from perdure.model.typed import Converter, Misfit

_MISSING: Any = object()


class Parameters:
    def __init__(
        self,
        flow: str,
        converters: Mapping[str, Converter],
        required: Collection[str],
        *,
        open_ended: bool,
        annotations: Sequence[Any] | None = None,
    ) -> None:
        """`annotations` are known where the flow's code is, and not where only its schema is."""
        self._flow = flow
        self._converters = converters
        self._required = required
        self._open_ended = open_ended
        self._what = f"The input of {flow}"
        self._round_trip = None
        if annotations is not None:
            self._round_trip = RoundTrip(
                GenericAlias(tuple, tuple(annotations)), self.convert, self._what, MAX_ROW_VALUE
            )

    @staticmethod
    def from_schema(flow: str, schema: Schema) -> Parameters:
        converters = {name: checker(member) for name, member in schema["properties"].items()}
        return Parameters(flow, converters, schema["required"], open_ended=schema["additionalProperties"])

    def schema(self, properties: dict[str, Schema]) -> Schema:
        return {
            "type": "object",
            "properties": properties,
            "required": list(self._required),
            "additionalProperties": self._open_ended,
        }

    def convert(self, given: Any) -> dict[str, Any]:
        """The arguments in their annotated types. Raises InvalidInput naming each field at fault."""
        if not isinstance(given, dict) or not all(isinstance(name, str) for name in given):
            raise InvalidInput(
                f"The input of {self._flow} must be an object of its arguments "
                f"({', '.join(self._converters) or 'it has none'}), got {type(given).__name__}."
            )
        problems = [f'"{name}" is missing.' for name in self._required if name not in given]
        arguments = dict(given)
        for name, value in given.items():
            if name in self._converters:
                try:
                    arguments[name] = self._converters[name](value)
                except Misfit as error:
                    problems.append(f'"{name}": {str(error).replace("`$", f"`{name}")}.')
            elif not self._open_ended:
                problems.append(f'It has no argument "{name}".{did_you_mean(name, self._converters)}')
        if problems:
            raise Misfit(f"The input does not fit {self._flow}: {' '.join(problems)}")
        return arguments

    def encode(self, given: Any) -> bytes:
        """Raises InvalidInput for an input that does not fit, or that the flow would not get as it is."""
        if self._round_trip:
            return self._round_trip.store(given)[0]
        data = check_size(codec.encode_for_others(given, self._what), MAX_ROW_VALUE, self._what)
        self.convert(codec.decode(data))
        return data


def new_run(spec: FlowSpec, parameters: Parameters, given: Any, **options: Any) -> NewRun:
    try:
        data = parameters.encode(given)
    except Misfit:
        if (older := _encode_for_older_build(spec, given)) is None:
            raise
        data = older
    limit_key = _concurrency_key(spec.concurrency_key, spec.input_schema, data)
    options["deadline"] = options.get("deadline") or spec.deadline
    if spec.exclusive is not None:
        options |= {"exclusive": _exclusive_key(spec, spec.exclusive, data), "overlap": spec.overlap}
    elif options.get("debounce"):
        raise InvalidInput(
            f"debounce needs to know which runs belong together. Give {spec.name} a key: @flow(exclusive=...)."
        )
    return NewRun(flow=spec.name, version=spec.version, flow_id=spec.id, input=data, limit_key=limit_key, **options)


def _encode_for_older_build(spec: FlowSpec, given: Any) -> bytes | None:
    for schema in spec.older_inputs:
        with suppress(Misfit):
            return Parameters.from_schema(spec.name, schema).encode(given)
    return None


def is_for_other_code(spec: FlowSpec, data: bytes) -> bool:
    """Whether a stored input must have been checked against other parameters than the flow has here.

    Every start checks its input against a schema at least, so one that fails this schema passed another. Only
    `perdure.start` in SQL, which stores JSON, checks nothing but the names.
    """
    schema = spec.input_schema
    if data.startswith(codec.JSON):
        schema = schema | {"properties": {name: {} for name in schema["properties"]}}
    try:
        Parameters.from_schema(spec.name, schema).convert(codec.decode(data, reveal=True))
    except Misfit:
        return True
    return False


def _concurrency_key(path: str | None, schema: Schema, data: bytes) -> str:
    """The text of the input's field at a dotted path. `perdure.start` in SQL gives the same text."""
    if path is None:
        return ""
    value = _field(path, schema, data)
    return "" if value is None or value is _MISSING else storable(to_text(value))[:MAX_NAME]


def _exclusive_key(spec: FlowSpec, path: str, data: bytes) -> str:
    """As `perdure.exclusive_key` gives it. A long value ends in its hash, so that no two values share a key."""
    value = _field(path, spec.input_schema, data) if path else None
    if value is _MISSING:  # perhaps it came under an alias, and the run would exclude none that it should
        raise InvalidInput(f'{spec.name} is exclusive by "{path}", so its input must have that field.')
    if isinstance(value := jsonable(value), dict | list):
        raise InvalidInput(f'{spec.name} is exclusive by "{path}", which must be one value, such as an id.')
    text = "" if value is None else storable(to_text(value))
    if len(text) > MAX_NAME:
        text = f"{text[:190]}#{sha256(text.encode()).hexdigest()}"
    return f"{spec.name}/{text}"


def _field(path: str, schema: Schema, data: bytes) -> Any:
    name, *rest = path.split(".")
    value = codec.decode(data).get(name, schema["properties"].get(name, {}).get("default"))
    for part in rest:
        if not isinstance(value, dict):
            return None
        if part not in value:
            return _MISSING
        value = value[part]
    return value
