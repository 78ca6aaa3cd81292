"""Acting on many runs."""

import os
import pty
from contextlib import suppress

import pytest

import perdure
from perdure.client import bulk
from tests.support.waiting import PATIENCE, until

PENDING = '{"status": ["pending"]}'


async def accept(team, action, **filters):
    return await bulk.accept(team.client._session, bulk.Order.of(action, None, filters, bulk.Options()))


async def progress(team, work, where):
    async def look():
        return where(found := await bulk.read(team.client._session, work.id)) and found

    return await until(look, "the bulk action to get on")


async def failed_runs(team, count):
    await team.client.start_many([perdure.Start("fragile")] * count)
    return await team.has(count, status="failed")


async def test_a_filter_takes_a_hundred_and_says_what_is_left_and_all_takes_the_rest(team):
    await team.client.start_many([perdure.Start("quick", delay="1h", tags=["eu"])] * 150)
    spared = await team.client.start("quick", delay="1h")

    some = team.perdure("cancel", "--tag", "eu", "--reason", "Duplicates")
    assert (some.code, len(some.out.split())) == (0, 100) and "50 runs left" in some.err
    assert "Paused 50 runs." in team.perdure("pause", "--tag", "eu", "--all").err
    await team.has(50, status="paused")
    resumed = team.perdure("resume", "--flow", "quick", "--limit", "20", "--json").json
    assert (len(resumed["resumed"]), resumed["left"]) == (20, 30)
    assert (await spared.info()).status == "pending"


async def test_no_variable_chooses_runs_to_cancel_or_spoils_a_command_for_one_run(team):
    run = await team.client.start("quick", delay="1h")
    team.perdure("cancel", PERDURE_FLOW="quick", PERDURE_ALL="1").refused(2, "Name one run")
    team.perdure("cancel", "--flow", "quick", "--tag", "").refused(2, "tag is empty")
    assert team.perdure("pause", run.id, "--json", PERDURE_FLOW="other").json["status"] == "paused"


async def test_a_command_line_that_would_take_more_runs_than_it_seems_to_is_refused(team):
    run = await team.client.start("quick", delay="1h", tags=["vip"])
    team.perdure("cancel", "--tag", "eu", "--tag=vip").refused(2, "--tag takes one value")
    team.perdure("suspend", "--flow", "slow", "--flow", "quick").refused(2, "--flow takes one value")
    team.perdure("cancel", "", "--flow", "quick").refused(2, "RUN is empty")
    for moment in ("20300131", "1896080400"):
        team.perdure("cancel", "--since", moment).refused(2, "in doubt")
    assert (await run.info()).status == "pending"


async def test_the_list_of_flows_says_which_is_retrying(team):
    await team.client.start("checkout", {"order": "A"})
    await team.has(1, retrying=True)
    (line,) = (line for line in team.perdure("flows").out.splitlines() if "retrying" in line)
    assert line.startswith("checkout") and line.endswith("1 run retrying")


async def test_on_a_terminal_the_count_comes_first(team):
    await team.client.start_many([perdure.Start("quick", delay="1h")] * 3)
    for answer, code, cancelled in [(b"n\n", 1, 0), (b"y\n", 0, 3)]:
        ours, theirs = pty.openpty()
        command = team.perdure.background("cancel", "--flow", "quick", "--all", stdin=theirs)
        await until(lambda log=command.log: "Cancel 3 runs?" in log.read_text(), "the question")
        if cancelled:
            await team.client.start("quick", delay="1h")  # it was not counted
        os.write(ours, answer)
        assert (command.wait(PATIENCE), len(await team.client.runs(status="cancelled"))) == (code, cancelled)
        os.close(ours), os.close(theirs)


async def test_a_worker_finishes_replays_at_the_workspaces_pace_after_the_command_is_killed(team):
    old = await failed_runs(team, 5)
    team.effects.open("bank")
    await team.client.configure(replays_per_minute=2)
    command = team.perdure.background("replay", "--flow", "fragile", "--all")
    await team.has(2, status="completed")
    (work,) = await bulk.recent(team.client._session)
    waiting = await progress(team, work, lambda work: work.waiting)
    assert (waiting.done, waiting.left, waiting.waiting) == (2, 3, "The workspace allows 2 replays a minute")
    command.kill()
    command.wait()
    await team.sql("UPDATE perdure.bulk_actions SET due_at = now() WHERE id = $1", work.id)  # as when its lease ends

    second = await accept(team, "replay", flow="fragile")  # as by a second click
    await team.client.configure(replays_per_minute=100)
    assert (await progress(team, work, lambda work: work.finished_at)).done == 5
    assert (await progress(team, second, lambda work: work.finished_at)).refused == second.total == 3
    assert sorted(run.replay_of for run in await team.has(5, status="completed")) == sorted(run.id for run in old)


async def test_a_replay_is_made_once_though_its_worker_dies_before_striking_it_off(team, monkeypatch):
    await failed_runs(team, 3)
    act = bulk._act

    async def act_and_die(*arguments):
        await act(*arguments)
        raise SystemError

    monkeypatch.setattr(bulk, "_act", act_and_die)
    work = await accept(team, "replay", flow="fragile")
    with suppress(SystemError):  # the real worker may have been first to take it
        await bulk.carry_on(team.client._session, 0.2, work.id)

    done = await progress(team, work, lambda work: work.finished_at)
    assert (done.done, done.refused, len(await team.client.runs())) == (3, 0, 6)


async def test_a_stopped_action_does_no_more_and_is_another_workspaces_secret(team, make_team):
    await failed_runs(team, 3)
    await team.client.configure(replays_per_minute=1)
    work = await accept(team, "replay", flow="fragile")
    await progress(team, work, lambda work: work.waiting)
    with pytest.raises(perdure.NotFound):
        await bulk.stop(make_team().client._session, work.id)

    stopped = team.perdure("bulk", "--stop", work.id, "--json").json
    assert (stopped["done"], stopped["left"]) == (1, 2) and stopped["stopped_by"]
    assert await team.sql("SELECT count(*) FROM perdure.bulk_items WHERE action_id = $1", work.id) == 0
    some = team.perdure("replay", "--flow", "fragile")
    assert some.code == 1 and "--replays-per-minute" in some.err and "runs left" in some.err


async def test_a_run_that_no_longer_matches_when_its_turn_comes_is_spared(team):
    runs = await team.client.start_many([perdure.Start("quick", delay="1h")] * 2)
    async with team.client._session.database.connection() as own, own.transaction():
        await own.execute(
            "SELECT perdure.accept_bulk($1, 'cancel', $2, false, 9, NULL, '{}', 'ada')", team.name, PENDING
        )
        await own.execute("SELECT perdure.pause($1, $2)", team.name, runs[0].id)
    (work,) = await bulk.recent(team.client._session)
    done = await progress(team, work, lambda work: work.finished_at)
    assert (done.done, list(done.refusals)) == (1, [runs[0].id])
    assert [(await run.info()).status for run in runs] == ["paused", "cancelled"]
    assert [(one.by, one.action) for one in (await runs[1].info()).audit] == [("ada", "cancel")]


async def test_a_replay_by_filter_leaves_descendants_to_the_ancestor_that_it_takes(team):
    top = await team.client.start("nested", {"depth": 1}, tags=["eu"])
    bottom, *_ = await team.has(4, status="failed")
    for filters, meant in [
        ({"tag": "eu"}, top),
        ({"flow": "nested"}, top),
        ({"error": "BANK_DOWN"}, top),
        ({"flow": "fragile"}, bottom),
        ({"step": "check"}, bottom),
    ]:
        order = bulk.Order.of("replay", None, filters, bulk.Options())
        assert await bulk.choose(team.client._session, order, 10) == ([meant.id], 1), filters


async def test_a_child_that_its_parents_cancel_took_along_counts_as_cancelled(team):
    await team.client.start("family", tags=["eu"])
    await team.has(2, status="waiting")
    done = await team.client.cancel_many(tag="eu")
    assert (len(done.cancelled), done.refused) == (2, {})
