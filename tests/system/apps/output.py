import asyncio
import os
import time

import perdure
from perdure import Limit, flow, step
from tests.support.effects import effect, gate, is_open

ONE = Limit("one", concurrency=1)
SHARED = Limit("shared", rate="12/s", concurrency=3)


@step(limit=ONE)
async def recite(name: str) -> int:
    start = perdure.context().progress or 0
    for line in range(start, 6):
        if line == 3:
            effect("halfway")
            await gate(f"{name}-{perdure.context().epoch}" if name == "frozen" else name)
        perdure.stream(line)
        perdure.progress(line + 1)
    return start


@flow(isolation=os.environ.get("ISOLATION", "process"))
async def recital(name: str) -> int:
    perdure.stream("before")
    start = await recite(name)
    perdure.stream("after")
    return start


@step(limit=SHARED)
async def call(number: int) -> None:
    effect("begin")
    await asyncio.sleep(0.03)
    effect("end")


@flow
async def calls(count: int) -> None:
    await perdure.each(range(count), call)


@flow
async def paced() -> None:
    await call.options(limit=Limit("paced", rate="1/900ms"))(0)


@step(stall=1)
async def block(seconds: float) -> None:
    """It never lets its loop run, so only the daemon can time it out."""
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        perdure.progress("alive")
    effect("quiet")
    while not is_open("never"):
        time.sleep(0.01)


@step(stall=1)
def block_a_thread(seconds: float) -> None:
    asyncio.run(block(seconds))


@flow
async def blocks(in_thread: bool) -> None:
    await (block_a_thread if in_thread else block)(2)


@flow
async def floods(count: int, size: int) -> None:
    for number in range(count):
        perdure.stream([number, "x" * size])
