"""Starting, pausing, resuming and cancelling, and the transitions that the database allows."""

import asyncio
import itertools
import uuid

import asyncpg
import pytest

import perdure
from perdure import Start
from tests.support.waiting import PATIENCE

ALLOWED = {
    "pending": {"running", "paused", "completed", "failed", "cancelled"},
    "running": {"waiting", "paused", "completed", "failed", "cancelled"},
    "waiting": {"running", "paused", "failed", "cancelled"},
    "paused": {"pending", "running", "completed", "failed", "cancelled"},
}


async def test_the_same_key_gives_the_same_run_however_many_ask_at_once(cluster, effects):
    await cluster.worker("basics")
    runs = await asyncio.gather(*(cluster.client.start("quick", key="once") for _ in range(20)))
    runs += await cluster.client.start_many([Start("quick", key="once"), Start("quick", key="once")])
    await runs[0].result(PATIENCE)
    runs.append(await cluster.client.start("quick", key="once"))
    assert len({run.id for run in runs}) == 1
    assert effects.names() == ["quick"]


async def test_a_key_of_one_flow_cannot_start_another(cluster):
    await cluster.worker("basics")
    run = await cluster.client.start("quick", key="k")
    with pytest.raises(perdure.Refused, match=f'The key "k" belongs to run {run.id} of flow quick'):
        await cluster.client.start_many([Start("three", key="fresh"), Start("three", key="k")])
    assert await run.result(PATIENCE) == "quick"
    assert len(await cluster.client.runs()) == 1


async def test_a_bad_start_is_refused_with_its_cause_and_starts_nothing(cluster):
    await cluster.worker("basics")
    with pytest.raises(perdure.NotFound, match=r'There is no flow "quik". Did you mean quick\?'):
        await cluster.start("quik")
    with pytest.raises(perdure.NotFound, match="Flow quick has no version 2; it has 1"):
        await cluster.client.start("quick", version=2)
    with pytest.raises(perdure.InvalidInput, match=r'Item 1: .*"steps": Expected `int`, got `str`'):
        await cluster.client.start_many([Start("quick"), Start("long", {"steps": "many"})])
    assert await cluster.client.runs() == []


async def test_a_pause_takes_hold_at_the_step_boundary(cluster, effects):
    await cluster.worker("basics", "--lease", "10m")
    run = await cluster.start("three")
    await effects.seen("second")
    await run.pause()
    await cluster.reaches(run, "running", reason="Pausing at the next step boundary")
    effects.open("second")

    info = await cluster.reaches(run, "paused", reason="Paused by user")
    assert [step.status for step in info.steps] == ["completed", "completed"]
    assert "third" not in effects.names()
    await run.resume()
    assert await run.result(PATIENCE) == ["first", "second", "third"]
    assert effects.names() == ["first", "second", "second ended", "third"]


async def test_a_paused_pending_run_is_not_claimed(cluster, effects):
    await (await cluster.worker("basics")).stop()
    run = await cluster.start("quick", name="paused")
    await run.pause()
    await cluster.worker("basics")
    await cluster.result("quick")
    assert effects.names() == ["quick"]
    await run.resume()
    assert await run.result(PATIENCE) == "paused"


async def test_an_invalid_action_is_refused_and_names_the_status(cluster):
    await cluster.worker("waits")
    run = await cluster.start("listen")
    await cluster.reaches(run, "waiting")
    for action in (run.resume, run.replay, run.approve):
        with pytest.raises(perdure.Refused, match="is waiting"):
            await action()
    await run.cancel()
    assert (await run.info()).reason == "Cancelled by user"
    for attempt in (run.pause(), run.resume(), run.cancel(), run.signal("go")):
        with pytest.raises(perdure.Refused, match="is cancelled"):
            await attempt


async def test_a_cancelled_run_starts_no_further_step(cluster, effects):
    worker = await cluster.worker("basics", "--lease", "10m")
    run = await cluster.start("three")
    await cluster.reaches(run, where=lambda info: len(info.steps) == 2)
    await run.cancel(reason="Duplicate")
    effects.open("second")

    with pytest.raises(perdure.RunCancelled) as cancelled:
        await run.result(PATIENCE)
    assert cancelled.value.reason == "Duplicate"
    await worker.logged("run cancelled")
    assert "third" not in effects.names()
    assert [step.status for step in (await run.info()).steps] == ["completed", "cancelled"]


async def test_the_database_allows_only_the_stated_transitions(cluster):
    await cluster.migrate()
    async with cluster.connection() as connection:
        for old, new in itertools.product(perdure.Status, repeat=2):
            run_id = uuid.uuid4()
            await connection.execute(
                "INSERT INTO perdure.runs (id, seed, workspace, flow_id, flow, version, input, created_at, reason, "
                "status, finished_at) VALUES ($1, $1, '', 1, '', 1, '', now(), '', $2, CASE WHEN $3 THEN now() END)",
                *(run_id, old, old.finished),
            )
            change = connection.execute(
                "UPDATE perdure.runs SET status = $2, finished_at = CASE WHEN $3 THEN now() END WHERE id = $1",
                *(run_id, new, new.finished),
            )
            if not old.finished and new in {old, *ALLOWED[old]}:
                assert await change == "UPDATE 1"
            else:
                with pytest.raises(asyncpg.PostgresError, match=f"is {old}"):
                    await change


async def test_the_database_refuses_a_run_that_nothing_would_move(cluster):
    await (await cluster.worker("basics")).stop()
    await cluster.start("quick")
    with pytest.raises(asyncpg.CheckViolationError, match="never_stranded"):
        await cluster.sql("UPDATE perdure.runs SET ready_at = NULL")


async def test_a_result_that_is_late_times_out_and_the_run_goes_on(cluster, effects):
    await cluster.worker("basics")
    run = await cluster.start("three")
    with pytest.raises(TimeoutError, match="It goes on"):
        await run.result(timeout=0.1)
    effects.open("second")
    assert await run.result(PATIENCE) == ["first", "second", "third"]


async def test_a_result_is_woken_and_not_polled(cluster, effects, monkeypatch):
    monkeypatch.setattr("perdure.client.results._LOOK_ANYWAY", 3600)
    await cluster.worker("basics")
    run = await cluster.start("three")
    result = asyncio.create_task(run.result(PATIENCE))
    await effects.seen("second")
    await cluster.result("quick")
    effects.open("second")
    done, _ = await asyncio.wait([result], timeout=PATIENCE / 2)
    assert done and result.result() == ["first", "second", "third"]


async def test_runs_are_listed_newest_first_by_filter_and_in_pages(cluster):
    await cluster.worker("basics")
    good = await cluster.client.start_many([Start("quick", tags=[f"t{n % 2}"]) for n in range(5)])
    bad = await cluster.start("refused")
    await asyncio.gather(*(run.result(PATIENCE) for run in (*good, bad)), return_exceptions=True)

    async def ids(**filters):
        return [run.id for run in await cluster.client.runs(**filters)]

    assert await ids(status="failed") == await ids(flow="refused") == [bad.id]
    assert await ids(tag="t1") == [good[3].id, good[1].id]
    assert await ids(before=good[3].id, limit=2) == [good[2].id, good[1].id]
    with pytest.raises(perdure.InvalidInput, match=r"Did you mean failed\?"):
        await ids(status="faild")


async def test_the_sync_client_mirrors_the_async_one(cluster):
    await cluster.worker("waits")

    def story():
        with perdure.SyncClient(cluster.url) as client:
            run = client.start("listen", {"times": 1}, key="sync")
            client.find(run.id[:8]).signal("go", 7)
            return run.result(PATIENCE), run.info().status, [r.key for r in client.runs()], run.replay().id != run.id

    assert await asyncio.to_thread(story) == ([7], "completed", ["sync"], True)
    for twin, original in ((perdure.SyncClient, perdure.Client), (perdure.SyncRun, perdure.Run)):
        assert {name for name in dir(original) if not name.startswith("_")} <= set(dir(twin))
