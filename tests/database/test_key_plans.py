"""What a start, a send and an end read does not grow with the runs that wait for keys or have deadlines."""

import uuid

import pytest

from perdure.model.jsonio import to_jsonb
from perdure.store.queries import query
from tests.database.test_plans import ROWS_READ

SET_UP = """
INSERT INTO perdure.flows (name, version, exclusive, overlap, on_failure) VALUES ('turn', 1, 'key', 'wait', 'alert');
ALTER TABLE perdure.runs SET (autovacuum_enabled = off);
"""
# Half are in one long line, and the others hold a key each.
FILL = """
WITH made AS (
    INSERT INTO perdure.runs (
        id, workspace, flow_id, flow, version, created_at, seed, input, reason, deadline, exclusive_key, awaits_key
    )
    SELECT gen_random_uuid(), 'default', f.id, 'turn', 1, now() + interval '1 day', gen_random_uuid(), '', 'Waiting',
        now() + interval '1 day',
        CASE WHEN n % 2 = 0 THEN 'turn/long' ELSE 'turn/' || gen_random_uuid() END, CASE WHEN n % 2 = 0 THEN 'wait' END
    FROM perdure.flows f, generate_series(1, $1) n WHERE name = 'turn' RETURNING id, exclusive_key, awaits_key
), held AS (
    INSERT INTO perdure.exclusive_keys SELECT 'default', exclusive_key, id FROM made WHERE awaits_key IS NULL
)
INSERT INTO perdure.inbox (address, topic, payload, delivered, starts) SELECT id, 'signal:add', '', true, '{}' FROM made
"""


async def rows_read(connection):
    read = {}

    async def do(what, statement, *arguments):
        before = await connection.fetchval(ROWS_READ)
        value = await connection.fetchval(statement, *arguments)
        read[what] = await connection.fetchval(ROWS_READ) - before
        return value

    def new(key, **more):
        return {"id": str(uuid.uuid4()), "flow": "turn", "version": 1, "input": "", "exclusive": f"turn/{key}", **more}

    async def start(what, key, **more):
        return (await do(what, query("create_runs"), "default", to_jsonb([new(key, **more)])))[0]

    await connection.execute("BEGIN")
    holder = await start("start", "long", overlap="wait")
    await start("join the line", "long", overlap="wait")
    await start("skip", "long", overlap="skip")
    await start("debounce", "long", overlap="wait", debounce=1, delay=1)
    await do("send", query("send"), "default", to_jsonb(new("long")), "add", b"", "key", "ada")
    await do("end", "SELECT perdure.end_run($1, 'completed', '')", holder)
    await start("start another", "short", overlap="replace", deadline=0)
    late = await start("replace", "short", overlap="replace")
    await do("delivery", query("deliver"))
    await do("fail", "SELECT perdure.fail_run($1, 'DOWN', 'Down')", late)
    await do("sweep", query("sweep"), [], 5)
    await connection.execute("ROLLBACK")
    return read


@pytest.mark.parametrize("analysed", [False, True])
async def test_long_lines_and_many_keys_are_not_read(cluster, analysed):
    await cluster.migrate()
    async with cluster.connection() as connection:
        await connection.execute(SET_UP + "ANALYZE;" * analysed)
        for _ in range(7):  # Postgres settles on a plan after five calls
            await rows_read(connection)
        await connection.execute(FILL, 2000)
        assert {what: rows for what, rows in (await rows_read(connection)).items() if rows > 100} == {}
