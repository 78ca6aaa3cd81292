"""The run that a trigger's payload or a schedule's tick starts."""

from __future__ import annotations

import hashlib
import uuid
from datetime import UTC, datetime
from typing import Any, NamedTuple

from msgspec.structs import replace

from perdure.model import codec, inputs
from perdure.model.effects import NewRun
from perdure.model.flows import FlowSpec
from perdure.model.limits import MAX_NAME

Payload = dict[str, Any]


def new_run(flow: FlowSpec, payload: Payload, key: str | None = None) -> NewRun:
    """A flow gets the fields that it has parameters for, and the whole as `trigger`. A graph flow takes any field."""
    schema = flow.input_schema
    named = schema["properties"]
    given = {name: value for name, value in payload.items() if name in named or schema["additionalProperties"]}
    if "trigger" in named:
        given["trigger"] = payload
    parameters = inputs.Parameters.from_schema(flow.name, schema)
    return inputs.new_run(flow, parameters, given, id=str(uuid.uuid4()), key=key)


class Ticker(NamedTuple):
    """Makes a schedule's runs. Each has a key made of its tick, so that no tick starts two, whoever fires it."""

    flow: FlowSpec  # the version that gets new runs now
    source: str  # the schedule's name, if it was made at run time, or else its cron line or interval
    call: NewRun | None  # what a schedule that was made at run time starts

    def run_for(self, tick: datetime) -> NewRun:
        key = self._key(tick)
        if self.call is None:
            return new_run(self.flow, {"scheduled_at": tick}, key)
        arguments, schema = codec.decode(self.call.input), self.flow.input_schema
        wants_tick = "scheduled_at" in schema["properties"] and "scheduled_at" not in arguments
        made = inputs.new_run(
            self.flow,
            inputs.Parameters.from_schema(self.flow.name, schema),
            {**arguments, "scheduled_at": tick} if wants_tick else arguments,
            id=str(uuid.uuid4()),
        )
        call = self.call
        return replace(
            made, key=key, input=made.input if wants_tick else call.input, priority=call.priority, delay=call.delay,
            tags=call.tags, deadline=call.deadline or made.deadline,
        )  # fmt: skip

    def _key(self, tick: datetime) -> str:
        moment = tick.astimezone(UTC).isoformat().replace("+00:00", "Z")
        key = f"schedule:{self.flow.name}:{self.source}:{moment}"
        return key if len(key) <= MAX_NAME else f"schedule:{hashlib.sha256(key.encode()).hexdigest()[:32]}:{moment}"
