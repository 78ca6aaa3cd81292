"""Runs, steps, claims, flows and workers as the client reports them.

A class's docstring becomes part of the stored input schema of any flow that takes one. So the exported classes that
were released without a docstring, and those inside them, are described in comments.
"""

import enum
from datetime import datetime
from typing import Any, Generic, TypeVar

import msgspec

from perdure.model.errors import ErrorInfo
from perdure.model.output import Progress
from perdure.model.permits import HeldBack

T = TypeVar("T")


# Where a run stands. A waiting run goes on by itself when its wait ends; a paused one needs someone to act.
class Status(enum.StrEnum):
    PENDING = "pending"
    RUNNING = "running"
    WAITING = "waiting"
    PAUSED = "paused"
    COMPLETED = "completed"
    FAILED = "failed"
    CANCELLED = "cancelled"

    @property
    def finished(self) -> bool:
        """Whether the run has ended for good: completed, failed or cancelled."""
        return self in (Status.COMPLETED, Status.FAILED, Status.CANCELLED)


# One step, wait or child of a run, as `Run.info` lists them.
class StepInfo(msgspec.Struct, kw_only=True):
    key: str
    name: str
    kind: str  # step, wait, child, clock or group
    status: str  # a run's statuses, or skipped
    input: Any = None
    output: Any = None
    error: ErrorInfo | None = None
    attempts: int = 1
    started_at: datetime
    duration_ms: float | None = None
    epoch: int  # the claim that executed it; 0 if it was reused from another run
    replayed_by: list[int] = []
    interrupted_in: list[int] = []  # claims that began it and ended before its result was committed
    until: datetime | None = None  # the next attempt, or the deadline
    child_id: str | None = None
    rows: int | None = None
    resolved_by: str | None = None  # the operator who gave it its outcome


# One stretch of time for which a worker held the run. `epoch` numbers a run's claims.
class ClaimInfo(msgspec.Struct, kw_only=True):
    epoch: int
    worker: str
    build: str
    reason: str  # why it began
    ended: str | None  # how it ended
    detail: str | None = None
    started_at: datetime
    ended_at: datetime | None
    replayed: int | None  # steps skipped; None if replay never reached the end of the log


class WaitInfo(msgspec.Struct, kw_only=True):
    """An open approval, form or request for a connection."""

    run_id: str
    key: str
    kind: str
    title: str
    link: str
    schema: dict[str, Any] | None
    opened_at: datetime
    until: datetime | None


class AuditRecord(msgspec.Struct, kw_only=True):
    """Who did what."""

    at: datetime
    by: str  # a token's name, the user of the system that a client ran on, or "link"
    action: str
    flow: str | None  # for an action on a flow
    detail: str | None


class UnreadSignal(msgspec.Struct, kw_only=True):
    """A signal that the run has not taken."""

    name: str
    payload: Any  # None once the payloads before it add up to 2 MiB
    sent_at: datetime
    asked: bool  # whether it came from `ask`


class Retrying(msgspec.Struct, kw_only=True):
    """A step that has failed and will be tried again."""

    step: str  # its key
    attempts: int  # those that failed
    code: str
    message: str
    since: datetime
    next_at: datetime


# A run without its payloads and steps, as `Client.runs` lists them.
class RunSummary(msgspec.Struct, kw_only=True):
    id: str
    workspace: str
    flow: str
    version: int
    key: str | None
    status: Status
    resuming: bool
    reason: str | None  # why it is blocked, or why it was cancelled
    epoch: int
    priority: int
    tags: list[str]
    spent: float
    error: ErrorInfo | None
    parent_id: str | None
    continued_as: str | None
    replay_of: str | None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    retrying: Retrying | None = None
    cancelling: bool = False  # it has been cancelled, and is cleaning up
    exclusive: str | None = None  # the value that it holds or waits for; empty if the whole flow is exclusive
    held_by: str | None = None  # while it waits for that value, the run that holds it
    deadline: datetime | None = None


# All that `Run.info` tells of a run.
class RunInfo(RunSummary, kw_only=True):
    input: Any
    output: Any
    claims: list[ClaimInfo]
    steps: list[StepInfo]
    waits: list[WaitInfo]
    signals: list[str] = []  # those that would wake it
    unread: list[UnreadSignal] = []  # the oldest 100
    unread_count: int = 0
    streams: list[str] = []  # the names of those that have items
    progress: list[Progress] = []  # of steps that have not completed, the latest 100
    held_back: list[HeldBack] = []  # the limits in whose queues it waits
    paused_by: str | None = None  # operator, diverged, safety, storage, lapses or error
    pause_requested: bool = False
    audit: list[AuditRecord] = []
    log_error: str | None = None  # why `steps` is empty although the run has a log


class LogLine(msgspec.Struct, kw_only=True):
    """One line that a run's flow code or one of its steps printed or logged."""

    at: datetime
    epoch: int
    step: str | None  # None for flow code
    attempt: int | None
    level: str  # a logging level's name in lower case, or stdout or stderr
    message: str
    fields: dict[str, Any]


class FlowInfo(msgspec.Struct, kw_only=True):
    """One version of a flow: its limits, the schema of its input, and how many workers serve it."""

    name: str
    version: int
    graph: bool
    active: bool  # whether a start by name, or a trigger, gets this version
    enabled: bool
    queue: str
    workers: int  # live ones that serve it
    safety_pause: str | None  # why the breaker is open
    concurrency: int | None
    concurrency_key: str | None
    rate_count: int | None
    rate_period: float | None
    spend_cap: float | None
    spent: float
    input_schema: dict[str, Any]
    seen_at: datetime


class WorkerInfo(msgspec.Struct, kw_only=True):
    """A worker: whether it is live, the flows that it serves, and how many runs it holds."""

    id: str
    build: str
    live: bool
    slots: int
    leases: int
    flows: list[str]  # as name@version
    started_at: datetime
    seen_at: datetime


class LeaseInfo(msgspec.Struct, kw_only=True):
    """A run that a worker holds. Another worker may take it over if the lease is not renewed by `until`."""

    run_id: str
    flow: str
    version: int
    worker: str
    epoch: int
    claimed_at: datetime
    until: datetime


class Outcomes(msgspec.Struct, kw_only=True):
    """The runs that ended in the minute, hour or day that begins `at`."""

    at: datetime
    completed: int
    failed: int
    cancelled: int
    mean_ms: float | None
    longest_ms: float | None


class WorkspaceInfo(msgspec.Struct, kw_only=True):
    """A workspace's name and its limits on the new runs that replaying makes."""

    name: str
    replays_per_minute: int
    max_replay_depth: int


class Replays(msgspec.Struct):
    """The outcome of a bulk replay, by the old run's id."""

    started: dict[str, str]  # the new run's id
    refused: dict[str, str]  # why not
    warnings: dict[str, list[str]] = {}  # why a replay that was started may be unwise
    left: int = 0  # matching runs beyond the limit


class Cancellations(msgspec.Struct):
    """The outcome of a bulk cancel."""

    cancelled: list[str]
    refused: dict[str, str]  # why not, by id
    left: int = 0  # matching runs beyond the limit


class Page(msgspec.Struct, Generic[T]):
    """One page of a list. Pass `next` as the cursor to get the following page; it is None on the last."""

    items: list[T]
    next: str | None = None  # the cursor of the following page


class Attempt(msgspec.Struct, kw_only=True):
    """One attempt of a step, and how it ended."""

    number: int
    epoch: int
    status: str  # a step's statuses, or interrupted
    started_at: datetime
    duration_ms: float | None
    error: ErrorInfo | None


class StepDetail(StepInfo, kw_only=True):
    """A step, with each of its attempts in `tries`."""

    tries: list[Attempt]


class Bar(msgspec.Struct, kw_only=True):
    """A step without its payloads, or a scope that holds steps: a loop, an iteration, a task."""

    key: str
    kind: str  # a step's kinds, or scope
    status: str
    started_at: datetime
    duration_ms: float | None
    attempts: int = 1
    child_id: str | None = None
    rows: int | None = None
    retrying: bool = False  # its last attempt failed, and it waits for the next
    resolved_by: str | None = None
    nested: int = 0  # the bars directly under it
    steps: int = 0  # all the steps under it,
    unfinished: int = 0  # and those of them that have not ended
    failed: int = 0


class Timeline(Page[Bar], kw_only=True):
    """A page of the bars directly under `parent`, in a run's tree of steps."""

    previous: str | None
    parent: Bar | None  # None while the run has no step
    failed_step: str | None  # the one that failed the run, or else the first that failed


class Share(Page[Bar], kw_only=True):
    """A page of the steps in one part of a lane. `count` is the number in the whole part."""

    count: int


class Lane(ClaimInfo, kw_only=True):
    """What one claim did with the run's steps. Times are those of the original execution."""

    from_log: Share
    executed: Share
    in_flight: Share  # begun, with no result committed: they run again in a later claim
