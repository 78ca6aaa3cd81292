"""What an operator's actions on many runs look like from outside: suspensions, bulk actions and backfills."""

from datetime import datetime
from typing import Any, Literal

import msgspec

Action = Literal["cancel", "pause", "resume", "retry", "replay"]
MOST_COUNTED = 10_000  # as in perdure.list_suspensions


class Suspension(msgspec.Struct, frozen=True, kw_only=True):
    """A flow or a queue that is suspended, or whose runs are being let out again."""

    kind: Literal["flow", "queue"]
    name: str
    by: str
    reason: str | None
    suspended_at: datetime
    lifted_at: datetime | None
    rate: float | None  # how many runs are let out a second, once it is lifted
    held: int  # runs that would execute now, were it not for this; they are counted up to MOST_COUNTED

    def describe_held(self) -> str:
        return f"{self.held:,} run{'s' * (self.held != 1)}{' or more' * (self.held == MOST_COUNTED)}"


class Bulk(msgspec.Struct, frozen=True, kw_only=True):
    """An action on many runs, and how far it has got."""

    id: str
    action: Action
    filter: dict[str, Any]
    by: str
    created_at: datetime
    finished_at: datetime | None
    stopped_by: str | None
    total: int
    done: int
    refused: int
    left: int
    waiting: str | None  # why it is not going on now
    refusals: dict[str, str]  # the first few, by run
    warnings: dict[str, list[str]]


class Backfill(msgspec.Struct, frozen=True, kw_only=True):
    """The ticks of a period: how many got a run now, and how many had one."""

    started: int
    existing: int
    warnings: list[str]
