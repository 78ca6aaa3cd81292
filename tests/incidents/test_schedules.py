"""Schedules that are made at run time, and the controls of every schedule."""

from datetime import UTC, datetime, timedelta

import pytest

import perdure
from perdure.client import schedules
from perdure.testing import Stuck, SyncSimulator
from perdure.triggers import Schedule
from tests.incidents import app
from tests.support.waiting import PATIENCE, until


async def trigger(team, where):
    async def look():
        return next(filter(where, await team.client.triggers()), None)

    return await until(look, "the trigger")


async def at_least(team, count, **filters):
    async def look():
        return len(runs := await team.client.runs(**filters)) >= count and runs

    return await until(look, f"{count} runs")


async def test_each_customers_schedule_fires_its_own_call_until_it_is_deleted(team):
    client = team.client
    for customer in ("ada", "bo", "ada"):
        await client.schedule(f"report/{customer}", app.report(customer), Schedule(every=0.3))
    assert [detail for _, _, detail in await team.audit()] == ["report/ada: every 0.3s", "report/bo: every 0.3s"]
    await trigger(team, lambda one: one.name == "report/bo" and one.last_run)
    runs = await at_least(team, 5)  # more than its breaker allows its own triggers
    results = [tuple(await client.run(run.id).result(PATIENCE)) for run in runs]
    assert {customer for customer, _ in results} == {"ada", "bo"} and len(set(results)) == len(results)

    assert [await client.unschedule("report/ada") for _ in range(2)] == [True, False]
    await client.schedule("report/bo", app.quick(7), Schedule(every=0.3))
    made = len(await client.runs(flow="report"))
    assert await client.run((await at_least(team, 2, flow="quick"))[0].id).result(PATIENCE) == 7
    assert len(await client.runs(flow="report")) == made
    assert [(one.name, one.flow) for one in await client.triggers()] == [("report/bo", "quick")]


async def test_a_paused_schedule_stays_paused_when_it_is_replaced_and_drops_the_ticks_of_its_pause(team):
    client, every = team.client, Schedule(every=0.2, catch_up="all")
    await client.schedule("daily", app.report("ada"), every)
    await client.schedule("clock", app.quick(), every)
    await at_least(team, 1, flow="report")
    assert team.perdure("schedule", "pause", "daily").code == 0
    paused = datetime.now(UTC)
    await client.schedule("daily", app.report("bo"), every)
    await at_least(team, 3, flow="quick", since=paused)
    assert await client.runs(flow="report", since=paused) == []
    assert (await trigger(team, lambda one: one.name == "daily")).reason.startswith("Paused by")

    resumed = datetime.now(UTC)
    await schedules.set_paused(client._session, "daily", False)
    first = (await at_least(team, 1, flow="report", since=paused))[-1]
    customer, tick = await client.run(first.id).result(PATIENCE)
    assert customer == "bo" and datetime.fromisoformat(tick) > resumed
    with pytest.raises(perdure.Refused, match="is not paused"):
        await schedules.set_paused(client._session, "daily", False)


async def test_a_schedule_in_a_document_is_paused_through_an_edit_and_fired_by_hand(team):
    document = (
        "name: ticking\ntrigger: {{type: schedule, every: {}}}\nsteps: [{{name: a, use: value, with: {{value: 1}}}}]"
    )
    await team.client.publish(document.format("1h"))
    await schedules.set_paused(team.client._session, "ticking", True)
    await team.client.publish(document.format("0.2s"))
    await team.client.schedule("clock", app.quick(), Schedule(every=0.4))
    await at_least(team, 4, flow="quick")
    assert await team.client.runs(flow="ticking") == []

    assert await team.client.run(team.perdure("schedule", "fire", "ticking").out.strip()).result(PATIENCE) == 1
    await schedules.set_paused(team.client._session, "ticking", False)
    await at_least(team, 2, flow="ticking")
    with pytest.raises(perdure.Refused, match="means a schedule that a flow declares"):
        await team.client.schedule("ticking", app.quick(), Schedule(every=1))
    await team.client.disable("ticking")


async def test_a_backfill_starts_each_tick_of_a_schedule_in_code_once(team):
    def backfill(start, end):
        period = ("--from", start, "--to", end)
        return team.perdure("schedule", "backfill", "new_year", *period, "--workspace", "default", "--json")

    assert backfill("2021-01-01T08:00Z", "2022-01-01T08:00Z").json["started"] == 2
    assert backfill("2019-06-01T00:00Z", "2021-06-01T00:00Z").json == {"started": 1, "existing": 1, "warnings": []}
    team.perdure("schedule", "fire", "new_year").refused(2, 'There is no schedule "new_year"')  # in this workspace
    async with perdure.Client(team.perdure.env["PERDURE_DATABASE_URL"]) as client:
        ticks = [await client.run(run.id).result(PATIENCE) for run in await client.runs(flow="new_year")]
    assert sorted(ticks) == [f"{year}-01-01T08:00:00+00:00" for year in (2020, 2021, 2022)]


async def test_a_backfill_repeats_no_tick_that_fired_and_refuses_a_period_that_makes_no_sense(team):
    session, began = team.client._session, datetime.now(UTC)
    await team.client.schedule("often", app.report("ada"), Schedule(every=0.2))
    await at_least(team, 2)
    await schedules.set_paused(session, "often", True)
    fired = len(await team.client.runs())
    assert (await schedules.backfill(session, "often", began, began + timedelta(days=1))).existing == fired

    day = timedelta(days=1)
    for start, end, words in [
        (began, began - day, "ends before"),
        (began + day, began + day, "future"),
        (began - day, began, "10,000"),
        (datetime.min.replace(tzinfo=UTC), began, "1970"),
    ]:
        with pytest.raises(perdure.InvalidInput, match=words):
            await schedules.backfill(session, "often", start, end)


async def test_a_schedule_that_skips_its_ticks_or_whose_runs_fail_says_so_until_it_is_well(team):
    await team.client.schedule("stuck", app.listening(), Schedule(every=0.2, overlap="skip"))
    await team.client.schedule("failing", app.fragile(), Schedule(every=0.2))
    stuck = await trigger(team, lambda one: "ticks" in (one.problem or ""))
    assert stuck.name == "stuck" and stuck.problem.endswith(f"since run {stuck.last_run} has not ended")
    assert (await trigger(team, lambda one: "runs failed" in (one.problem or ""))).name == "failing"
    shown = team.perdure("triggers").out
    assert "It skipped its last" in shown and "runs failed" in shown and " ok " not in shown
    health = "SELECT min(greatest(skipped, failed_runs)) FROM perdure.schedule_health WHERE workspace = $1"
    assert await team.sql(health, team.name) >= 2

    team.effects.open("bank")
    await trigger(team, lambda one: one.name == "failing" and one.problem is None)


async def test_what_is_no_call_or_no_schedule_is_refused(team):
    for name, call, schedule in [
        ("", app.quick(), Schedule(every=1)),
        ("a", "quick", Schedule(every=1)),
        ("a", app.quick(), "0 9 * * *"),
        ("a", app.quick(), Schedule("at nine")),
        ("a", app.quick("seven"), Schedule(every=1)),
        ("a", app.quick().options(key="one"), Schedule(every=1)),
    ]:
        with pytest.raises(perdure.InvalidInput):
            await team.client.schedule(name, call, schedule)
    assert await team.client.triggers() == []


def test_the_simulator_fires_a_schedule_as_its_clock_passes_the_ticks():
    with SyncSimulator() as simulator:
        ticks = []
        simulator.replace(app.report, lambda customer, at: ticks.append(f"{customer} {at:%d %H:%M}") or [])
        simulator.schedule("daily", app.report("ada"), Schedule("0 9 * * *", timezone="Europe/Berlin"))
        simulator.advance("2d")
        assert ticks == ["ada 01 08:00", "ada 02 08:00"]

        assert simulator.unschedule("daily") and not simulator.unschedule("daily")
        simulator.schedule("busy", app.listening(), Schedule(every="1m", overlap="skip"))
        with pytest.raises(Stuck, match="schedules fired"):
            simulator.run(app.listening())
        assert len(ticks) == 2
