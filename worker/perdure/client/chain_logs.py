"""The lines of a run and of the runs that continue it, read as one log."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from perdure.client import timeline
from perdure.model.errors import InvalidInput, NotFound

if TYPE_CHECKING:
    from perdure.client.session import Session
    from perdure.model.runs import LogLine

# A count of lines, after the id of their run if that is not the one that was named.
_CURSOR = re.compile(r"(?:([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})\.)?([0-9]{1,18})")
_RUNS_IN_A_READ = 100


class LineReader:
    """Reads on from where it stopped, so following a chain costs only what is new."""

    def __init__(self, session: Session, run_id: str, cursor: str | None = None) -> None:
        if not (place := _CURSOR.fullmatch("0" if cursor is None else cursor)):
            raise InvalidInput(f"The cursor {cursor!a} is not one that a page gave.")
        self._session = session
        self._named = session.checked_id(run_id)
        self._run: str = place[1] or self._named
        self._position = int(place[2])
        self.more = True  # the last read did not get to the end of what is stored
        self.ended = False  # the chain has ended, and every line is read

    @property
    def cursor(self) -> str:
        return str(self._position) if self._run == self._named else f"{self._run}.{self._position}"

    async def read(self, limit: int) -> list[LogLine]:
        """Returns up to `limit` lines. It reads a limited number of runs, so there may be `more` after fewer."""
        session, lines = self._session, list["LogLine"]()
        self.more = True
        for _ in range(_RUNS_IN_A_READ):
            try:
                link = await session.about(self._run, "run_link")
                stored = (await session.log_cache.get(self._run, link["entries"])).lines
            except NotFound:
                if self._run == self._named:
                    raise
                # Retention has deleted it, and so the runs before it.
                self._run, self._position = (await session.about(self._named, "run_link"))["next"] or self._named, 0
                continue
            page = stored[self._position : self._position + limit - len(lines)]
            lines += map(timeline.line, page)
            self._position += len(page)
            if self._position < len(stored):
                break
            if link["next"] is None:
                self.more, self.ended = False, link["finished"]
                break
            self._run, self._position = link["next"], 0
        return lines
