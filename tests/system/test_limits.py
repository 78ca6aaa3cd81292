"""Workspaces, queues, priority, delays, concurrency, rates and the safety breaker, across replicas."""

import asyncio
from collections import Counter
from datetime import timedelta

import pytest

import perdure
from perdure import Start
from tests.support.waiting import PATIENCE
from tests.system.apps import limits as app


async def all_results(runs):
    return await asyncio.gather(*(run.result(PATIENCE) for run in runs))


async def replicas(cluster, *flags):
    return await asyncio.gather(*(cluster.worker("limits", *flags) for _ in range(2)))


def most_at_once(effects):
    inside, most = Counter(), Counter()
    for effect in effects.all():
        inside[effect.lane] += 1 if effect.name == "enter" else -1
        most[effect.lane] = max(most[effect.lane], inside[effect.lane])
    return most


async def test_a_workspace_sees_only_its_own_runs_and_has_its_own_keys(cluster):
    await cluster.worker("limits")
    ours = await cluster.client.start("one_but_waits", key="k")
    async with perdure.Client(cluster.url, workspace="other") as other:
        theirs = await other.start("plain", key="k")
        assert await theirs.result(PATIENCE) == "plain"
        assert [run.id for run in await other.runs()] == [theirs.id]
        foreign = other.run(ours.id)
        for action in (foreign.info, foreign.logs, foreign.state, foreign.pause, foreign.resume, foreign.cancel):
            with pytest.raises(perdure.NotFound):
                await action()
        for attempt in (foreign.signal("go"), foreign.result(5), other.find(ours.id[:8])):
            with pytest.raises(perdure.NotFound):
                await attempt
    await cluster.reaches(ours, "waiting")


async def test_a_run_that_no_live_worker_serves_says_so_and_so_does_a_metric(cluster):
    worker = await cluster.worker("limits", "--queue", "default")
    run = await cluster.start("report")
    assert await cluster.result("plain") == "plain"
    await cluster.reaches(run, "pending", reason="No live worker serves report version 1")
    metrics = await worker.metrics()
    assert (metrics["perdure_runs_unserved"], metrics["perdure_runs_ready"]) == (1, 1)

    await cluster.worker("limits", "--queue", "reports")
    assert await run.result(PATIENCE) == "report"


async def test_higher_priority_goes_first_and_equals_go_in_order(cluster, effects):
    await (await cluster.worker("limits")).stop()
    wanted = [("low", -1), ("a", 0), ("high", 5), ("b", 0)]
    runs = await cluster.client.start_many([Start("plain", {"name": name}, priority=p) for name, p in wanted])
    runs.append(await cluster.client.start("report", priority=3))
    await cluster.worker("limits", "--slots", "1")
    await all_results(runs)
    assert effects.names() == ["high", "report", "a", "b", "low"]


async def test_a_delayed_run_starts_no_sooner_even_if_paused_and_resumed(cluster):
    await cluster.worker("limits")
    run = await cluster.client.start("plain", delay=timedelta(seconds=3))
    await cluster.reaches(run, "pending", reason="Starts at 20")
    await run.pause()
    await run.resume()
    await run.result(PATIENCE)
    info = await run.info()
    assert info.started_at - info.created_at >= timedelta(seconds=3)


async def test_a_flows_concurrency_holds_across_replicas(cluster, effects):
    await replicas(cluster)
    runs = await cluster.client.start_many([Start("two_at_once", {"until": "open"}) for _ in range(3)])
    await effects.seen("enter", 2)
    await cluster.reaches(runs[-1], "pending", reason="Held back by the flow's concurrency limit")
    runs += await cluster.client.start_many([Start("two_at_once") for _ in range(20)])
    effects.open("open")
    await all_results(runs)
    assert most_at_once(effects) == {"all": 2}


async def test_a_full_key_does_not_hold_up_other_runs(cluster, effects):
    await replicas(cluster, "--slots", "2")
    busy = {"order": {"customer": "busy"}, "until": "open"}
    await cluster.client.start_many([Start("per_customer", busy) for _ in range(3000)])
    others = [Start("per_customer", {"order": {"customer": name}}) for name in "abab"]
    assert await all_results(await cluster.client.start_many(others)) == [*"abab"]
    assert most_at_once(effects) == {"busy": 1, "a": 1, "b": 1}


async def test_a_crash_leaks_no_permit(cluster, effects):
    worker = await cluster.worker("limits", "--lease", "2s")
    runs = await cluster.client.start_many([Start("two_at_once", {"until": "open"}) for _ in range(4)])
    await effects.seen("enter", 2)
    worker.kill()
    await cluster.worker("limits")
    await effects.seen("enter", 4)
    effects.open("open")
    assert await all_results(runs) == ["all"] * 4


async def test_a_waiting_run_holds_no_permit(cluster):
    await cluster.worker("limits")
    for run in await cluster.client.start_many([Start("one_but_waits") for _ in range(3)]):
        await cluster.reaches(run, "waiting")


async def test_a_rate_holds_across_replicas(cluster):
    await replicas(cluster)
    await all_results(await cluster.client.start_many([Start("metered") for _ in range(10)]))
    # The permit is taken a moment before the claim's time is read, so the run's creation is the safe reference.
    runs = sorted(await cluster.client.runs(), key=lambda run: run.started_at)
    first = min(run.created_at for run in runs)
    assert all(run.started_at - first >= timedelta(seconds=place // 3) for place, run in enumerate(runs))


async def test_a_flow_that_starts_itself_too_often_is_paused_until_it_is_cleared(cluster):
    await cluster.worker("limits")
    finished = await cluster.start("runaway", stop_at=0)
    await finished.result(PATIENCE)
    run = await cluster.start("runaway", stop_at=15)
    (held,) = await cluster.until_runs(status="paused")
    assert "Paused (safety)" in held.reason and "more than 10 times in a minute" in held.reason

    for refused in (cluster.start("runaway", stop_at=0), finished.replay()):
        with pytest.raises(perdure.Refused, match=r"Paused \(safety\).*perdure clear runaway"):
            await refused
    assert [flow.name for flow in await cluster.client.flows() if flow.safety_pause] == ["runaway"]
    assert await cluster.result("plain") == "plain"
    assert await cluster.client.clear("runaway") == 1
    assert await run.result(PATIENCE) == 15
    with pytest.raises(perdure.Refused, match="not paused"):
        await cluster.client.clear("runaway")


async def test_a_run_past_its_step_limit_pauses_and_others_in_flight_go_on(cluster, effects):
    await cluster.worker("limits")
    in_flight = await cluster.start("wordy", steps=2, wait=True)
    run = await cluster.start("wordy", steps=30)
    await cluster.reaches(run, "paused", reason="passed its limit of 20 steps")
    assert len(effects.all(run=run)) == 20
    with pytest.raises(perdure.Refused, match="safety"):
        await cluster.start("wordy", steps=1)
    await in_flight.signal("go")
    assert await in_flight.result(PATIENCE) == 2

    await cluster.client.clear("wordy")
    assert await run.result(PATIENCE) == 30
    assert len(effects.all(run=run)) == 30


async def test_a_flow_that_reaches_its_spend_cap_takes_no_new_runs(cluster):
    await cluster.worker("limits")
    for _ in range(10):
        await cluster.result("spender", price=0.1)
    with pytest.raises(perdure.Refused, match="has spent 1 of its cap of 1"):
        await cluster.start("spender", price=0.1)
    assert {run.spent for run in await cluster.client.runs()} == {0.1}


async def test_the_defaults_do_not_trip_on_honest_bulk_work(cluster):
    await cluster.worker("limits", "--queue", "default")
    count = 10_000  # twice the default of max_runs_per_minute
    assert len(await cluster.client.start_many([Start("report") for _ in range(count)])) == count
    assert await cluster.result("bulk", items=count) == sum(range(count))
    assert app.bulk.max_steps == 1_000_000  # too many to take here; a lower limit is tried above
    assert not any(flow.safety_pause for flow in await cluster.client.flows())
