"""A flow that usually ends after its first step, and sometimes does not."""

import os

from perdure import flow, step
from tests.support.effects import effect, gate


@step
async def do(name: str) -> str:
    effect(name)
    await gate(name)
    effect(f"{name} ended")
    return name


@flow
async def usually_short(first: str, then: str = "") -> str:
    await do(first)
    if then == "die":
        os._exit(1)
    return await do(then) if then else first
