"""Flows whose next step needs no commit before it starts."""

import asyncio

from perdure import flow, step
from tests.support.effects import effect, gate


@step
async def held(name: str) -> str:
    effect(name)
    await gate(name)
    return name


@flow
async def one() -> str:
    return await held("one")


@flow(max_parallel_steps=1)
async def queued() -> list[str]:
    return list(await asyncio.gather(held("first"), held("queued")))
