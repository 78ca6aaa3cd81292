"""The age of the oldest snapshot. While one is open, vacuum leaves every dead row in the queue's indexes."""

from perdure.executor.protocol import uptime
from perdure.store.database import Database


class OldestSnapshot:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._first_seen: dict[tuple[int, str], float] = {}

    async def age(self) -> float:
        """Postgres hides when another role's transaction began, so that one counts from when it was first seen."""
        rows, now = await self._database.fetch("open_snapshots"), uptime()
        self._first_seen = {
            (pid, horizon): self._first_seen.get((pid, horizon), now) if age is None else now - age
            for pid, horizon, age in rows
        }
        return now - min(self._first_seen.values(), default=now)
