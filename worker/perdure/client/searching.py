"""The client's methods that find runs and failures."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any

from perdure.client import reading
from perdure.model import units
from perdure.model.filters import RunFilter
from perdure.model.health import FailureGroup
from perdure.model.runs import RunSummary
from perdure.model.text import check_name

if TYPE_CHECKING:
    from perdure.client.session import Session

_FOUND_EACH_WAY = 8


class SearchMethods:
    _session: Session

    async def runs(
        self,
        *,
        flow: str | None = None,
        status: str | Sequence[str] | None = None,
        tag: str | None = None,
        parent: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        before: str | None = None,
        limit: int = 100,
        queue: str | None = None,
        step: str | None = None,
        error: str | None = None,
        retrying: bool = False,
        ended_since: datetime | None = None,
        input: Mapping[str, Any] | None = None,
    ) -> list[RunSummary]:
        """Lists the runs that match, newest first. For the next page, pass the last one's id as `before`.

        `step` and `error`, which is a code, match a run that failed that way or is retrying after it. `since` and
        `until` are about when a run was created. With `ended_since`, the run that ended last comes first. `input`
        is a mapping such as `{"order.id": 7}`, and needs a flow and a period.
        """
        session = self._session
        wanted = RunFilter.of(
            flow=flow, queue=queue, status=status, tag=tag, step=step, error=error, retrying=retrying, since=since,
            until=until, ended_since=ended_since, parent=parent and session.checked_id(parent), input=input,
        )  # fmt: skip
        before = session.checked_id(before) if before else None
        rows = await session.fetch("match_runs", wanted.to_json(), before, units.count(limit, "limit"))
        return await reading.summaries(session, rows)

    async def failures(
        self,
        *,
        since: datetime | None = None,
        flow: str | None = None,
        queue: str | None = None,
        status: str | Sequence[str] | None = None,
        tag: str | None = None,
        step: str | None = None,
        error: str | None = None,
        retrying: bool = False,
        input: Mapping[str, Any] | None = None,
        limit: int = 100,
    ) -> list[FailureGroup]:
        """Groups failures by flow, step and code, the largest group first. The filters are those of `runs`.

        It covers the runs that are retrying now, and those that failed since `since`: by default in the last hour.
        """
        wanted = RunFilter.of(
            flow=flow, queue=queue, status=status, tag=tag, step=step, error=error, retrying=retrying, input=input,
            ended_since=since or datetime.now(UTC) - timedelta(hours=1),
        )  # fmt: skip
        rows = await self._session.fetch("failure_groups", wanted.to_json(), units.count(limit, "limit"))
        return [FailureGroup(**row) for row in rows]


async def search(session: Session, text: str) -> list[RunSummary]:
    """A few of the runs whose key begins with `text`, then of those whose id does, then of those with that tag."""
    digits = check_name(text, "A search").lower().replace("-", "")
    ids = [digits.ljust(32, fill) if re.fullmatch("[0-9a-f]{1,32}", digits) else None for fill in "0f"]
    rows = await session.fetch("search_runs", text, *ids, _FOUND_EACH_WAY)
    return await reading.summaries(session, list({row["id"]: row for row in rows}.values()))
