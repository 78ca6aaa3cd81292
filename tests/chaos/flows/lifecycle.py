"""Sagas, deadlines, failure handlers, exclusive keys, a child's options and schedules that are made at run time."""

import asyncio
from contextlib import suppress
from datetime import datetime

import perdure
from perdure import step
from tests.chaos.flows.tokens import link, ordinary, walk, work

RESERVATIONS = 3
DELAY = 0.3  # of a child, and of a debounced start


@ordinary
async def mourner(run_id: str, error: perdure.ErrorInfo) -> tuple[str, str]:
    return await walk(1), error.code


@step
async def reserve(after: list[str]) -> str:
    return await work("reserve", after, longest=0.2)


@step
async def undo(reservation: str) -> str:
    return await work("undo", [reservation], longest=0.2)


@step
async def tidy() -> str:
    return await work("tidy", [], longest=0.02)


@step
async def overbook() -> None:
    raise perdure.StepError("The hotel is full.", code="FULL", retryable=False)


async def trip(ending):
    try:
        async with perdure.saga() as saga:
            after = []
            for _ in range(RESERVATIONS):
                after = [await reserve(after)]
                saga.undo(undo, *after)
            await ending()
    finally:
        await tidy()


def for_ever():
    return perdure.receive("never")


@ordinary(cleanup="1h", on_failure=mourner)
async def failed_trip() -> None:
    await trip(overbook)


@ordinary(cleanup="1h", on_failure=mourner)
async def cancelled_trip() -> None:
    await trip(for_ever)


@ordinary(cleanup="1h", on_failure=mourner)
async def late_trip() -> None:
    await trip(for_ever)


async def visit(parks):
    token = await walk(1, longest=0.2)
    if parks:
        await perdure.sleep(1.1)
    return await link([token])


@ordinary(exclusive="name")
async def tenant(name: str, parks: bool) -> str:
    return await visit(parks)


@ordinary(exclusive="name", overlap="replace")
async def usurper(name: str, parks: bool) -> str:
    return await visit(parks)


@ordinary(exclusive="name")
async def mailbox(name: str) -> tuple[str, int]:
    """Takes one message, and completes with the others unread."""
    number = await perdure.receive("put")
    return await walk(1, longest=0.1), number


@ordinary(exclusive="name")
async def digest(name: str, number: int) -> tuple[str, int]:
    return await walk(1, longest=0.5), number


@ordinary
async def express(after: str) -> str:
    return await walk(1, after)


@ordinary(on_failure=mourner)
async def overdue() -> None:
    await for_ever()


async def give_up_on(call):
    with suppress(perdure.PerdureError):
        await call


@ordinary
async def dispatcher(name: str) -> str:
    sent = express(await walk(1)).options(key=f"child of {name}", priority=5, delay=DELAY, tags=["express"])
    token, _ = await asyncio.gather(sent, give_up_on(overdue().options(deadline=DELAY)))
    return await link([token])


@ordinary
async def reminder(name: str, scheduled_at: datetime | None = None) -> str:
    return await walk(1)
