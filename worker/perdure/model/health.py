"""How flows are faring: their failures, their counts and their durations."""

from datetime import datetime

import msgspec


class FailureGroup(msgspec.Struct, kw_only=True):
    """The runs of one flow that failed, or are retrying, in one step with one code."""

    flow: str
    step: str | None  # its name; None for a failure outside any step
    code: str
    retrying: int
    failed: int
    replayed: int  # those of the failed runs that have been replayed
    first_seen: datetime
    last_seen: datetime
    message: str  # this and `run_id` are those of the latest failure
    run_id: str


class FlowHealth(msgspec.Struct, kw_only=True):
    """How many of a flow's runs are in each state, counted up to 10,000, and how many have ended since `since`."""

    flow: str
    queued: int
    running: int
    waiting: int
    paused: int
    retrying: int  # these are also among the four above
    since: datetime
    completed: int
    failed: int
    replayed: int  # those of the failed runs that have been replayed
    failure_rate: float | None  # failed, as a share of completed and failed


class Percentiles(msgspec.Struct, kw_only=True):
    """The durations of what ended in the period that begins `at`, to within 5%."""

    at: datetime
    count: int
    median_ms: float | None
    p95_ms: float | None


class Series(msgspec.Struct, kw_only=True):
    """The durations of a flow's runs or of one of its steps: in all, and in each period that had any."""

    step: str | None  # None for the runs
    overall: Percentiles
    periods: list[Percentiles]


class Deploy(msgspec.Struct, kw_only=True):
    """The first start of a build, or a change of a graph flow's version."""

    at: datetime
    what: str


class Durations(msgspec.Struct, kw_only=True):
    """How long a flow's runs and steps have taken since `since`, and the deploys in that time."""

    since: datetime
    runs: Series
    steps: list[Series]  # those that took the most time in all come first
    deploys: list[Deploy]
