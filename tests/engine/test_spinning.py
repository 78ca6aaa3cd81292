"""Flow code that never goes idle by itself: anyio's cancel scopes end, and polling fails with its line."""

import asyncio
import inspect
from pathlib import Path

import anyio
import pytest

import perdure
from perdure import flow
from perdure.engine import spinning
from perdure.model import claims, codec
from perdure.testing.verify import verify_log
from tests.engine import timing_out
from tests.engine.steps import do, values
from tests.engine.timing_out import LIMITS, POLLS, limited, polling
from tests.support.waiting import PATIENCE
from tests.system.conftest import cluster, effects, make_cluster  # noqa: F401


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(spinning, "WHILE_AWAITED", 1000)
    monkeypatch.setattr(spinning, "OTHERWISE", 10_000)
    monkeypatch.setattr(spinning, "WHILE_CLOSING", 100)


def assert_names_the_line_and_the_cure(error, how):
    lines, first = inspect.getsourcelines(POLLS[how])
    (number,) = [number for number, line in enumerate(lines, first) if "# spins" in line]
    assert error.code == "FLOW_ERROR"
    assert f"timing_out.py:{number}," in error.message
    assert "Await the task" in error.message


@pytest.mark.parametrize("how", LIMITS)
def test_a_limit_of_time_round_a_step_ends_it_whatever_crashes(simulator, how):
    def scenario(simulator):
        run = simulator.start(limited(how))
        simulator.advance(5)
        assert "go" in run.reason
        run.signal("go", "gone")
        return run.result()

    assert simulator.crash_test(scenario) == ["after", True, "gone"]


def test_a_deadline_that_floats_cannot_hold_exactly_passes(simulator):
    @flow(max_steps=100)
    async def inexact():
        await do("first", 0.1)
        with anyio.move_on_after(0.2) as scope:  # 0.1 + 0.2 is more than 0.3
            await do("slow", 60)
        return scope.cancelled_caught

    assert simulator.run(inexact()) is True


@pytest.mark.parametrize("how", POLLS)
def test_polling_fails_the_run(simulator, impatient, how):
    assert_names_the_line_and_the_cure(simulator.start(polling(how)).error, how)


def test_a_task_that_spins_beside_a_flow_that_has_returned_fails_it(simulator, impatient):
    @flow
    async def forgetful():
        asyncio.create_task(timing_out.by_sleeping_no_time(asyncio.Future()))  # noqa: RUF006

    assert_names_the_line_and_the_cure(simulator.start(forgetful()).error, "by_sleeping_no_time")


def yielding(turns):
    @flow(name="yielding")
    async def yielding():
        beside = asyncio.create_task(do("beside"))
        for _ in range(turns):
            await asyncio.sleep(0)
        await do(beside.done())
        return await perdure.receive("go")

    return yielding


def test_a_long_computation_that_yields_is_left_alone_while_nothing_is_open(simulator, impatient):
    @flow
    async def counting():
        for _ in range(5000):
            await asyncio.sleep(0)
        return await do("counted")

    assert simulator.run(counting()) == "counted"


def test_a_log_that_was_written_with_no_limit_on_yielding_replays(simulator, request):
    run = simulator.start(yielding(5000)())
    request.getfixturevalue("impatient")
    run.signal("go", "gone")
    assert (run.result(), values()) == ("gone", ["beside", False])


def test_a_deploy_that_spins_where_a_run_has_passed_pauses_it(simulator, impatient):
    run = simulator.start((old := yielding(1))())
    simulator.replace(old, yielding(10**9))
    run.signal("go", "gone")
    assert run.status == "paused" and "spins at" in run.reason

    simulator.replace(old, old)
    assert run.result() == "gone"


async def test_verify_reports_code_that_spins_at_the_end_of_a_log(impatient):
    run = claims.Assignment("run", "yielding", 1, 1, bytes(16), codec.encode({}))
    verdict = await verify_log(yielding(10**9), run, [], None)
    assert verdict.outcome == "diverged" and "spins at" in verdict.detail


async def test_real_workers_do_the_same(cluster):  # noqa: F811
    await cluster.worker(Path(timing_out.__file__), "--slots", "4")
    runs = {how: await cluster.client.start(limited(how)) for how in LIMITS}
    for how, run in runs.items():
        await cluster.reaches(run, "waiting", reason='"go"')
        await run.signal("go", how)
        assert await run.result(PATIENCE) == ["after", True, how]

    for how in ("by_sleeping_no_time", "by_never_yielding"):
        with pytest.raises(perdure.RunFailed) as failed:
            await cluster.result("polling", how=how)
        assert_names_the_line_and_the_cure(failed.value.error, how)
