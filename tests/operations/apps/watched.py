"""Flows that give metrics and traces something to show."""

import asyncio
import os

import perdure
from perdure import flow, step
from tests.support.effects import effect, gate


@step
async def first() -> int:
    return 1


@step
async def slow() -> None:
    await asyncio.sleep(0.1)


@step
async def held() -> None:
    effect("held")
    await gate("held")


@step(retries=1, backoff=0.01)
async def flaky() -> None:
    if perdure.context().attempt == 1:
        raise perdure.StepError("Try again", code="FLAKY", retryable=True)


@step(retries=1, backoff=3600)
async def unavailable() -> int:
    raise perdure.StepError("Try much later", code="HTTP_503", retryable=True)


@step
async def broken() -> None:
    raise perdure.StepError("It broke", code="BROKEN")


@step
async def variables(names: list[str]) -> list[str | None]:
    return [os.environ.get(name) for name in names]


@step
async def bulk() -> bytes:
    return os.urandom(60_000)


@flow
async def quick() -> int:
    return await first()


@flow
async def failing() -> None:
    await broken()


@flow(queue="reports")
async def late_failure() -> None:
    await asyncio.gather(first(), slow())
    await broken()


@flow(cleanup="1m")
async def tidy() -> None:
    try:
        await held()
    finally:
        await first()


@flow(isolation="shared")
async def sharing() -> None:
    await held()


@flow
async def journey() -> None:
    await first()
    await held()
    await flaky()
    await quick()
    await perdure.approval("Go on?")


@flow
async def retrying() -> int:
    return await unavailable()


@flow
async def parent() -> None:
    await journey()


@flow(concurrency=1)
async def single() -> None:
    await held()


@flow
async def bulky() -> None:
    await perdure.receive("go")
    for _ in range(20):
        await bulk()
    await held()


@flow
async def environment(names: list[str]) -> list[str | None]:
    return await variables(names)
