"""The app that Perdure's workers serve."""

import asyncio
import os
import resource
import time
from datetime import timedelta
from pathlib import Path

import perdure
from benchmarks.work import Value, advance, outcome


@perdure.step
async def advance_durably(count: int) -> Value:
    return advance(count)


@perdure.step(pure=True)
async def advance_purely(count: int) -> Value:
    return advance(count)


async def advance_by(seed: int, steps: int) -> Value:
    first = last = await advance_durably(seed)
    for _ in range(steps - 1):
        last = await advance_durably(last["count"])
    return outcome(first, last)


@perdure.flow
async def count(seed: int, steps: int) -> Value:
    return await advance_by(seed, steps)


@perdure.flow
async def fan_out(children: int) -> list[int]:
    return [result["count"] for result in await asyncio.gather(*(count(seed, 1) for seed in range(children)))]


@perdure.flow(concurrency=1, concurrency_key="key")
async def count_in_turn(key: int, seed: int, steps: int) -> Value:
    return await advance_by(seed, steps)


@perdure.flow
async def count_when_told() -> Value:
    return await advance_by(await perdure.receive("seed"), 1)


@perdure.flow
async def count_purely(seed: int, steps: int) -> Value:
    first = last = await advance_purely(seed)
    for _ in range(steps - 2):
        last = await advance_purely(last["count"])
    # An ordinary step waits for the commit of all before it, so the clock covers their writing.
    return outcome(first, await advance_durably(last["count"]))


@perdure.flow
async def park(seed: int) -> None:
    if seed % 2:
        await perdure.sleep(timedelta(days=30))
    else:
        await perdure.receive("never")


@perdure.step
async def hold(marker: str, seconds: float) -> tuple[float, float]:
    """Take `seconds` the first time and none when repeated. Gives this execution's start and end."""
    began = time.time()
    if not Path(marker).exists():
        Path(marker).touch()
        await asyncio.sleep(seconds)
    return began, time.time()


@perdure.step
async def go_on() -> tuple[float, int]:
    return time.time(), perdure.context().epoch


@perdure.flow
async def interrupted(marker: str, seconds: float) -> Value:
    began, ended = await hold(marker, seconds)
    went_on, epoch = await go_on()
    return {"began": began, "ended": ended, "went_on": went_on, "epoch": epoch}


@perdure.step
async def time_since(moment: float) -> float:
    return time.time() - moment


@perdure.flow
async def count_then_wait(steps: int, wakes: int) -> tuple[int, list[float]]:
    """Pure steps only make the log sooner: replay treats all steps alike."""
    count = 0
    for _ in range(steps):
        count = (await advance_purely(count))["count"]
    return count, [await time_since(await perdure.receive("go")) for _ in range(wakes)]


@perdure.step
async def noise(size: int) -> bytes:
    return os.urandom(size)


@perdure.step
async def peak_kib() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


@perdure.flow
async def write_then_wait(steps: int, size: int) -> tuple[int, int]:
    """Returns the bytes that its steps gave, and the peak memory of the executors that wrote and replayed them."""
    total = 0
    for _ in range(steps):
        total += len(await noise(size))
    writing = await peak_kib()
    await perdure.sleep(2)
    return total, max(writing, await peak_kib())


@perdure.step
async def sleep_visibly(tally: str, seconds: float) -> float:
    """Each execution adds a byte to the file as it begins. Gives the time of its end."""
    with open(tally, "ab") as file:
        file.write(b".")
    await asyncio.sleep(seconds)
    return time.time()


@perdure.flow
async def nap(tally: str, seconds: float) -> Value:
    return {"ended": await sleep_visibly(tally, seconds), "epoch": perdure.context().epoch}


@perdure.step
async def advance_slowly(count: int, seconds: float) -> Value:
    await asyncio.sleep(seconds)
    return advance(count)


@perdure.flow
async def doze(seconds: float, steps: int) -> Value:
    first = last = await advance_slowly(0, seconds)
    for _ in range(steps - 1):
        last = await advance_slowly(last["count"], seconds)
    return {**outcome(first, last), "began": first["at"] - seconds, "epoch": perdure.context().epoch}
