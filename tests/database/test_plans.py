"""A connection keeps its plans. One that was made while the tables were empty must still do once they are full."""

import asyncio
import uuid

import pytest

from perdure.model.inbox import Wanted
from perdure.model.jsonio import to_jsonb
from perdure.store.queries import query
from tests.support.waiting import until

SET_UP = """
INSERT INTO perdure.flows (name, version) VALUES ('quick', 1);
INSERT INTO perdure.workers (id, build, slots, flows, offers, queues, live_until, shared_flows)
SELECT 'worker', 'build', 16, ARRAY[id], '{}', '{}', 'infinity', '{}' FROM perdure.flows;
ALTER TABLE perdure.runs SET (autovacuum_enabled = off);
ALTER TABLE perdure.journal SET (autovacuum_enabled = off);
ALTER TABLE perdure.heads SET (autovacuum_enabled = off);
"""
FILL = """
WITH queued AS (
    INSERT INTO perdure.runs (id, workspace, flow_id, flow, version, key, created_at, ready_at, priority, seed, input)
    SELECT gen_random_uuid(), 'default', f.id, f.name, 1, gen_random_uuid(), now(), now(), -1, gen_random_uuid(), ''
    FROM perdure.flows f, generate_series(1, $1) RETURNING id
), others AS (
    INSERT INTO perdure.heads SELECT gen_random_uuid(), 0, 0, 0, now() FROM queued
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
        return do(what, "exchange", 10, 1, list(writes), list(extras), "worker", "build", None, want, 0, 1)

    await connection.execute("BEGIN")
    new = {"id": str(uuid.uuid4()), "flow": "quick", "version": 1, "key": "key", "input": ""}
    await do("start", "create_runs", "default", to_jsonb([new]))
    await do("start again", "create_runs", "default", to_jsonb([new | {"id": str(uuid.uuid4())}]))
    (run,) = (await exchange("claim", want=1))["claimed"]
    held = run["run_id"], run["epoch"], run["token"]
    assert (await exchange("step", [(*held, 1, 1, b"step", 0, 1)]))["verdicts"] == [0]
    assert (await exchange("step again", [(*held, 1, 1, b"step", 0, 1)]))["verdicts"] == [0]
    await do("log", "log_page", run["run_id"], 0, 1000)
    await do("heartbeat", "heartbeat", [run["run_id"]], [run["token"]], [0], 10, "other", "build", 1, [], [], [], [], 1)
    await do("signal", "post_message", "default", str(run["run_id"]), "go", b"", None, False, "ada")
    await do("ask", "post_message", "default", str(run["run_id"]), "go", b"", "key", True, "ada")
    await do("answers", "answers", [run["run_id"]], ["signal:go"], ["key"])
    await do("delivery", "deliver")
    await do("mail", "read_mail", run["run_id"], to_jsonb(Wanted({"signal:go": 1}, [], [])), 100, 1000)
    await do("list", "list_runs", "default", None, None, None, None, None, None, 10, None)
    await do("pause", "pause", "default", run["run_id"], "ada")
    await do("sweep", "sweep", [], 5)
    ending = 1, False, None, None, '{"ending": "completed"}', b"", b"log", run["run_id"]
    await exchange("end", [(*held, 2, 0, None, 0, 1)], [ending])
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


LIMIT = "UPDATE perdure.flows SET concurrency = $1"
# For each key, a run that holds its permit and two that wait.
HOLD_BACK = """
INSERT INTO perdure.runs (
    id, workspace, flow_id, flow, version, created_at, limit_key, seed, input, status, ready_at, token, lease_until
)
SELECT gen_random_uuid(), 'default', f.id, f.name, 1, clock_timestamp(), 'key ' || number, gen_random_uuid(), '',
       (CASE place WHEN 0 THEN 'running' ELSE 'pending' END)::perdure.status, CASE WHEN place > 0 THEN now() END,
       CASE place WHEN 0 THEN 1 END, CASE place WHEN 0 THEN now() + interval '1 hour' END
FROM perdure.flows f, generate_series($1::int, $2) number, generate_series(0, 2) place ORDER BY number, place
"""


async def claim(connection):
    row = await connection.fetchrow(query("exchange"), 10, 1, [], [], "worker", "build", None, 16, 0, 1)
    return [str(run["run_id"]) for run in row["claimed"] or ()]


async def test_a_claim_reads_as_much_with_many_keys_held_back_as_with_few(cluster):
    await cluster.migrate()
    read = []
    async with cluster.connection() as connection:
        await connection.execute(SET_UP)
        await connection.execute(LIMIT, 1)
        for first, last in [(1, 10), (11, 500)]:
            await connection.execute(HOLD_BACK, first, last)
            assert await claim(connection) == []
            await connection.execute("VACUUM perdure.runs")
            async with connection.transaction():
                before = await connection.fetchval(ROWS_READ)
                assert await claim(connection) == []
                read.append(await connection.fetchval(ROWS_READ) - before)
    assert read[1] <= read[0] + 10, read


async def test_the_next_run_of_a_key_goes_when_a_permit_is_returned_or_the_limit_is_raised(cluster):
    await cluster.migrate()
    async with cluster.connection() as connection, cluster.connection() as other:
        await connection.execute(SET_UP)
        await connection.execute(LIMIT, 1)
        await connection.execute(HOLD_BACK, 1, 1)
        holder, second, third = await connection.fetchval(
            "SELECT array_agg(id::text ORDER BY created_at) FROM perdure.runs"
        )
        # The holder ends while the claim that holds the others back has yet to commit.
        async with connection.transaction():
            assert await claim(connection) == []
            ending = asyncio.create_task(other.execute("SELECT perdure.end_run($1, 'cancelled')", holder))
            await until(lambda: ending.done() or cluster.sql("SELECT count(*) FROM pg_locks WHERE NOT granted"))
        await ending
        assert await claim(connection) == [second]

        await connection.execute("SELECT perdure.tidy()")
        assert await claim(connection) == []
        await connection.execute(LIMIT, 2)
        await connection.execute("SELECT perdure.tidy()")
        assert await claim(connection) == [third]
