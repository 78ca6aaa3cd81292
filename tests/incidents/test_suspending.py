"""Suspending a flow or a queue."""

import pytest

import perdure
from perdure.client import suspending
from tests.support.waiting import PATIENCE, until


@perdure.flow
async def unserved() -> None:
    pass


async def held(team, count):
    async def look():
        return sum(one.held for one in await suspending.suspensions(team.client._session)) == count

    await until(look, f"{count} runs to be held")


async def forgotten(team):
    async def look():
        return not await suspending.suspensions(team.client._session)

    await until(look, "the suspension to be gone")


async def test_a_running_run_stops_at_its_step_boundary_and_other_workspaces_go_on(team, make_team):
    run = await team.client.start("slow")
    await team.effects.seen("hold", run=run)
    await team.client.suspend(queue="payments", reason="Looking into it")
    await team.swept()
    team.effects.open("hold")
    await held(team, 1)

    await (await make_team().client.start("slow")).result(PATIENCE)
    info = await run.info()
    assert info.reason.startswith("Its queue payments is suspended by") and info.steps[0].status == "completed"
    assert team.effects.names(run) == ["hold"]

    await team.client.unsuspend(queue="payments")
    await run.result(PATIENCE)
    assert team.effects.names(run) == ["hold", "reserve"]
    await forgotten(team)
    with pytest.raises(perdure.Refused, match="The queue payments is not suspended"):
        await team.client.unsuspend(queue="payments")


async def test_timers_and_signals_wait_and_are_kept(team):
    napping, listening = await team.client.start("napping"), await team.client.start("listening")
    await team.reaches(listening, "waiting")
    await team.client.suspend(queue="default")
    await listening.signal("go")
    await held(team, 2)
    woken = len(team.effects.names(napping))
    assert (await listening.info()).status == "waiting"

    await team.client.unsuspend(queue="default")
    await team.effects.seen("reserve", woken + 1, napping)
    await listening.result(PATIENCE)


async def test_a_run_that_two_suspensions_hold_waits_for_both_and_uses_up_no_permit(team):
    await team.client.suspend(flow="limited")
    await team.client.suspend(queue="payments")
    runs = [await team.client.start("limited") for _ in range(2)]
    await held(team, 4)
    await team.client.unsuspend(flow="limited")
    await team.swept()
    assert [(await run.info()).status for run in runs] == ["pending"] * 2

    await team.client.unsuspend(queue="payments")
    for run in runs:
        await run.result(PATIENCE)
    await forgotten(team)


async def test_held_runs_are_let_out_in_order_at_the_rate_and_cancelled_ones_take_no_turn(team):
    await team.client.suspend(flow="quick")
    first, second, *cancelled, third, urgent = await team.client.start_many(
        perdure.Start("quick", priority=int(n == 23)) for n in range(24)
    )
    await held(team, 24)
    await team.client.cancel_many([run.id for run in cancelled])

    await team.client.unsuspend(flow="quick", rate="1/h")
    await urgent.result(PATIENCE)
    await team.swept()  # a new run is not held up
    assert "waits for its turn" in (await first.info()).reason
    await held(team, 3)

    await team.client.unsuspend(flow="quick", rate="4/s")
    await third.result(PATIENCE)
    lifted = (await team.client.audit())[0].at
    began = [((await run.info()).started_at - lifted).total_seconds() for run in (first, second, third)]
    assert began[1] >= 0.25 and began[2] >= 0.5
    await forgotten(team)


async def test_an_outcome_given_during_a_suspension_comes_before_an_overdue_attempt(team):
    run = await team.client.start("knocking")
    await team.has(1, retrying=True)
    await team.client.suspend(flow="knocking")
    await held(team, 1)
    knocks = len(team.effects.all("knock", run))
    await until(lambda: team.sql("SELECT next_at < now() FROM perdure.backoffs WHERE run_id = $1", run.id))

    assert await run.resolve("knock", value="by hand") is False
    with pytest.raises(perdure.Refused, match=r"has been resolved by .* already"):
        await run.resolve("knock", fail="No")
    await team.client.unsuspend(flow="knocking")
    await team.reaches(run, "waiting", reason="go")
    assert await team.client.runs(retrying=True) == []
    await run.signal("go")
    assert (await run.result(PATIENCE), len(team.effects.all("knock", run))) == ("by hand", knocks)


async def test_a_step_that_its_worker_had_to_kill_is_shown_as_retrying_until_it_ends(team):
    run = await team.client.start("frozen")
    await team.has(1, retrying=True, error="TIMEOUT", status="waiting")
    await run.retry()
    await team.reaches(run, "waiting", reason="go")
    assert await team.client.runs(retrying=True) == []


async def test_runs_that_no_worker_has_come_to_keep_to_the_rate_too(team):
    client = team.client
    await client.start_many([perdure.Start(unserved())] * 3)
    await client.suspend(flow="unserved")
    await client.start_many([perdure.Start(unserved()), perdure.Start(unserved(), delay=0.001)])
    await client.unsuspend(flow="unserved", rate="1/h")
    queued = "SELECT count(ready_at) + count(wake_at) = 1 FROM perdure.runs WHERE workspace = $1"
    await until(lambda: team.sql(queued, team.name), "just one run to be let out")


async def test_a_suspension_needs_one_flow_or_queue_that_exists(team):
    for given, error in [
        ({}, perdure.InvalidInput),
        ({"flow": "quick", "queue": "default"}, perdure.InvalidInput),
        ({"flow": ""}, perdure.InvalidInput),
        ({"queue": "quick"}, perdure.NotFound),
    ]:
        with pytest.raises(error):
            await team.client.suspend(**given)
    with pytest.raises(perdure.InvalidInput, match="rate"):
        await team.client.unsuspend(flow="quick", rate="0/s")
    assert await team.audit() == []
