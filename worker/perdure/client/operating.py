"""The client's methods that act on many runs: suspensions, schedules and bulk actions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from perdure.client import bulk, schedules, suspending
from perdure.model.runs import Cancellations, Replays

if TYPE_CHECKING:
    from datetime import datetime

    from perdure.client.session import Session
    from perdure.engine.flow import FlowCall
    from perdure.model.triggers import Schedule


class OperatingMethods:
    _session: Session

    async def suspend(self, *, flow: str | None = None, queue: str | None = None, reason: str | None = None) -> None:
        """Stops the runs of a flow or a queue at their next step boundary. New runs are accepted, and wait."""
        await suspending.suspend(self._session, flow, queue, reason)

    async def unsuspend(
        self, *, flow: str | None = None, queue: str | None = None, rate: str | int | None = None
    ) -> None:
        """Ends a suspension. With a `rate` such as "10/s", the runs that it held go on no faster than that."""
        await suspending.unsuspend(self._session, flow, queue, rate)

    async def schedule(self, name: str, call: FlowCall[Any], schedule: Schedule) -> None:
        """Starts a run of `call` at each tick, until `unschedule`. Calling it again replaces the call and the times."""
        await schedules.put(self._session, name, call, schedule)

    async def unschedule(self, name: str) -> bool:
        """Deletes a schedule that `schedule` made, and returns whether there was one. Its runs go on."""
        return await schedules.delete(self._session, name)

    async def cancel_many(
        self,
        /,
        ids: Sequence[str] | None = None,
        *,
        flow: str | None = None,
        status: str | Sequence[str] | None = None,
        tag: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        limit: int = 100,
        reason: str | None = None,
        force: bool = False,
        **filters: Any,
    ) -> Cancellations:
        """Cancels the runs in `ids`, or else up to `limit` unfinished ones that match the filters of `runs`."""
        filters |= {"flow": flow, "status": status, "tag": tag, "since": since, "until": until}
        options = bulk.Options(reason=reason, force=force)
        acted = await _act(self._session, bulk.Order.of("cancel", ids, filters, options), limit)
        return Cancellations(list(acted.done), acted.refused, left=acted.left)

    async def replay_many(
        self,
        /,
        ids: Sequence[str] | None = None,
        *,
        flow: str | None = None,
        status: str | Sequence[str] | None = None,
        tag: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        limit: int = 100,
        from_failed: bool = False,
        from_step: str | None = None,
        version: int | None = None,
        map: Mapping[str, str] | None = None,
        **filters: Any,
    ) -> Replays:
        """Calls `Run.replay` on the runs in `ids`, or else on up to `limit` that match the filters of `runs`.

        Runs that already have a replay do not match, so a second call takes the rest. With no `status`, only failed
        runs match. A child that was awaited by a run that failed or was cancelled is left to that run's replay, unless
        `flow` singles it out.
        """
        filters |= {"flow": flow, "status": status, "tag": tag, "since": since, "until": until}
        options = bulk.Options(from_failed=from_failed, from_step=from_step, version=version, map=dict(map or {}))
        acted = await _act(self._session, bulk.Order.of("replay", ids, filters, options), limit)
        return Replays(acted.done, acted.refused, warnings=acted.warnings, left=acted.left)


async def _act(session: Session, order: bulk.Order, limit: int) -> bulk.Acted:
    return await bulk.act_now(session, order, await bulk.choose(session, order, limit))
