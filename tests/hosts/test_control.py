"""Cancelling, pausing and resuming, and what they do to children."""

import pytest

import perdure
from tests.hosts import app
from tests.support.waiting import PATIENCE


async def test_a_cancel_ends_a_run_in_a_step(host):
    run = await host.start(app.held())
    await host.has_done("first")
    await run.cancel("Out of stock")
    with pytest.raises(perdure.RunCancelled) as cancelled:
        await run.result(PATIENCE)
    seen = await host.look(run)
    assert (cancelled.value.reason, seen.reason, seen.error) == ("Out of stock", "Out of stock", None)
    assert host.done() == ["first"]


@pytest.mark.parametrize("paused", [False, True])
async def test_a_run_that_is_cancelled_before_its_time_never_starts(host, paused):
    run = await host.start(app.held(), delay="1h")
    if paused:
        await run.pause()
    await run.cancel()
    await host.reaches(run, "cancelled", "Cancelled by user")
    assert host.done() == []


@pytest.mark.parametrize("status", ["completed", "failed", "cancelled"])
async def test_a_finished_run_refuses_everything(host, status):
    run = await host.start({"completed": app.double(1), "failed": app.fragile(), "cancelled": app.ask()}[status])
    if status == "cancelled":
        await host.reaches(run, "waiting")
        await run.cancel()
    assert (await host.reaches(run, status)).waits == []
    for action, refusal in [
        (run.cancel, ", so it cannot be cancelled"),
        (run.pause, ", so it cannot be paused"),
        (run.resume, ", so it cannot be resumed"),
        (lambda: run.signal("go"), ", so it cannot receive a signal"),
        (run.approve, " and has no open approval"),
    ]:
        with pytest.raises(perdure.Refused, match=f"is {status}{refusal}"):
            await action()


async def test_a_waiting_run_cannot_be_resumed_or_replayed(host):
    run = await host.start(app.collect(1))
    await host.reaches(run, "waiting")
    for action, refusal in [
        (run.resume, "so it cannot be resumed"),
        (run.replay, "and only a finished run can be replayed"),
    ]:
        with pytest.raises(perdure.Refused, match=f"is waiting, {refusal}"):
            await action()


async def test_a_pause_lets_the_step_in_flight_finish_and_starts_no_other(host):
    run = await host.start(app.held())
    await host.has_done("first")
    await run.pause()
    await host.reaches(run, "running", "Pausing at the next step boundary")
    await host.open("first")
    await host.reaches(run, "paused", "Paused by user")
    with pytest.raises(perdure.Refused, match="is paused, so it cannot be paused"):
        await run.pause()
    assert host.done() == ["first"]
    await run.resume()
    assert (await run.result(PATIENCE), host.done()) == ("first", ["first", "after"])


async def test_a_resume_takes_back_a_pause_that_has_not_happened_yet(host):
    run = await host.start(app.held())
    await host.has_done("first")
    await run.pause()
    await run.resume()
    await host.open("first")
    assert (await run.result(PATIENCE), host.done()) == ("first", ["first", "after"])


async def test_a_paused_run_keeps_its_signals_and_is_not_woken_by_them(host):
    run = await host.start(app.held_then_waiting())
    await host.has_done("first")
    await run.pause()
    await host.open("first")
    await host.reaches(run, "paused")
    await run.signal("go", 7)
    assert (await host.look(run)).status == "paused"
    await run.resume()
    assert await run.result(PATIENCE) == 7


async def test_a_delayed_run_keeps_its_time_through_a_pause(host):
    run = await host.start(app.double(1), delay="1h")
    before = await host.reaches(run, "pending")
    await run.pause()
    await host.reaches(run, "paused", "Paused by user")
    await run.resume()
    after = await host.look(run)
    assert (after.status, after.reason) == ("pending", before.reason)


async def test_a_run_that_a_limit_holds_back_can_be_paused(host):
    first = await host.start(app.one_at_a_time("ada", "first"))
    await host.has_done("first")
    second = await host.start(app.one_at_a_time("ada", "second"))
    await second.pause()
    for gate in ("second", "first"):
        await host.open(gate)
    await first.result(PATIENCE)
    assert ((await host.look(second)).status, host.done()) == ("paused", ["first"])
    await second.resume()
    await second.result(PATIENCE)


async def test_a_parent_gets_its_childs_result_failure_or_cancellation(host):
    assert await host.result(app.guardian("double")) == "8"
    assert await host.result(app.guardian("fragile")) == "failed with DOWN"
    run = await host.start(app.guardian("ask"), tags=["eu"])
    child = await host.child_of(run)
    assert (await host.look(child)).tags == ["eu"]
    await child.cancel("No")
    assert await run.result(PATIENCE) == "cancelled: No"


async def test_a_cancel_reaches_all_descendants(host):
    awaiting, spawning = await host.start(app.grandparent()), await host.start(app.spawner("wait"))
    child = await host.child_of(awaiting)
    descendants = [child, await host.child_of(child), await host.child_of(spawning)]
    await awaiting.cancel()
    await spawning.cancel()
    for run in descendants:
        await host.reaches(run, "cancelled", "Cancelled by its parent")


async def test_a_spawned_child_outlives_its_parent(host):
    run = await host.start(app.spawner("end"))
    await run.result(PATIENCE)
    child = await host.child_of(run)
    await host.reaches(child, "waiting")
    await child.approve()
    assert await child.result(PATIENCE) == [True, None, None]


async def test_a_flow_cancels_a_child_by_asking_or_by_winning_a_race(host):
    asking, racing = await host.start(app.spawner("cancel")), await host.start(app.racer())
    children = [await host.child_of(run) for run in (asking, racing)]
    await racing.signal("enough", "won")
    assert await racing.result(PATIENCE) == "won"
    for child in children:
        await host.reaches(child, "cancelled", "Cancelled by its parent")
