"""Reading what is kept beside runs' logs: the names of their streams, their progress, and what limits hold back."""

from __future__ import annotations

from typing import TYPE_CHECKING

from perdure.model import codec
from perdure.model.output import Progress
from perdure.model.permits import HeldBack, LimitInfo, with_rate

if TYPE_CHECKING:
    from perdure.client.session import Session
    from perdure.model.runs import RunInfo


async def add_output(session: Session, run: RunInfo) -> None:
    """Fills in a run's `streams`, `progress` and `held_back`."""
    row = await session.about(run.id, "run_output")
    run.streams = row["streams"]
    run.progress = [Progress(step, codec.decode(value), at) for step, value, at in row["progress"]]
    if row["is_held_back"]:
        run.held_back = [HeldBack(**with_rate(held)) for held in await session.fetch("held_back", run.id)]


async def list_limits(session: Session) -> list[LimitInfo]:
    return [LimitInfo(**with_rate(row)) for row in await session.fetch("list_limits")]
