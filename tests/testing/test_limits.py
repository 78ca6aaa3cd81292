"""Limits and control over simulated time, and from plain tests. tests/hosts compares them with production's."""

import asyncio
import random

import pytest

import perdure
from perdure import flow, step
from perdure.testing import Stuck, SyncSimulator


@step
async def work(seconds: float) -> None:
    await SyncSimulator.sleep(seconds)


@flow(rate="2/m")
async def metered() -> int:
    return (await perdure.now()).minute


@flow
async def burst(count: int) -> list[int]:
    return await asyncio.gather(*(metered() for _ in range(count)))


@flow(concurrency=2, concurrency_key="customer", rate="5/10s")
async def job(customer: int, seconds: float) -> None:
    await work(seconds)


@flow(spend_cap=1, spend_period="1h")
async def buy() -> None:
    perdure.spend(0.6)


@flow
async def two_steps() -> None:
    await work(1)
    await work(1)


def test_a_rate_limit_lets_runs_in_as_time_passes(simulator):
    assert simulator.run(burst(5)) == [0, 0, 1, 1, 2]


def test_spend_counts_within_its_period(simulator):
    simulator.run(buy())
    simulator.advance("61m")
    simulator.run(buy())
    simulator.run(buy())
    with pytest.raises(perdure.Refused, match=r"spent 1\.2 of its cap of 1\."):
        simulator.start(buy())
    assert simulator.clear("buy") == 0


@pytest.mark.parametrize("seed", range(10))
def test_limits_hold_and_strand_no_run_whatever_operators_do(simulator, seed):
    chance, runs = random.Random(seed), []
    for _ in range(60):
        customer = chance.randrange(2)
        runs.append((customer, simulator.start(job(customer, chance.uniform(1, 20)), priority=chance.randrange(3))))
        _, run = chance.choice(runs)
        if not run.status.finished:
            chance.choice([run.cancel, run.resume if run.status == "paused" else run.pause])()
        simulator.advance(chance.random())
        executing = [
            customer
            for customer, run in runs
            if run.steps and run.steps[0].status == "running" and not run.status.finished
        ]
        assert max(executing.count(0), executing.count(1)) <= 2
    for _, run in runs:
        if run.status == "paused":
            run.resume()
    simulator.advance("1h")
    assert all(run.status.finished for _, run in runs)


def test_a_pause_holds_through_crashes(simulator):
    def scenario(simulator):
        run = simulator.start(two_steps())
        run.pause()
        with pytest.raises(Stuck, match="Paused by user"):
            run.result()
        run.resume()
        return run.result()

    simulator.crash_test(scenario)


def test_a_graph_flow_is_replayed_from_its_failed_step(simulator):
    document = """
    name: pair
    steps:
      - {name: first, use: work, with: {seconds: 1}}
      - {name: second, use: work, with: {seconds: 2}}
    """
    pair, calls = simulator.load(document, steps=[work]), []
    simulator.replace("second", lambda seconds: 1 / 0)
    simulator.replace("first", lambda seconds: calls.append(seconds))
    run = simulator.start(pair())
    assert run.error.step == "second"
    simulator.replace("second", lambda seconds: calls.append(seconds))
    assert (run.replay(from_failed=True).status, calls) == ("completed", [1, 2])


def test_replays_are_limited_to_twenty_a_minute(simulator):
    run = simulator.start(burst(0))
    for _ in range(20):
        run.replay()
    with pytest.raises(perdure.Refused, match="20 replays a minute"):
        run.replay()
    simulator.advance("1m")
    assert run.replay().result() == []
