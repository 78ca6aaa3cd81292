"""Starts, keys, limits and the safety breaker."""

import pytest

import perdure
from tests.hosts import app
from tests.support.waiting import PATIENCE


async def test_a_run_gives_its_result_and_shows_its_steps_and_tags(host):
    run = await host.start(app.double(21), tags=["eu", "vip", "eu"])
    assert await run.result(PATIENCE) == 42
    seen = await host.look(run)
    assert (seen.status, seen.reason, seen.tags) == ("completed", None, ["eu", "vip"])
    assert [(step.key, step.status, step.attempts) for step in seen.steps] == [("note", "completed", 1)]


async def test_a_failure_names_its_step(host):
    with pytest.raises(perdure.RunFailed) as failed:
        await host.result(app.fragile())
    error = failed.value.error
    assert (error.code, error.step, error.message) == ("DOWN", "needs", "carrier is down.")


async def test_a_key_gives_the_same_run_whatever_the_input_and_no_other_flow_can_have_it(host):
    first = await host.start(app.double(1), key="k")
    await first.result(PATIENCE)
    again = await host.start(app.double(2), key="k")
    assert (again.id, await again.result(PATIENCE), host.done()) == (first.id, 2, ["double"])
    with pytest.raises(perdure.Refused, match=f'The key "k" belongs to run {first.id} of flow double, so it cannot'):
        await host.start(app.ask(), key="k")


async def test_a_delayed_run_is_pending_until_its_time(host):
    later = await host.start(app.double(1), delay="1h")
    assert await host.result(app.double(2), delay=0.05) == 4
    await host.reaches(later, "pending", "Starts at 20")
    with pytest.raises(TimeoutError):
        await later.result(0.01)


async def test_a_bad_start_is_refused(host):
    for options, message in [
        ({"key": ""}, "A key"),
        ({"key": "k" * 256}, "A key"),
        ({"tags": "eu"}, "must be a list"),
        ({"tags": [str(n) for n in range(101)]}, "limit of 100"),
        ({"priority": "high"}, "priority"),
        ({"delay": "soon"}, "delay"),
    ]:
        with pytest.raises(perdure.InvalidInput, match=message):
            await host.start(app.double(1), **options)
    with pytest.raises(perdure.InvalidInput, match='does not fit double: "n"'):
        await host.start(app.double("one"))
    assert host.done() == []


async def test_a_concurrency_limit_holds_for_each_key_and_priority_goes_first(host):
    await host.start(app.one_at_a_time("ada", "first"))
    await host.has_done("first")
    usual = await host.start(app.one_at_a_time("ada", "usual"))
    urgent = await host.start(app.one_at_a_time("ada", "urgent"), priority=1)
    await host.start(app.one_at_a_time("bob", "other"))
    await host.has_done("other")
    for run in (usual, urgent):
        await host.reaches(run, "pending", "Held back by the flow's concurrency limit")
    for gate in ("usual", "urgent", "first"):
        await host.open(gate)
    await usual.result(PATIENCE)
    assert host.done() == ["first", "other", "urgent", "usual"]


async def test_a_waiting_run_does_not_count_toward_a_concurrency_limit(host):
    first, second = [await host.start(app.one_that_waits()) for _ in range(2)]
    await second.signal("go", 2)
    assert await second.result(PATIENCE) == 2
    await host.reaches(first, "waiting")


async def test_a_rate_limit_counts_first_starts(host):
    for _ in range(2):
        await host.result(app.rationed())
    third = await host.start(app.rationed())
    await host.reaches(third, "pending", "Held back by the flow's rate limit")


async def test_a_spend_cap_refuses_starts_and_replays_until_it_is_cleared(host):
    with pytest.raises(perdure.Refused, match="Flow spender is not paused by its safety breaker"):
        await host.clear("spender")
    await host.result(app.spender(0.7))
    last = await host.start(app.spender(0.3), key="last")
    assert await last.result(PATIENCE) == "done"
    assert (await host.look(last)).spent == 0.3

    paused = r"Flow spender is Paused \(safety\): it has spent 1 of its cap of 1\. Clear it with: perdure clear spender"
    for refused in (lambda: host.start(app.spender(0)), last.replay):
        with pytest.raises(perdure.Refused, match=paused):
            await refused()
    assert (await host.start(app.spender(0), key="last")).id == last.id
    assert await host.clear("spender") == 0
    assert await host.result(app.spender(0.9)) == "done"


async def test_a_run_past_its_step_limit_is_paused_until_its_flow_is_cleared(host):
    run = await host.start(app.lengthy())
    seen = await host.reaches(run, "paused")
    assert seen.reason == (
        f"Paused (safety): run {run.id} passed its limit of 3 steps. Let it go on with: perdure clear lengthy"
    )
    with pytest.raises(perdure.Refused, match="passed its limit of 3 steps"):
        await host.start(app.lengthy())
    assert await host.clear("lengthy") == 1
    assert (await run.result(PATIENCE), host.done()) == ("done", ["step"] * 5)


async def test_a_flow_that_starts_itself_too_often_has_its_next_child_held(host):
    run = last = await host.start(app.recursive(3))
    for _ in range(3):
        last = await host.child_of(last)
    await host.reaches(last, "paused", "it or its triggers started it more than 2 times in a minute")
    assert await host.clear("recursive") == 1
    assert await run.result(PATIENCE) == 3


async def test_a_run_past_its_timeout_fails(host):
    with pytest.raises(perdure.RunFailed) as failed:
        await host.result(app.slow())
    error = failed.value.error
    assert error.code == "TIMEOUT" and "passed its timeout of 0.2 s" in error.message
