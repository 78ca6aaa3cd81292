"""Suspending a flow or a queue, and letting its runs out again."""

from __future__ import annotations

import asyncio
import time
from typing import TYPE_CHECKING

from perdure.model import units
from perdure.model.errors import InvalidInput, NotFound, did_you_mean
from perdure.model.incidents import Suspension
from perdure.model.secrets import censor
from perdure.model.text import check_name, readable
from perdure.store.notify import Notice

if TYPE_CHECKING:
    from perdure.client.session import Session

_CLAIM_UNDER_WAY = 0.1  # seconds for a daemon to hear of a run that it claimed just before the suspension
_TIDYING = 3.0  # seconds spent on taking a backlog out of the queue; claims take out the rest


async def suspensions(session: Session, kind: str | None = None, name: str | None = None) -> list[Suspension]:
    return [Suspension(**row) for row in await session.fetch("list_suspensions", kind, name)]


async def suspend(session: Session, flow: str | None, queue: str | None, reason: str | None) -> Suspension:
    kind, name = _target(flow, queue)
    # A mistyped name would leave the operator sure that the flow has stopped.
    if name not in (known := {row[kind] for row in await session.fetch("flows_and_queues")}):
        raise NotFound(f'There is no {kind} "{name}".{did_you_mean(name, known)}')
    why = readable(censor(reason), 500) if reason else None
    (row,) = await session.fetch("suspend", kind, name, why, session.actor)
    session.notifier.send(Notice.CONTROL)
    await asyncio.sleep(_CLAIM_UNDER_WAY)
    session.notifier.send(Notice.CONTROL)
    deadline = time.monotonic() + _TIDYING
    while await session.value("set_aside_some", kind, name) and time.monotonic() < deadline:
        pass
    return next(iter(await suspensions(session, kind, name)), Suspension(**row))  # unless it is gone already


async def unsuspend(session: Session, flow: str | None, queue: str | None, rate: str | int | None) -> Suspension:
    kind, name = _target(flow, queue)
    count, period = (None, 1.0) if rate is None else units.rate(rate)
    while rate and await session.value("set_aside_some", kind, name):
        pass  # only runs that are set aside keep to the rate
    (row,) = await session.fetch("unsuspend", kind, name, count and count / period, session.actor)
    if await session.database.value("let_out"):
        session.notifier.send(Notice.READY)
    return Suspension(**row)


def _target(flow: str | None, queue: str | None) -> tuple[str, str]:
    if (flow is None) == (queue is None):
        raise InvalidInput("Name either a flow or a queue.")
    return ("flow", check_name(flow, "A flow's name")) if queue is None else ("queue", check_name(queue, "A queue"))
