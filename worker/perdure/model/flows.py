"""What is known of a flow without its code."""

from typing import Any

import msgspec


class FlowSpec(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    version: int
    queue: str
    input_schema: dict[str, Any]
    timeout: float | None = None
    concurrency: int | None = None
    concurrency_key: str | None = None
    rate_count: int | None = None
    rate_period: float | None = None
    max_runs_per_minute: int | None = None
    spend_cap: float | None = None
    spend_period: float | None = None
    exclusive: str | None = None  # the path of the argument whose value a run holds; "" for the whole flow
    overlap: str | None = None
    deadline: float | None = None
    on_failure: str | None = None
    on_failure_version: int | None = None  # None means what a start by name would run
    steps: list[str] | None = None
    triggers: list[dict[str, Any]] = []
    isolation: str | None = "process"
    handlers: list[str] = []  # the topics of the signals that change its state
    older_inputs: list[dict[str, Any]] = []  # the input schemas of other live builds, if it was found by name
    id: int | None = None  # its row, if it was read from the database


class Manifest(msgspec.Struct, frozen=True):
    """A loaded app: its flows, a hash of its source, and the files that went into that hash."""

    flows: list[FlowSpec]
    build: str
    files: list[str]
    # `module:variable` to a flow's name and version, for targets such as `app.py:checkout`.
    variables: dict[str, tuple[str, int]]
    capabilities: list[str] = []  # the actions and steps that graph flows may use
