"""The flows of the jobs that are run in both modes, here in shared processes."""

import asyncio

import perdure
from benchmarks.engines.perdure_flows import advance_by, sleep_visibly
from benchmarks.work import Value


@perdure.flow(name="count_shared", isolation="shared")
async def count(seed: int, steps: int) -> Value:
    return await advance_by(seed, steps)


@perdure.flow(name="fan_out_shared", isolation="shared")
async def fan_out(children: int) -> list[int]:
    return [result["count"] for result in await asyncio.gather(*(count(seed, 1) for seed in range(children)))]


@perdure.flow(name="count_when_told_shared", isolation="shared")
async def count_when_told() -> Value:
    return await advance_by(await perdure.receive("seed"), 1)


@perdure.flow(name="count_in_turn_shared", isolation="shared", concurrency=1, concurrency_key="key")
async def count_in_turn(key: int, seed: int, steps: int) -> Value:
    return await advance_by(seed, steps)


@perdure.flow(name="nap_shared", isolation="shared")
async def nap(tally: str, seconds: float) -> Value:
    return {"ended": await sleep_visibly(tally, seconds), "epoch": perdure.context().epoch}
