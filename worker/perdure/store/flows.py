"""Flows as the database knows them."""

import msgspec

from perdure.model.errors import NotFound, did_you_mean
from perdure.model.flows import FlowSpec
from perdure.store.database import Database, Row

_JSON = ("input_schema", "triggers", "older_inputs")


def spec_of(row: Row) -> FlowSpec:
    parsed = {name: msgspec.json.decode(row[name]) for name in _JSON if name in row}
    return msgspec.convert({**row, **parsed}, FlowSpec)


async def find(database: Database, workspace: str, name: str, version: int | None) -> FlowSpec:
    """What a start by name would run."""
    if row := await database.row("find_flow", workspace, name, version):
        return spec_of(row)
    known = dict(await database.fetch("flow_versions", workspace))
    if name in known:
        raise NotFound(f"Flow {name} has no version {version}; it has {', '.join(map(str, known[name]))}.")
    advice = did_you_mean(name, known) or " Start a worker that serves it, or publish it, first."
    raise NotFound(f'There is no flow "{name}".{advice}')
