"""Years of runs coming and going leave the work as cheap as on the first day. Cost is counted in buffers."""

import json
from pathlib import Path

from perdure.store.queries import query
from tests.operations.test_retention import retain

APP = Path(__file__).parent / "apps" / "keeping.py"
START = "SELECT count(perdure.start('plain')) FROM generate_series(1, $1)"
CLAIM = "SELECT run_id::uuid AS id FROM unnest(perdure.claim($1, 'build', 3600, $2, NULL))"
FINISH = f"SELECT count(perdure.end_run(id, 'completed', p_log => 'log')) FROM ({CLAIM}) claimed"
GAUGES = ["queue_backlogs", "paused_runs", "open_breakers", "unsealed_logs", "failing_triggers"]
GAUGES += ["served_flows", "retrying_runs", "schedules_by_flow"]
HISTORY = """
INSERT INTO perdure.runs (id, workspace, flow_id, flow, version, status, created_at, finished_at, seed, input)
SELECT gen_random_uuid(), 'default', id, name, version, 'completed', at, at, gen_random_uuid(), ''
FROM perdure.flows, generate_series(now() - interval '30000 s', now(), '1 s') at WHERE name = 'plain'
"""


async def buffers(connection, statement, *arguments):
    """It is undone, and measured the second time, when the catalog is cached."""
    for _ in range(2):
        await connection.execute("BEGIN")
        plan = await connection.fetchval(f"EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) {statement}", *arguments)
        await connection.execute("ROLLBACK")
    top = json.loads(plan)[0]["Plan"]
    return top["Shared Hit Blocks"] + top["Shared Read Blocks"]


async def idle_worker(cluster):
    """The id of a worker that is listed, and leaves all claims to the test."""
    worker = await cluster.worker(APP, "--slots", "0", "--lease", "1h")
    worker.kill()
    await cluster.sql("UPDATE perdure.workers SET slots = 1, live_until = 'infinity'")
    return worker.id


async def test_claims_stay_as_cheap_and_the_table_as_small_however_many_runs_have_passed(make_cluster, own_postgres):
    cluster = make_cluster(own_postgres.database_url)  # where no other test's snapshot holds vacuum back
    worker, costs, sizes = await idle_worker(cluster), [], []
    async with cluster.connection() as connection:
        await connection.execute("ALTER TABLE perdure.runs SET (autovacuum_enabled = false)")
        for _ in range(6):
            await connection.execute(START, 1000)
            while await connection.fetchval(FINISH, worker, 250):
                pass
            sizes.append(await connection.fetchval("SELECT pg_total_relation_size('perdure.runs')"))
            assert await retain(cluster) == set()
            await connection.execute(START, 1)
            costs.append(await buffers(connection, CLAIM, worker, 16))
            await connection.execute("VACUUM (ANALYZE) perdure.runs")
    assert max(costs) < 150, costs
    assert sizes[-1] < 1.25 * sizes[2], sizes


async def test_history_costs_the_gauges_and_retention_nothing(cluster):
    await idle_worker(cluster)
    async with cluster.connection() as connection:
        await connection.execute(HISTORY)
        await retain(cluster, "1 day")
        assert await connection.fetchval("SELECT pg_relation_size('perdure.runs') / 8192") > 1000
        for statistics in ("stale", "fresh"):
            for name in GAUGES:
                assert await buffers(connection, query(name)) < 50, (name, statistics)
            assert await buffers(connection, "SELECT perdure.demand()") < 50, statistics
            assert await buffers(connection, query("retain"), 86400, 500) < 50, statistics
            # One batch of ten, with plenty behind it.
            assert await buffers(connection, query("retain"), 3600, 10) < 600, statistics
            await connection.execute("ANALYZE")
