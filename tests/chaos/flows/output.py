"""Streams, progress and limits."""

import asyncio
import random

import perdure
from perdure import step
from tests.chaos.flows.tokens import execution, link, ordinary, walk, work
from tests.support.effects import effect

PIECES = 5
FAILS_AT = 3  # a first attempt fails after so many pieces
AT_ONCE, RATE, PERIOD = 2, 3, 0.8  # the terms of each limit
METERED = 4


def _fail_once(done):
    if done >= FAILS_AT and perdure.context().attempt == 1:
        raise ConnectionError("the first attempt always fails")


@step(retries=1, backoff=0.05)
async def narrate(after: list[str]) -> str:
    token = execution("narrate", after)
    for number in range(PIECES):
        _fail_once(number)
        perdure.stream([token, number])
        await asyncio.sleep(random.uniform(0, 0.1))
    return token


@ordinary
async def narrator() -> str:
    perdure.stream("begun")
    perdure.stream(token := await narrate([]))
    await perdure.sleep(1.1)  # it parks, so all of this is replayed
    perdure.stream("woken")
    perdure.stream(token := await link([token], longest=0.2))
    return token


@step(retries=1, backoff=2)  # so that it parks, and another claim reads its progress
async def haul(after: list[str]) -> str:
    done = perdure.context().progress or 0
    token = execution("haul", after, resumed=done)
    for number in range(done, PIECES):
        _fail_once(number)
        await asyncio.sleep(random.uniform(0, 0.1))
        effect("piece", number=number)
        perdure.progress(number + 1)
    return token


@ordinary
async def hauler() -> str:
    return await link([await haul([])])


@step
async def call_service(after: list[str], service: str) -> str:
    return await work("call_service", after, longest=0.4, service=service)


@ordinary
async def metered(service: str) -> str:
    """It alone asks for more than either term of its limit allows."""
    call = call_service.options(limit=perdure.Limit(service, concurrency=AT_ONCE, rate=(RATE, PERIOD)))
    token = await walk(1)
    return await link(await asyncio.gather(*(call([token], service) for _ in range(METERED))))
