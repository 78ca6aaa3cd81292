"""The limits that steps share, in the simulator and under its crashes."""

import asyncio
import random
from datetime import timedelta

import pytest

import perdure
from perdure import Limit, flow, step
from perdure.model.errors import AppError
from perdure.model.permits import check_agreement
from perdure.testing import Simulator


@pytest.mark.parametrize("seed", range(12))
def test_no_mix_of_runs_retries_and_cancels_passes_a_limit_or_is_left_waiting(simulator, seed):
    chance = random.Random(seed)
    count, at_once = chance.randint(2, 8), chance.randint(1, 4)
    limit = Limit("mixed", rate=f"{count}/m", concurrency=at_once)
    starts, executing, most = [], [], 0

    @step(limit=limit, retries=1)
    async def call(seconds, fails):
        nonlocal most
        starts.append(simulator.now)
        executing.append(None)
        most = max(most, len(executing))
        try:
            await Simulator.sleep(seconds)
        finally:
            executing.pop()
        if fails and perdure.context().attempt == 1:
            raise perdure.StepError("Busy.", retry_after=seconds)

    @flow(max_parallel_steps=chance.randint(1, 4))
    async def calls(plans: list):
        async def one(seconds, fails, patience):
            await asyncio.wait_for(call(seconds, fails), patience)

        ended = await asyncio.gather(*(one(*plan) for plan in plans), return_exceptions=True)
        assert all(error is None or isinstance(error, TimeoutError) for error in ended)

    def plan():
        return [chance.choice([0, 1, 20]), chance.random() < 0.3, chance.choice([None, None, 0.5, 30, 90])]

    runs = [simulator.start(calls([plan() for _ in range(chance.randint(2, 6))])) for _ in range(6)]
    for run in runs:
        run.result()
    assert len(starts) > count and most <= at_once
    assert all(later - earlier >= timedelta(minutes=1) for earlier, later in zip(starts, starts[count:], strict=False))


def test_a_rate_is_used_in_full_and_the_wait_is_no_part_of_any_timeout(simulator):
    began, starts = simulator.now, []

    @step(limit=Limit("paced", rate="3/h"), timeout=1)
    async def call(number):
        starts.append((simulator.now - began) / timedelta(hours=1))

    @flow(timeout=5)
    async def calls():
        await perdure.each(range(8), call)

    simulator.run(calls())
    assert starts == [0, 0, 0, 1, 1, 1, 2, 2]


def test_a_step_that_waits_for_a_permit_holds_up_no_other_step_and_takes_none_before_it_has_room(simulator):
    began, starts = simulator.now, {}

    @step
    async def work(name, seconds=0):
        starts[name] = (simulator.now - began).total_seconds()
        await Simulator.sleep(seconds)

    limited = work.options(limit=Limit("narrow", rate="1/m"))

    @flow(max_parallel_steps=1)
    async def mixed():
        await asyncio.gather(limited("first"), limited("second"), limited("third"), work("free", 100))

    simulator.run(mixed())
    assert starts == {"first": 0, "free": 0, "second": 100, "third": 160}


def test_no_crash_leaks_a_permit(simulator):
    @step(limit=Limit("single", concurrency=1), retries=1)
    async def call(number):
        await Simulator.sleep(1)
        if number == perdure.context().attempt == 1:
            raise ConnectionError
        return number

    @flow
    async def calls():
        return await asyncio.gather(call(1), call(2))

    def scenario(simulator):
        return [run.result() for run in [simulator.start(calls()), simulator.start(calls())]]

    assert simulator.crash_test(scenario) == [[1, 2], [1, 2]]


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: Limit("crm"), "Give it a rate"),
        (lambda: Limit("", rate=1), "A limit's name"),
        (lambda: Limit("crm", rate="often"), "A rate must be like"),
        (lambda: Limit("crm", concurrency=0), "A limit's concurrency"),
        (lambda: step(limit="crm")(look_up.function), "limit must be a perdure.Limit"),
    ],
)
def test_wrong_use_is_refused_where_it_is_written(misuse, message):
    with pytest.raises(perdure.InvalidInput, match=message):
        misuse()


def test_two_limits_of_one_name_must_agree():
    same = [Limit("twice", rate="60/m"), Limit("twice", rate=(60, 60))]
    check_agreement(same)
    with pytest.raises(AppError, match=r"defined twice, as \(60/m\) and as \(1/s, 2 at once\)"):
        check_agreement([*same, Limit("twice", rate=1, concurrency=2)])


NAMED = Limit("named", rate="1/h")


@step
async def look_up() -> None:
    await Simulator.sleep("10s")


@pytest.mark.parametrize("limit", ["named", "{name: inline, rate: 1/h}"])
def test_a_document_names_a_limit_or_defines_one(simulator, limit):
    loaded = simulator.load(f"name: doc\nsteps:\n  - {{name: a, use: look_up, limit: {limit}}}\n", steps=[look_up])
    simulator.run(loaded())
    assert [held.rate for held in simulator.start(loaded()).held_back] == ["1/h"]


def test_a_documents_step_can_stall(simulator):
    loaded = simulator.load("name: doc\nsteps:\n  - {name: a, use: look_up, stall: 5s}\n", steps=[look_up])
    with pytest.raises(perdure.RunFailed, match="stalled"):
        simulator.run(loaded())


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("use: look_up, limit: nammed", 'There is no limit "nammed". Did you mean'),
        ("use: look_up, limit: 5", "limit takes a name, or a mapping"),
        ("use: look_up, limit: {name: crm}", "limits nothing"),
        ("use: look_up, limit: {name: crm, rat: 1/s}", 'limit has no key "rat"'),
        ("use: look_up, stall: never", "stall must be"),
        ("use: http, with: {url: x, limit: elsewhere}", 'There is no limit "elsewhere"'),
        ("use: value, with: {value: 1}, limit: named", "value takes no limit"),
    ],
)
def test_a_documents_wrong_limit_is_refused_by_its_line(simulator, written, message):
    with pytest.raises(perdure.InvalidInput, match=f"3.*{message}"):
        simulator.load(f"name: doc\nsteps:\n  - {{name: a, {written}}}\n", steps=[look_up])
