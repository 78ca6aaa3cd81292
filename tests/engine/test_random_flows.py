"""Flows of random shape, crashed at every point."""

import asyncio
import random
from collections import Counter

import pytest

import perdure
from perdure import flow, step
from perdure.model.entries import Phase
from perdure.testing import Simulator
from perdure.testing.crashes import Play
from perdure.testing.memory_daemon import MemoryDaemon

LEAVES = ["step", "step", "slow", "pure", "flaky", "failing", "sleep", "receive", "now"]
STEADY = ["chain", "gather", "group", "each", "child", "finally"]
# A crash delays the steps in flight, so it may change who wins these.
RACY = ["race", "timeout", "wait_for", "wait"]


def make_shape(chance, branches, depth=3):
    if depth == 0 or (depth < 3 and chance.random() < 0.3):
        return [chance.choice(LEAVES), chance.randint(1, 9), []]
    parts = [make_shape(chance, branches, depth - 1) for _ in range(chance.randint(2, 3))]
    return [chance.choice(branches), chance.randint(1, 15), parts[: 2 if depth == 3 else 3]]


@step(retries=1)
async def work(label: str, seconds: int = 0, failures: int = 0) -> str:
    if seconds:
        await Simulator.sleep(seconds)
    if perdure.context().attempt <= failures:
        raise ValueError(label)
    return label


@step(pure=True)
async def compute(label: str) -> str:
    return label


async def in_order(parts, label):
    return [await perform(part, f"{label}.{index}") for index, part in enumerate(parts)]


async def leaf(kind, number, label):
    match kind:
        case "step" | "slow" | "flaky":
            return await work(label, number * (kind == "slow"), int(kind == "flaky"))
        case "pure":
            return await compute(label)
        case "failing":
            return await work(label, failures=2)
        case "sleep":
            await perdure.sleep(number)
        case "receive":
            await perdure.receive("word", timeout=number)
        case "now":
            await work(f"{await perdure.now()} {perdure.uuid()}")
    return label


async def branch(kind, number, parts, label):
    def calls():
        return [perform(part, f"{label}.{index}") for index, part in enumerate(parts)]

    match kind:
        case "chain":
            return await in_order(parts, label)
        case "gather":
            return await asyncio.gather(*calls())
        case "group":
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(call) for call in calls()]
            return [task.result() for task in tasks]
        case "each":
            return await perdure.each(enumerate(parts), lambda item: perform(item[1], f"{label}.{item[0]}"), 2)
        case "child":
            return await shaped(["chain", 0, parts], label)
        case "finally":
            try:
                return await in_order(parts, label)
            finally:
                await work(f"{label} clean-up")
        case "race":
            return await perdure.race(*calls())
        case "timeout":
            async with asyncio.timeout(number):
                return await asyncio.gather(*calls())
        case "wait_for":
            return await asyncio.wait_for(in_order(parts, label), number)
        case "wait":
            finished, _ = await asyncio.wait(list(map(asyncio.create_task, calls())), timeout=number)
            return [task.result() for task in finished]


async def perform(shape, label):
    kind, number, parts = shape
    try:
        return await (branch(kind, number, parts, label) if parts else leaf(kind, number, label))
    except (TimeoutError, ValueError):
        return label


@flow
async def shaped(shape: list, label: str):
    result = await perform(shape, label)
    # The result as a step's input: a replay that reaches another one diverges.
    await work(repr(result))
    await perdure.sleep(1)
    return result


class Watched(MemoryDaemon):
    """Notes each step whose body begins although its outcome is in the log."""

    def __init__(self):
        super().__init__(1_900_000_000_000_000, seed=0)
        self.repeated = []

    def note_attempt(self, run, attempt):
        self.repeated += [entry.key for entry in run.log if entry.key == attempt.key and entry.ordered and entry.final]


async def play(shape, crash_at=None):
    world = Watched()
    played = Play(world, [], crash_at)
    with Simulator._of(world) as simulator:
        run = await simulator.start(shaped(shape, "0"))
        await simulator.advance(0.5)
        await run.signal("word")
        result = await run.result()

    assert world.repeated == [], played.crash
    for stored in world.store.runs.values():
        outcomes = Counter(entry.key for entry in stored.log if entry.ordered and entry.final)
        assert set(outcomes.values()) <= {1}, played.crash
        assert stored.status.finished, played.crash
        if stored.status == "completed":
            assert {entry.key for entry in stored.log if entry.phase is Phase.WAITING} <= set(outcomes), played.crash
    return result, played.moments


@pytest.mark.parametrize("seed", range(8))
async def test_a_crash_anywhere_gives_the_same_result_and_repeats_no_completed_step(seed):
    shape = make_shape(random.Random(seed), STEADY)
    expected, moments = await play(shape)

    for moment in range(1, moments + 1):
        assert (await play(shape, moment))[0] == expected


@pytest.mark.parametrize("seed", range(12))
async def test_races_and_timeouts_replay_as_they_went_after_a_crash_anywhere(seed):
    shape = make_shape(random.Random(seed), STEADY + RACY * 2)
    _, moments = await play(shape)

    assert moments > 10
    for moment in range(1, moments + 1):
        await play(shape, moment)


@pytest.mark.parametrize("seed", range(3))
async def test_a_log_that_comes_in_pieces_replays_as_a_whole_one_does(seed, request):
    shape = make_shape(random.Random(seed), STEADY)
    expected, moments = await play(shape)

    request.getfixturevalue("in_pieces")
    for moment in range(1, moments + 1):
        assert (await play(shape, moment))[0] == expected
