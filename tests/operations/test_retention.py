"""Retention deletes what is past it, and nothing that a run still needs."""

import asyncio
from pathlib import Path

import pytest

import perdure
from perdure.model.errors import NotFound
from tests.operations.apps.keeping import LARGE
from tests.support.waiting import PATIENCE, until

APP = Path(__file__).parent / "apps" / "keeping.py"
TABLES = "runs claims journal checkpoints unsealed inbox receipts child_plans objects uploads run_tags audit".split()  # noqa: SIM905


async def ids(cluster):
    return set(await cluster.sql("SELECT ARRAY(SELECT id::text FROM perdure.runs)"))


async def retain(cluster, keep="0 s", batch=500):
    """Goes round until a whole lap has deleted nothing, and returns the runs that are left."""
    async with cluster.connection() as connection:

        async def lap():
            total, more = 0, True
            await connection.execute("UPDATE perdure.retention SET due_at = DEFAULT")
            while more:
                deleted, more = await connection.fetchrow(
                    "SELECT * FROM perdure.retain($1::text::interval, $2)", keep, batch
                )
                total += deleted
            return total

        # A commit that is under way holds the tallies back, and retention with them.
        began = await connection.fetchval("SELECT now()")

        async def tallied():
            await connection.execute("SELECT perdure.tally('0 s')")
            return await connection.fetchval("SELECT until >= $1 FROM perdure.tallied", began)

        await until(tallied)
        while await lap():
            pass
    return await ids(cluster)


async def left_over(cluster):
    counts = {table: await cluster.sql(f"SELECT count(*) FROM perdure.{table}") for table in TABLES}
    return {table: count for table, count in counts.items() if count}


async def finish(run):
    await run.signal("go")
    return await run.result(PATIENCE)


@pytest.mark.parametrize("where", ["postgres", "folder", "s3"])
async def test_replicas_delete_finished_runs_with_all_that_is_theirs(cluster, request, tmp_path, where):
    folder = tmp_path / "objects"
    storage = request.getfixturevalue("s3_url") if where == "s3" else {"folder": f"file://{folder}"}.get(where, where)
    workers = [await cluster.worker(APP, "--retention", "1s", "--storage", storage) for _ in range(2)]
    runs = [await cluster.start("messy") for _ in range(3)]
    for run in runs:
        await cluster.reaches(run, "waiting")
        await cluster.sql("INSERT INTO perdure.receipts VALUES (gen_random_uuid(), $1)", run.id)
        await run.signal("unread")
    await runs[0].cancel()
    for run in runs[1:]:
        await run.signal("go")

    async def counted():
        readings = [await worker.metrics() for worker in workers]
        deleted, objects = [
            sum(one[f"perdure_{what}_deleted_total"] for one in readings) for what in ("runs", "objects")
        ]
        return deleted == 3 and objects >= 3 and not await left_over(cluster)

    await until(counted, "three runs to be deleted, and nothing of theirs to be left")
    assert list(folder.glob("*")) == []
    assert (
        await cluster.sql("SELECT sum(completed + cancelled) FROM perdure.outcomes('default', NULL, NULL, 'day', 2)")
        == 3
    )


async def test_a_run_is_kept_while_it_is_unfinished_or_recent(cluster):
    await cluster.worker(APP)
    waiting, done = await cluster.start("messy"), await cluster.start("plain")
    await cluster.reaches(waiting, "waiting")
    await done.result(PATIENCE)
    assert await retain(cluster, "1 hour") == {waiting.id, done.id}
    assert await retain(cluster) == {waiting.id}
    with pytest.raises(NotFound):
        await done.info()
    assert await finish(waiting) == LARGE


@pytest.mark.parametrize("batch", [1, 500])
async def test_a_child_outlasts_the_parent_whose_log_points_to_it(cluster, batch):
    await cluster.worker(APP)
    run = await cluster.start("parent")
    await cluster.reaches(run, "waiting", reason="go")
    assert len(await retain(cluster, batch=batch)) == 2
    assert await finish(run) == LARGE
    assert await retain(cluster, batch=batch) == set()


async def test_an_endless_chain_is_trimmed_to_its_first_run_and_its_last(cluster, effects):
    await cluster.worker(APP)
    first = await cluster.client.start("chain", {"left": 4}, key="the chain")
    await effects.seen("produced", 5)
    (last,) = await cluster.until_runs(flow="chain", status="waiting")
    await cluster.reaches(cluster.client.run(last.id), "waiting", reason="go")

    left = await retain(cluster)
    assert {first.id, last.id} < left and len(left) == 4  # each with its child
    assert (await cluster.client.start("chain", {"left": 4}, key="the chain")).id == first.id
    assert await finish(first) == LARGE
    assert await retain(cluster) == set()


async def test_a_replay_can_still_await_the_child_that_its_original_spawned(cluster, effects):
    await cluster.worker(APP)
    original = await cluster.start("spawner")
    with pytest.raises(perdure.RunFailed):
        await original.result(PATIENCE)
    await cluster.until_runs(flow="plain", status="completed")
    effects.open("mended")
    replay = await original.replay(from_failed=True)

    assert len(await retain(cluster)) == 3
    assert await finish(replay) == LARGE
    assert len(effects.all("produced")) == 1
    assert await retain(cluster) == set()


async def test_a_replay_that_meets_the_deletion_of_its_original_is_refused(cluster):
    await cluster.worker(APP)
    original = await cluster.start("plain")
    await original.result(PATIENCE)
    async with cluster.connection() as deleting:
        async with deleting.transaction():
            await deleting.execute("SELECT perdure.delete_runs($1)", [original.id])
            replaying = asyncio.create_task(original.replay())
            blocked = "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE $1 = ANY (pg_blocking_pids(pid)))"

            async def met():
                return replaying.done() or await cluster.sql(blocked, deleting.get_server_pid())

            await until(met)
        with pytest.raises(NotFound):
            await replaying


async def test_a_run_is_kept_while_a_table_of_its_making_is(cluster):
    await cluster.worker(APP)
    run = await cluster.start("plain")
    await run.result(PATIENCE)
    await cluster.sql("SELECT perdure.add_table('t', $1, 'postgres')", run.id)
    assert await retain(cluster) == {run.id}
    await cluster.sql("DELETE FROM perdure.tables")
    assert await retain(cluster) == set()


async def test_an_event_is_kept_for_any_run_that_could_still_match_it(cluster):
    await cluster.worker(APP)
    await cluster.client.emit("paid", {"n": 1})
    run = await cluster.start("listener")
    await cluster.client.emit("paid", {"n": 2})
    await retain(cluster)
    assert await cluster.sql("SELECT ARRAY(SELECT (fields -> 'n')::int FROM perdure.events)") == [2]
    assert await finish(run) == {"n": 2}
    await retain(cluster)
    assert await cluster.sql("SELECT count(*) FROM perdure.events") == 0


async def test_orphans_are_collected_and_nothing_else(cluster, tmp_path):
    folder = tmp_path / "objects"
    await cluster.worker(APP, "--storage", f"file://{folder}")
    done, waiting = await cluster.start("plain", size=LARGE), await cluster.start("messy")
    expected = await done.result(PATIENCE)
    await cluster.reaches(waiting, "waiting")
    await until(lambda: cluster.sql("SELECT NOT EXISTS (SELECT FROM perdure.unsealed)"))
    never_made, foreign = "1" * 8 + done.id[8:], "2" * 8 + done.id[8:]
    await cluster.sql("INSERT INTO perdure.uploads (run_id, store) VALUES ($1, $2)", never_made, folder.as_uri())

    def plant(*names):
        for name in names:
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).touch()

    plant(f"{waiting.id}/1-about-to-commit.value.zst", f"{foreign}/1-a.value.zst", f"{done.id}/table/0.parquet-part")
    kept = set(folder.rglob("*"))
    plant(f"{done.id}/1-never-committed.value.zst", f"{done.id}/.0a1b.partial", f"{never_made}/1-copy.value.zst")

    await cluster.sql("UPDATE perdure.uploads SET due_at = now()")
    await cluster.worker(APP)  # it looks when it starts
    pending = "SELECT ARRAY(SELECT run_id::text FROM perdure.uploads WHERE due_at IS NOT NULL) = $1"
    await until(lambda: cluster.sql(pending, [waiting.id]))
    assert set(folder.rglob("*")) == kept
    assert await done.result(PATIENCE) == expected
    assert await finish(waiting) == LARGE
