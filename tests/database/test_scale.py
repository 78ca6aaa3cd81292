"""What must not grow with the number of runs. Cost is counted in the buffers that a statement touches, not in time."""

import asyncio
import json

import asyncpg
import pytest

import perdure
from perdure.daemon.telemetry.flow_metrics import MAX_STEPS
from perdure.store.queries import query
from tests.database.support import APP
from tests.support.postgres import psql
from tests.support.waiting import PATIENCE, until

AGE = "perdure_oldest_snapshot_age_seconds"
SLEEPERS = """
INSERT INTO perdure.runs (id, workspace, flow_id, flow, version, status, created_at, wake_at, epoch, seed, input)
SELECT lpad(to_hex(n), 32, '0')::uuid, 'default', f.id, f.name, f.version, 'waiting', now(),
       now() + interval '1 day' + n * interval '1 second', 1, lpad('', 32, '0')::uuid, ''
FROM perdure.flows f, generate_series(1, 200000) n WHERE f.name = 'quick'
"""
CLAIM = "SELECT * FROM unnest(perdure.claim($1, 'build', 10, 16, NULL))"


async def cost(connection, statement, *arguments):
    """Buffers touched and rows returned. It is undone, and measured the second time, when the catalog is cached."""
    for _ in range(2):
        await connection.execute("BEGIN")
        plan = await connection.fetchval(f"EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) {statement}", *arguments)
        await connection.execute("ROLLBACK")
    top = json.loads(plan)[0]["Plan"]
    return top["Shared Hit Blocks"] + top["Shared Read Blocks"], top["Actual Rows"]


async def stand_in_for(cluster, worker):
    """Kills the worker and keeps it listed, so that the test alone claims in its name."""
    worker.kill()
    others = "SELECT count(*) = 0 FROM pg_stat_activity WHERE usename = user AND application_name ~ 'commit|heartbeat'"
    await until(lambda: cluster.sql(others))
    await cluster.sql("UPDATE perdure.workers SET live_until = 'infinity'")


@pytest.mark.timeout(600)
async def test_200000_sleeping_runs_cost_a_claim_and_a_sweep_nothing(cluster):
    worker = await cluster.worker(APP)
    await stand_in_for(cluster, worker)
    async with cluster.connection() as connection:
        tidying_the_flows, _ = await cost(connection, query("tidy"))
    await cluster.sql(SLEEPERS)
    run = await cluster.start("quick")

    async with cluster.connection() as connection:
        assert await connection.fetchval("SELECT pg_relation_size('perdure.runs') / 8192") > 4000
        for statistics in ("stale", "fresh"):
            buffers, claimed = await cost(connection, CLAIM, worker.id)
            assert claimed == 1 and buffers < 150, statistics
            assert (await cost(connection, query("sweep"), [], 5))[0] < 100, statistics
            assert (await cost(connection, query("tidy")))[0] < tidying_the_flows + 50, statistics
            assert (await cost(connection, query("queue_backlogs")))[0] < 100, statistics
            await connection.execute("ANALYZE perdure.runs")
    await cluster.worker(APP)
    assert await run.result(PATIENCE) == "result of quick"
    await cluster.sql("TRUNCATE perdure.runs")


@pytest.mark.timeout(600)
async def test_2000_runs_under_an_old_snapshot_add_capped_series_and_slow_claims_only_meanwhile(cluster):
    worker = await cluster.worker(APP, "--slots", "32", "--lease", "1m")
    assert await cluster.result("named", name="first") == "result of first"
    series = set(await worker.metrics())

    async with cluster.connection() as report, cluster.connection() as connection:
        await report.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM perdure.runs")
        runs = await cluster.client.start_many(
            perdure.Start("named", {"name": f"step_{n}"}, key=f"key-{n}", tags=[f"tag-{n}"]) for n in range(2000)
        )
        for page in range(0, len(runs), 50):
            assert await not_found(worker, [f"/runs/{run.id}" for run in runs[page : page + 50]])
        results = await asyncio.gather(*(run.result(5 * PATIENCE) for run in runs))
        assert results == [f"result of step_{n}" for n in range(2000)]
        added = set(await worker.metrics()) - series
        assert len(added) == 3 * MAX_STEPS and all(name.startswith("perdure_step_attempts") for name in added)

        await stand_in_for(cluster, worker)
        await cluster.start("named", name="last")
        held_back, claimed = await cost(connection, CLAIM, worker.id)
        await report.execute("ROLLBACK")
        await connection.execute("VACUUM perdure.runs")
        afterwards, _ = await cost(connection, CLAIM, worker.id)
    # The dead entries cannot be skipped while the snapshot is open, but they lie close together.
    assert claimed == 1 and held_back < len(runs) and afterwards < 150


async def not_found(worker, paths):
    host, _, port = (await worker.logged("serving metrics"))["address"].partition(":")
    answers = []
    for path in paths:
        reader, writer = await asyncio.open_connection(host, port)
        writer.write(f"GET {path} HTTP/1.0\r\n\r\n".encode())
        answers.append(await reader.read())
        writer.close()
    return all(answer.startswith(b"HTTP/1.0 404") for answer in answers)


async def test_a_metric_shows_an_old_snapshot_until_it_is_closed(cluster):
    async with cluster.connection() as report:
        await report.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
        worker = await cluster.worker(APP)
        at_least = await cluster.sql(
            "SELECT extract(epoch FROM now() - xact_start)::float8 FROM pg_stat_activity WHERE pid = $1",
            report.get_server_pid(),
        )
        assert (await worker.metrics())[AGE] >= at_least
    await age_becomes(worker, lambda age: age < at_least)


async def test_the_metric_also_shows_another_roles_snapshot_whose_start_is_hidden(cluster, node, database_url):
    worker = await cluster.worker(APP)
    stranger = node.create_database().rpartition("/")[0] + "/" + database_url.rpartition("/")[2]
    report = await asyncpg.connect(stranger)
    try:
        await report.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
        assert (
            psql(database_url, f"SELECT xact_start FROM pg_stat_activity WHERE pid = {report.get_server_pid()}") == ""
        )
        await age_becomes(worker, lambda age: age > 1.5)
    finally:
        report.terminate()
    await age_becomes(worker, lambda age: age < 1.5)


async def age_becomes(worker, wanted):
    async def look():
        return wanted((await worker.metrics())[AGE])

    await until(look, "the age of the oldest snapshot")
