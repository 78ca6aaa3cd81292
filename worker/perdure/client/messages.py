"""Sending signals and asks to a run."""

from __future__ import annotations

import asyncio
import uuid
from typing import TYPE_CHECKING, Any, NamedTuple

from perdure.model import units
from perdure.model.answers import check_message, unanswered
from perdure.model.inbox import signal_topic

if TYPE_CHECKING:
    from perdure.client.joining import Joined
    from perdure.client.session import Session


class Reply(NamedTuple):
    key: str
    status: str  # answered, failed, or open if the time ran out
    data: bytes = b""  # the value or the error


async def signal(
    session: Session, run_id: str, name: str, payload: Any, key: str | None, joined: Joined | None
) -> None:
    message = session.checked_id(run_id), name, check_message(name, payload, key), key, False, session.actor
    if joined:
        await session.open()
        await joined.write(session.database, "post_message", session.workspace, *message)
        session.notifier.deliver_soon()
    else:
        await _post(session, message)


async def ask(
    session: Session, run_id: str, name: str, payload: Any, key: str | None, timeout: units.Duration | None
) -> Reply:
    """Raises Refused if there will be no answer. The time counts from when the ask is in the run's inbox."""
    limit = None if timeout is None else units.seconds(timeout, "timeout")
    key = str(uuid.uuid4()) if key is None else key
    message = session.checked_id(run_id), name, check_message(name, payload, key), key, True, session.actor
    address, topic = await _post(session, message), signal_topic(name)
    try:
        async with asyncio.timeout(limit):
            row = await session.answer(address, topic, key)
    except TimeoutError:
        if not (rows := await session.database.fetch("answers", [address], [topic], [key])):
            return Reply(key, "open")
        row = rows[0]
    if row["answer"] is None:
        raise unanswered(f"Run {run_id}", name, row["outcome"])
    return Reply(key, row["outcome"], row["answer"])


async def _post(session: Session, message: tuple[Any, ...]) -> str:
    """Posts and delivers in one commit, unless the run's row is locked. Returns the run's address."""
    ((address, delivery),) = await session.fetch("post_and_deliver", *message)
    if delivery == "busy":
        await session.deliver(address)
    else:
        session.notifier.delivered([delivery])
    return str(address)
