"""Flows that write or read far more than the others on their worker."""

import asyncio
from dataclasses import dataclass

import perdure
from perdure import flow, step
from tests.support.effects import effect, gate


@step
async def held(name: str) -> None:
    effect(name)
    await gate(name)


@step
async def echo(number: int) -> int:
    return number


@flow
async def small() -> int:
    return await echo(1) + await echo(2)


@flow
async def measure(data: bytes) -> int:
    return len(data)


@flow
async def fan_out(count: int, size: int) -> int:
    await held("before")
    return sum(await asyncio.gather(*(measure(bytes(size)) for _ in range(count))))


@flow
async def hand_on(size: int) -> int:
    await held("before")
    await perdure.continue_as(measure(bytes(size)))


@dataclass
class Pile:
    text: str = ""
    count: int = 0


@flow(state=Pile)
async def pile_up(count: int) -> str:
    await held("before")
    return (await perdure.wait_until(lambda pile: pile.count == count)).text


@pile_up.on("add")
def add(pile: Pile, text: str) -> None:
    pile.text += text[0]
    pile.count += 1
