"""Flows that write or read far more than the others on their worker."""

import asyncio
import random
import zlib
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


@step
async def noise(seed: int, size: int) -> bytes:
    effect("noise")
    return random.Random(seed).randbytes(size)


@flow
async def long_log(count: int, wakes: int = 1) -> tuple[int, bool, int]:
    """Its line, its patch and its child are far into the log, and a replay looks each of them up by key."""
    checksum, large = 0, await noise(-1, 100_000)
    for seed in range(count):
        checksum = zlib.crc32(await noise(seed, 60_000), checksum)
    perdure.log.info("all read")
    patched, from_child = await perdure.patched("late"), await small()
    for _ in range(wakes):
        await perdure.receive("go")
        await held("woken")
    return checksum, patched, from_child + len(large)
