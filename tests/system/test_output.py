"""Streams, progress and permits on real workers that are killed, frozen and shared."""

import asyncio
from itertools import accumulate

import pytest

import perdure
from perdure.executor.app import App
from perdure.testing.verify import verify_runs
from tests.support.waiting import PATIENCE, until
from tests.system.apps import output

FLAGS = ("--lease", "1.5s")


async def collect(items):
    async with asyncio.timeout(PATIENCE):
        return [item.value if not item.reset else "reset" async for item in items]


async def has_saved(run, value):
    async def saved():
        return [progress.value for progress in (await run.info(steps=False)).progress] == [value]

    await until(saved, f"the progress {value}")


@pytest.mark.parametrize("isolation", ["process", "shared"])
async def test_a_worker_is_killed_in_mid_stream_while_it_holds_the_only_permit(
    cluster, effects, monkeypatch, isolation
):
    monkeypatch.setenv("ISOLATION", isolation)
    worker = await cluster.worker("output", *FLAGS)
    holder = await cluster.start("recital", name="holder")
    reading = asyncio.create_task(collect(holder.stream()))
    await has_saved(holder, 3)
    effects.open("waiter")
    waiter = await cluster.start("recital", name="waiter")
    await cluster.reaches(waiter, "waiting", reason='the limit "one"')

    app = App({("recital", 1): output.recital}, {}, {}, frozenset())
    assert [verdict.outcome async for verdict in verify_runs(cluster.url, None, app, None)] == ["ok", "ok"]

    worker.destroy()
    await cluster.worker("output", *FLAGS)
    # The waiter came before the holder's second claim, so it has the permit first.
    assert await waiter.result(PATIENCE) == 0
    effects.open("holder")
    assert await holder.result(PATIENCE) == 3
    assert await reading == ["before", 0, 1, 2, "reset", 3, 4, 5, "after"]
    assert await collect(waiter.stream()) == ["before", *range(6), "after"]
    assert await cluster.sql("SELECT count(*) FROM perdure.permits") == 0


async def test_a_worker_that_wakes_after_losing_its_run_adds_no_item_and_no_progress(cluster, effects):
    sleeper = await cluster.worker("output", *FLAGS)
    run = await cluster.start("recital", name="frozen")
    await has_saved(run, 3)
    sleeper.freeze(executors=False)
    await cluster.worker("output", *FLAGS)
    await effects.seen("halfway", 2)
    # The old executor finishes the step, and its daemon finds all of that waiting when it wakes.
    effects.open("frozen-1")
    await asyncio.sleep(0.1)
    sleeper.thaw()
    await until(lambda: sleeper.events("lease lost") or sleeper.events("lease not renewed in time"))

    async def has_let_go():
        return not (await sleeper.metrics())["perdure_leases_held"]

    await until(has_let_go)
    await has_saved(run, 3)
    effects.open("frozen-2")
    assert await collect(run.stream()) == ["before", 0, 1, 2, "reset", 3, 4, 5, "after"]


async def test_two_workers_share_a_limit_and_a_blocked_step_is_alive_while_it_reports(cluster, effects):
    await asyncio.gather(*(cluster.worker("output", "--slots", "3") for _ in range(2)))
    await cluster.sql("CREATE TABLE uses AS SELECT at FROM perdure.limit_uses")
    await cluster.sql("CREATE RULE keep AS ON INSERT TO perdure.limit_uses DO ALSO INSERT INTO uses VALUES (NEW.at)")
    blocked = [await cluster.start("blocks", in_thread=in_thread) for in_thread in (False, True)]
    for run in [await cluster.start("calls", count=5) for _ in range(6)]:
        await run.result(PATIENCE)

    changes = sorted((e.at, {"begin": 1, "end": -1}.get(e.name, 0)) for e in effects.all())
    assert len(effects.all("begin")) == 30 and max(accumulate(change for _, change in changes)) <= 3
    uses = await cluster.sql("SELECT ARRAY(SELECT at FROM uses ORDER BY at)")
    assert len(uses) == 30 and all((b - a).total_seconds() >= 0.999 for a, b in zip(uses, uses[12:], strict=False))

    for run in blocked:
        info = await cluster.reaches(run, "failed")
        assert "stalled" in info.error.message and effects.names(run) == ["quiet"]


async def test_a_run_does_not_wait_in_a_slot_that_a_backlog_needs(cluster, effects):
    await cluster.worker("output", "--slots", "1")
    first, *backlog, last = await cluster.client.start_many([perdure.Start("paced")] * 12)
    await cluster.result("floods", count=0, size=0)
    # Alone, each would have had its permit within the second for which a run may wait in its process.
    assert sum([(await run.info()).claims[0].ended == "parked" for run in backlog]) >= 5
    await cluster.client.cancel_many([run.id for run in backlog])
    await asyncio.gather(first.result(PATIENCE), last.result(PATIENCE))


async def test_a_reader_and_a_limits_queue_outlast_a_crash_of_the_database(own_postgres, make_cluster, effects):
    cluster = make_cluster(own_postgres.database_url)
    await cluster.worker("output", "--lease", "60s")
    holder = await cluster.start("recital", name="holder")
    items = holder.stream()
    assert [(await anext(items)).value for _ in range(4)] == ["before", 0, 1, 2]
    reading = asyncio.create_task(collect(items))
    # The document names the limit of the worker's app.
    await cluster.client.publish("name: doc\nsteps:\n  - {name: a, use: call, with: {number: 1}, limit: one}\n")
    waiter = await cluster.start("doc")
    await cluster.reaches(waiter, "waiting", reason='the limit "one"')

    await asyncio.to_thread(own_postgres.crash)
    effects.open("holder")
    await asyncio.to_thread(own_postgres.restart)
    assert await reading == [3, 4, 5, "after"]
    await waiter.result(PATIENCE)


async def test_long_streams_are_read_in_pages_and_go_with_their_runs(cluster):
    worker = await cluster.worker("output")
    for count, size in ((2500, 0), (5, 600_000)):
        run = await cluster.start("floods", count=count, size=size)
        await run.result(PATIENCE)

        def read(run_id=run.id):
            with perdure.SyncClient(cluster.url) as client:
                return [item.value[0] for item in client.run(run_id).stream()]

        assert await asyncio.to_thread(read) == list(range(count))

    run = await cluster.start("recital", name="never")
    await has_saved(run, 3)
    waiter = await cluster.start("recital", name="never")
    await cluster.reaches(waiter, "waiting")
    worker.destroy()
    await waiter.cancel()
    await run.cancel()
    await cluster.sql("SELECT perdure.delete_runs(ARRAY(SELECT id FROM perdure.runs))")
    await cluster.sql("UPDATE perdure.limits SET due_at = now()")
    await cluster.sql("SELECT perdure.sweep_limits()")
    for table in ("stream_items", "progress", "limit_waiters", "permits", "limits"):
        assert await cluster.sql(f"SELECT count(*) FROM perdure.{table}") == 0, table
