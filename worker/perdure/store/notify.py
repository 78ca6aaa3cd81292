"""An empty NOTIFY says that something is worth a look. Polling alone is correct, so a lost one is harmless."""

from __future__ import annotations

import asyncio
import enum
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress

from perdure.model.errors import Unavailable
from perdure.store.connecting import is_pooled
from perdure.store.database import Connection, Database

# NOTIFY takes a lock that all commits with one share, so a sender leaves this long between two.
_SPACING = 0.002
_PATIENCE = 0.025
_REPEAT_AFTER = (0.01, 0.03, 0.1)
_PING_EVERY = 15.0
# No notification comes through a pooler, so behind one the listener acts this often as if all had come.
_POOLED_EVERY = 0.1


class Notice(enum.StrEnum):
    READY = "perdure_ready"  # a run can be claimed
    CONTROL = "perdure_control"  # a held run has a new message, or was paused or cancelled
    ENDED = "perdure_ended"  # a run has finished
    ANSWERED = "perdure_answered"  # an ask has its answer


# By what `perdure.deliver_to` answered.
_AFTER_DELIVERY = {"ready": [Notice.READY], "held": [Notice.CONTROL], "ended": [Notice.CONTROL, Notice.ENDED]}


class Notifier:
    """Sends notifications in the background, in transactions of their own. Repeats that gather are sent as one."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._due: set[Notice] = set()
        self._task: asyncio.Task[None] | None = None
        self._repeating: asyncio.Task[None] | None = None
        self._delivering: asyncio.Task[None] | None = None
        self._pauses: list[float] = []  # before each delivery that is still to be tried

    def send(self, *notices: Notice, patient: bool = False) -> None:
        """A `patient` one waits for others to join it, or a busy sender would keep its listeners busy too."""
        self._due.update(notices)
        if self._due and (self._task is None or self._task.done()):
            self._task = asyncio.create_task(self._drain(_PATIENCE if patient else 0))

    def repeat(self, notice: Notice) -> None:
        """Sends it a few more times, for a write in someone else's transaction, whose commit we do not see."""
        if self._repeating:
            self._repeating.cancel()
        self._repeating = asyncio.create_task(self._repeat(notice))

    async def _repeat(self, notice: Notice) -> None:
        for pause in _REPEAT_AFTER:
            await asyncio.sleep(pause)
            self.send(notice)

    def deliver_soon(self) -> None:
        """Tries a few deliveries, for a message in someone else's transaction. A later commit waits for a sweep."""
        self._pauses = list(_REPEAT_AFTER)
        if self._delivering is None or self._delivering.done():
            self._delivering = asyncio.create_task(self._deliver())

    async def _deliver(self) -> None:
        while self._pauses:
            await asyncio.sleep(self._pauses.pop(0))
            with suppress(Unavailable):
                self.delivered(await self._database.value("deliver"))

    def delivered(self, outcomes: Iterable[str | None]) -> None:
        self.send(*(notice for outcome in outcomes for notice in _AFTER_DELIVERY.get(outcome or "", ())))

    async def flush(self) -> None:
        if self._repeating:
            self._repeating.cancel()
        if self._delivering:
            self._delivering.cancel()
            await asyncio.wait([self._delivering], timeout=2)
        if self._task:
            await asyncio.wait([self._task], timeout=2)
            self._task.cancel()

    async def _drain(self, delay: float) -> None:
        if delay:
            await asyncio.sleep(delay)
        rounds = 0
        while self._due:
            due, self._due = list(self._due), set()
            with suppress(Unavailable):
                await self._database.fetch("notify", due)
            # An unbroken stream of notifications says little, so it is thinned.
            rounds += 1
            await asyncio.sleep(max(delay, _SPACING * min(rounds, 10)) if self._due else 0)


async def listen(url: str, callbacks: Mapping[Notice, Callable[[], None]]) -> None:
    """Calls back for each notice, and for all of them whenever some may have been missed. Runs until cancelled."""
    with closing(Database(url, "listener")) as database:
        while True:
            with suppress(Unavailable):
                async with database.connection() as connection:
                    if is_pooled(connection):
                        break
                    await _listen_on(connection, callbacks)
            await asyncio.sleep(0.5)
    while True:
        for callback in callbacks.values():
            callback()
        await asyncio.sleep(_POOLED_EVERY)


async def _listen_on(connection: Connection, callbacks: Mapping[Notice, Callable[[], None]]) -> None:
    lost = asyncio.Event()
    connection.add_termination_listener(lambda _: lost.set())
    async with asyncio.timeout(_PING_EVERY):
        for notice in callbacks:
            await connection.add_listener(notice, lambda _c, _pid, name, _payload: callbacks[name]())
    for callback in callbacks.values():
        callback()
    while True:
        with suppress(TimeoutError):
            async with asyncio.timeout(_PING_EVERY):
                await lost.wait()
        await connection.execute("SELECT", timeout=_PING_EVERY / 3)
