"""Flows for a worker that is short of connections, processes or descriptors, and flows that are cancelled."""

import asyncio
import os
import threading
import time

import perdure
from perdure import flow, step
from tests.support.effects import blocking_gate, effect, gate, is_open

_start = threading.Thread.start


def start_unless_short(thread):
    """RLIMIT_NPROC does not bind root, so this stands in for it."""
    if is_open("no threads"):
        raise RuntimeError("can't start new thread")
    _start(thread)


threading.Thread.start = start_unless_short


@perdure.transaction
async def hold(conn, number: int) -> None:
    effect("holding")
    await gate(f"hold {number}")


@flow
async def greedy(count: int) -> None:
    await asyncio.gather(*map(hold, range(count)))


@perdure.transaction(timeout=1)
async def brief(conn) -> int:
    effect("brief")
    return await conn.fetchval("SELECT 1")


@flow
async def modest() -> int:
    return await brief()


@step
async def wait_at(name: str) -> None:
    effect(name)
    await gate(name)


@step
def plain() -> int:
    effect("plain")
    return perdure.context().attempt


@flow
async def later(what: str) -> int:
    await wait_at("first")
    return await {"transaction": brief, "plain": plain}[what]()


@step
async def tick() -> None: ...


@step
async def die() -> None:
    effect("dying")
    await asyncio.sleep(0.3)
    os.abort()


@flow
async def ticking(steps: bool) -> None:
    async def clock():
        while True:
            await asyncio.sleep(0.05)
            if steps:
                await tick()

    await asyncio.gather(clock(), die())


@step
async def careful() -> None:
    try:
        effect("began")
        await gate("never")
    finally:
        await asyncio.sleep(0.1)
        effect("unwound")


@step
def careful_in_a_thread() -> None:
    try:
        effect("began")
        blocking_gate("never")
    finally:
        time.sleep(0.1)
        effect("unwound")


@step
async def stubborn() -> None:
    try:
        effect("began")
        await gate("never")
    finally:
        await gate("never")


@flow
async def cancellable(stubbornly: bool = False) -> None:
    try:
        await asyncio.gather(careful(), stubborn() if stubbornly else careful_in_a_thread())
    finally:
        await plain()
