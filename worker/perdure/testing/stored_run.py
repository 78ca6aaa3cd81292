"""One run as the simulator keeps it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from perdure.model import effects, units
from perdure.model.entries import Entry, decode_entries, encode_entry
from perdure.model.inbox import Message
from perdure.model.runs import Status
from perdure.testing.cancelling import PAST_DEADLINE
from perdure.testing.events import FirstEvent
from perdure.testing.output import StoredOutput

if TYPE_CHECKING:
    from perdure.engine.flow import Flow
    from perdure.model.units import Micros
    from perdure.testing.clock import Timer


@dataclass(eq=False)
class StoredRun:
    """A run and those that continue it, which share its id here, as they share its address in Postgres."""

    id: str
    first_flow: str
    flow: Flow[..., Any]
    part: effects.NewRun  # the latest of them
    first_event: FirstEvent
    parent: StoredRun | None = None
    detached: bool = False
    priority: int = 0
    lineage: frozenset[str] = frozenset()  # the flows whose runs led to this one
    replay_depth: int = 0
    warnings: list[str] = field(default_factory=list)

    status: Status = Status.PENDING
    reason: str | None = None
    not_before: Micros | None = None  # the time of a delayed start
    held_back_by: str | None = None  # "concurrency" or "rate"
    paused_by: str | None = None
    pause_requested: bool = False
    step_budgets: int = 1
    epoch: int = 0
    elapsed: Micros = 0
    log: list[Entry] = field(default_factory=list)
    earlier_logs: list[list[Entry]] = field(default_factory=list)
    outcome: Message | None = None

    state: bytes | None = None
    tags: list[str] = field(default_factory=list)
    spent: float = 0
    children: list[StoredRun] = field(default_factory=list)
    waits: dict[str, tuple[effects.OpenWait, Micros]] = field(default_factory=dict)  # with when each was opened
    inbox: dict[int, Message] = field(default_factory=dict)
    mail: int = 0
    topics: list[str] = field(default_factory=list)  # those that wake it while it is parked
    alarm: Timer | None = None
    output: StoredOutput = field(default_factory=StoredOutput)

    created_at: Micros = 0
    deadline: Micros | None = None
    expiry: Timer | None = None  # at its deadline, or at the limit of its clean-up
    cleanup: float | None = None  # the seconds that it may take to clean up after a cancel
    cancelling: bool = False
    cancel_reason: str | None = None  # None if it is cancelling for its deadline
    handles_failure: bool = False  # another run's on_failure started it
    exclusive_key: str | None = None  # while it holds that, or waits for it
    last_key: str | None = None
    line: dict[StoredRun, None] = field(default_factory=dict)  # of that key
    leader: StoredRun | None = None  # the run whose outcome it takes, in place of executing
    followers: list[StoredRun] = field(default_factory=list)

    @property
    def behind(self) -> StoredRun | None:
        """The run that holds the key which this one waits for."""
        holder = next(iter(self.line), self)
        return None if holder is self else holder

    @property
    def time_allowed(self) -> float | None:
        return None if self.deadline is None else (self.deadline - self.created_at) / 1e6

    @property
    def may_be_debounced(self) -> bool:
        return not (self.epoch or self.parent or self.earlier_logs or self.replay_depth or self.handles_failure)

    def descends_from(self, other: StoredRun) -> bool:
        return self.parent is not None and (self.parent is other or self.parent.descends_from(other))

    @property
    def diverged(self) -> bool:
        return self.paused_by == "diverged"

    @property
    def shown_reason(self) -> str | None:
        """As `perdure.run_summaries` gives it."""
        if self.cancelling and self.status is not Status.PAUSED:
            why = (self.cancel_reason or PAST_DEADLINE).rstrip(".")
            return f"Cleaning up: {why}. {self.reason}" if self.reason else f"Cleaning up: {why}"
        if self.behind and self.exclusive_key and self.status is not Status.PAUSED:
            return f'Waiting for the exclusive key "{self.exclusive_key.rstrip("/")}", which run {self.behind.id} holds'
        if self.pause_requested:
            return "Pausing at the next step boundary"
        if self.status is Status.PENDING and self.not_before is not None:
            return f"Starts at {units.to_datetime(self.not_before):%Y-%m-%d %H:%M:%S} UTC"
        return f"Held back by the flow's {self.held_back_by} limit" if self.held_back_by else self.reason

    def load_log(self) -> list[Entry]:
        """Through its bytes, so that a claim gets no more than a worker would."""
        return decode_entries(len(self.log), b"".join(map(encode_entry, self.log)))
