"""What a user asks of the engine, and notes of its answers."""

import asyncio
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime

import perdure


def now():
    """The database has the same clock."""
    return datetime.now(UTC)


@dataclass
class Order:
    """A run that the engine has accepted."""

    flow: str
    run: perdure.Run
    key: str | None = None  # the user's
    asked_at: datetime | None = None  # before the first try to start it
    version: int | None = None  # as it was reported before the run could have ended
    sent: Counter = field(default_factory=Counter)  # tries, by signal
    emitted: dict = field(default_factory=dict)  # by its number, whether the try to emit an event was answered
    answers: list = field(default_factory=list)  # to its asks, or to its debounced starts
    streamed: list = field(default_factory=list)  # as they were read while it executed
    state: dict | None = None  # at its end
    cancelled: bool = False  # or replaced; it may have completed first
    unscheduled_at: datetime | None = None
    first_seen_finished: perdure.RunInfo | None = None

    async def see_end(self):
        try:
            await insist(self.run.result)
        except perdure.NotFound:
            return  # the checker will say that it is lost
        except (perdure.RunFailed, perdure.RunCancelled):
            pass
        if self.flow in ("evolving", "teller"):
            self.state = await insist(self.run.state)
        self.first_seen_finished = await whole_info(self.run)


async def insist(call, *arguments, **options):
    """As a caller that rides out an outage."""
    while True:
        try:
            return await call(*arguments, **options)
        except perdure.Unavailable:
            await asyncio.sleep(0.2)


async def unless_finished(call, *arguments):
    with suppress(perdure.Refused, perdure.NotFound):
        await insist(call, *arguments)


async def whole_info(run):
    while (info := await insist(run.info)).log_error and "Cannot" in info.log_error:
        await asyncio.sleep(0.2)
    return info
