"""How long steps take, for the page's charts. They are counted in memory and written now and then, so no commit waits.

A daemon that is killed loses its last few seconds of counts, and a write whose answer is lost is not sent again.
"""

from __future__ import annotations

from collections import defaultdict
from contextlib import suppress

from perdure.model.claims import Assignment
from perdure.model.errors import Unavailable
from perdure.model.histograms import bucket_of
from perdure.model.jsonio import to_jsonb
from perdure.store.database import Database

_MOST_COUNTS = 50_000  # between two writes, for an app that makes up a step's name for each run


class StepDurations:
    def __init__(self) -> None:
        self._counts: defaultdict[tuple[str, str, str, int], int] = defaultdict(int)

    def add(self, run: Assignment, step: str, micros: int) -> None:
        """Counts a completed attempt of the step with this name."""
        if len(self._counts) < _MOST_COUNTS:
            self._counts[run.workspace, run.flow, step, bucket_of(micros)] += 1

    async def flush(self, database: Database) -> None:
        counts, self._counts = self._counts, defaultdict(int)
        if counts:
            with suppress(Unavailable):
                await database.fetch("add_step_durations", to_jsonb([(*key, count) for key, count in counts.items()]))
