"""A streamed item's way from its step to a reader, and a run's replay with 100,000 items beside that with none."""

import asyncio
import random
import statistics
import time

import perdure
from benchmarks.engines.perdure_engine import Session, connect, worker
from benchmarks.engines.perdure_flows import advance_by, time_since
from benchmarks.figures import Figure, Plan, against, judged
from benchmarks.processes import PATIENCE
from benchmarks.work import BenchmarkError

_TIMED_ITEMS, _ITEMS = 100, 100_000
_LOGGED_STEPS = 10  # few, so that any cost of the items would stand out
_WAKES_A_ROUND = 4


@perdure.step
async def stream_the_time(items: int) -> None:
    pauses = random.Random(0)
    for _ in range(items):
        await asyncio.sleep(pauses.uniform(0, 0.04))
        perdure.stream(time.time())


@perdure.flow
async def tell_the_time(items: int) -> None:
    await stream_the_time(items)


@perdure.step
async def stream_numbers(items: int) -> None:
    for number in range(items):
        perdure.stream(number)
        if number % 100 == 0:
            await asyncio.sleep(0.001)


@perdure.flow
async def stream_then_wait(items: int, wakes: int) -> list[float]:
    await stream_numbers(items)
    await advance_by(0, _LOGGED_STEPS)
    return [await time_since(await perdure.receive("go")) for _ in range(wakes)]


def run(plan: Plan) -> list[Figure]:
    with plan.server.database() as url, worker(url, __name__), connect(url) as session:
        delays = [session.wait(_median_delay(session.client, plan.size(_TIMED_ITEMS))) for _ in range(plan.rounds)]
        without, with_items = _replays(session, plan.size(_ITEMS), _WAKES_A_ROUND * plan.rounds)
    return [
        judged(Figure("perdure", "from the step to a reader, median", "ms", delays), at_most=100),
        without,
        against(with_items, without.median, "as long", at_most=1.2),
    ]


async def _median_delay(client: perdure.Client, items: int) -> float:
    run = await client.start(tell_the_time(items))
    async with asyncio.timeout(PATIENCE):
        delays = [time.time() - item.value async for item in run.stream()]
    if len(delays) != items:
        raise BenchmarkError(f"Expected {items} streamed items, got {len(delays)}.")
    return statistics.median(delays) * 1000


def _replays(session: Session, items: int, wakes: int) -> list[Figure]:
    """From a signal to the first new step, so the claim and the loading of the log are counted."""
    counts = (0, items)
    runs = session.start([stream_then_wait(count, wakes) for count in counts])
    for wake in range(wakes):
        session.settle()
        for run in runs[:: 1 if wake % 2 else -1]:  # the second finds the processes warm
            session.wait(run.signal("go", time.time()))
            time.sleep(0.1)
    results = session.results(runs)
    if session.wait(_values(runs[1])) != list(range(items)):
        raise BenchmarkError(f"The stream did not give its {items:,} items, once each and in order.")
    return [
        Figure("perdure", f"replay with {count:,} items", "ms", [seconds * 1000 for seconds in times])
        for count, times in zip(counts, results, strict=True)
    ]


async def _values(run: perdure.Run[list[float]]) -> list[int]:
    async with asyncio.timeout(PATIENCE):
        return [item.value async for item in run.stream()]
