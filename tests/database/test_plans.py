"""A connection keeps its plans. One that was made while the tables were empty must still do once they are full."""

import uuid

import pytest

from perdure.model.inbox import Wanted
from perdure.model.jsonio import to_jsonb
from perdure.store.queries import query

SET_UP = """
INSERT INTO perdure.flows (name, version) VALUES ('quick', 1);
INSERT INTO perdure.workers
SELECT 'worker', 'build', 16, ARRAY[id], '{}', '{}', now(), now(), 'infinity' FROM perdure.flows;
ALTER TABLE perdure.runs SET (autovacuum_enabled = off);
ALTER TABLE perdure.journal SET (autovacuum_enabled = off);
"""
FILL = """
WITH queued AS (
    INSERT INTO perdure.runs (id, workspace, flow_id, flow, version, key, created_at, ready_at, priority, seed, input)
    SELECT gen_random_uuid(), 'default', f.id, f.name, 1, gen_random_uuid(), now(), now(), -1, gen_random_uuid(), ''
    FROM perdure.flows f, generate_series(1, $1) RETURNING id
)
INSERT INTO perdure.journal SELECT id, 0, 1, 1, '' FROM queued
"""
ROWS_READ = """
SELECT sum(pg_stat_get_xact_tuples_returned(oid))::int FROM pg_class WHERE relnamespace = 'perdure'::regnamespace
"""


async def rows_read_in_a_runs_life(connection):
    """By statement. It is undone afterwards."""
    read = {}

    async def do(what, name, *arguments):
        before = await connection.fetchval(ROWS_READ)
        row = await connection.fetchrow(query(name), *arguments)
        read[what] = await connection.fetchval(ROWS_READ) - before
        return row

    def exchange(what, writes=(), extras=(), want=0):
        return do(what, "exchange", 10, 1, list(writes), list(extras), "worker", "build", None, want)

    await connection.execute("BEGIN")
    new = {"id": str(uuid.uuid4()), "flow": "quick", "version": 1, "key": "key", "input": ""}
    await do("start", "create_runs", "default", to_jsonb([new]))
    await do("start again", "create_runs", "default", to_jsonb([new | {"id": str(uuid.uuid4())}]))
    (run,) = (await exchange("claim", want=1))["claimed"]
    held = run["run_id"], run["epoch"], run["token"]
    assert (await exchange("step", [(*held, 1, 1, b"step", 0)]))["verdicts"] == [0]
    assert (await exchange("step again", [(*held, 1, 1, b"step", 0)]))["verdicts"] == [0]
    await do("log", "log_page", run["run_id"], 0, 1000)
    await do("heartbeat", "heartbeat", [run["run_id"]], [run["token"]], [0], 10, "other", "build", 1, [], [], [])
    await do("signal", "post_signal", "default", run["run_id"], "go", b"", "ada")
    await do("delivery", "deliver")
    await do("mail", "read_mail", run["run_id"], to_jsonb(Wanted({"signal:go": 1}, [], [])), 100, 1000)
    await do("list", "list_runs", "default", None, None, None, None, None, None, 10, None)
    await do("pause", "pause", "default", run["run_id"], "ada")
    await do("sweep", "sweep", [], 5)
    await exchange("end", [(*held, 2, 0, None, 0)], [(1, False, None, None, '{"ending": "completed"}', b"", b"log")])
    assert (await do("result", "finished_runs", "default", [run["run_id"]]))["status"] == "completed"
    await connection.execute("ROLLBACK")
    return read


@pytest.mark.parametrize("analysed_at", [None, 0, 1, 3])
async def test_a_plan_from_an_empty_database_reads_no_more_of_a_full_one(cluster, analysed_at):
    await cluster.migrate()
    async with cluster.connection() as connection:
        await connection.execute(SET_UP)
        if analysed_at is not None:
            await connection.execute(FILL, analysed_at)
            await connection.execute("ANALYZE")
        await rows_read_in_a_runs_life(connection)

        await cluster.sql(FILL, 2000)

        read = await rows_read_in_a_runs_life(connection)
        assert max(read.values()) < 100, str(read)
