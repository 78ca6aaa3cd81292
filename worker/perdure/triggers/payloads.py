"""From a trigger's payload to a run's input, and the credentials that triggers use."""

from __future__ import annotations

import uuid
from typing import Any

from perdure.model import inputs
from perdure.model.effects import NewRun
from perdure.model.errors import PerdureError
from perdure.model.flows import FlowSpec
from perdure.model.secrets import MissingSecret, Secret, use_in_this_task
from perdure.model.text import readable
from perdure.store.database import Database
from perdure.store.encryption import Keys
from perdure.store.secrets import load_secrets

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


async def use_secrets_of(database: Database, workspace: str) -> None:
    """Makes the workspace's secrets readable for the rest of this task, which must not serve another workspace."""
    use_in_this_task(await load_secrets(database, workspace, Keys()))


def credential(name: str | None) -> str:
    """The value of a trigger's secret. From then on it is censored in logs and in the input of runs."""
    # One that was read from a file often ends in a newline, and an empty one would let anybody in.
    if value := Secret(name or "").reveal().strip():
        return value
    raise MissingSecret(f"The secret {name} is empty. Give it a value with `perdure secret set {name}`.")


def explain(error: Exception) -> str:
    return readable(str(error) if isinstance(error, PerdureError) else f"{type(error).__name__}: {error}", 1000)
