"""Runs beside the user's own tables: starts inside their transactions, the SQL functions, and @transaction."""

import asyncio

import asyncpg
import psycopg
import pytest

import perdure
from tests.support.waiting import PATIENCE, until

LEDGER = "SELECT coalesce(array_agg(cents ORDER BY id), '{}') FROM ledger"


@pytest.fixture(autouse=True)
async def ledger(cluster):
    await cluster.sql("CREATE TABLE ledger (id serial PRIMARY KEY, cents int)")


async def test_a_start_on_the_callers_connection_commits_or_rolls_back_with_it(cluster):
    await cluster.worker("ledger")
    async with cluster.connection() as connection:
        await connection.execute("BEGIN")
        undone = await cluster.client.start("pay", {"cents": 1}, connection=connection)
        await connection.execute("ROLLBACK")
        async with connection.transaction():
            kept = await cluster.client.start("pay", {"cents": 2}, connection=connection)
            assert await cluster.client.runs() == []

    await kept.result(PATIENCE)
    assert await cluster.sql(LEDGER) == [2]
    with pytest.raises(perdure.NotFound):
        await undone.result(PATIENCE)


async def test_psycopgs_connections_work_too(cluster):
    await cluster.worker("ledger")

    def blocking():
        with perdure.SyncClient(cluster.url) as client, psycopg.connect(cluster.url) as connection:
            client.start("pay", {"cents": 1}, connection=connection)
            connection.rollback()
            return client.start("pay", {"cents": 2}, connection=connection).id

    await cluster.client.run(await asyncio.to_thread(blocking)).result(PATIENCE)
    async with await psycopg.AsyncConnection.connect(cluster.url) as connection:
        run = await cluster.client.start("pay", {"cents": 3}, connection=connection)
    await run.result(PATIENCE)
    assert await cluster.sql(LEDGER) == [2, 3]


async def test_a_table_trigger_starts_a_run_and_sql_signals_it(cluster):
    await cluster.worker("ledger")
    async with cluster.connection() as connection:
        await connection.execute("""
            CREATE FUNCTION announce() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                PERFORM perdure.start('echo', jsonb_build_object('number', NEW.cents), key => 'row-' || NEW.id);
                RETURN NULL;
            END $$;
            CREATE TRIGGER announce AFTER INSERT ON ledger FOR EACH ROW EXECUTE FUNCTION announce();
            INSERT INTO ledger (cents) VALUES (5)""")
        run = cluster.client.run((await cluster.client.runs())[0].id)
        await cluster.reaches(run, "waiting")
        await connection.execute(f"""BEGIN; SELECT perdure.signal('{run.id}', 'go', '"undone"'); ROLLBACK""")
        await connection.execute(f"""SELECT perdure.signal('{run.id}', 'go', '{{"ok": true}}')""")
    assert await run.result(PATIENCE) == [5, {"ok": True}]


async def test_an_open_transaction_that_has_signalled_does_not_hold_the_run_up(cluster):
    await cluster.worker("ledger")
    run = await cluster.start("echo", number=1)
    async with cluster.connection() as connection, connection.transaction():
        await connection.execute("SELECT perdure.signal($1::uuid, 'go', '1')", run.id)
        await run.signal("go", 2)
        assert await run.result(PATIENCE) == [1, 2]


async def test_bad_input_from_sql_is_refused_or_fails_the_run_naming_the_field(cluster):
    await cluster.worker("ledger")
    for call, message in [
        ("'nothing'", "There is no flow nothing"),
        ("'pay', '[]'", "must be a JSON object"),
        ("""'pay', '{"cent": 1}'""", '"cents" is missing. It has no argument "cent".'),
    ]:
        with pytest.raises(asyncpg.PostgresError, match=message):
            await cluster.sql(f"SELECT perdure.start({call})")
    run = cluster.client.run(await cluster.sql("""SELECT perdure.start('pay', '{"cents": "many"}')"""))
    with pytest.raises(perdure.RunFailed, match='"cents": Expected `int`, got `str`'):
        await run.result(PATIENCE)


async def test_a_failed_attempt_of_a_transaction_leaves_no_rows(cluster):
    await cluster.worker("ledger")
    assert await cluster.result("clumsy") == 1
    assert await cluster.sql(LEDGER) == [2]


async def test_a_transaction_killed_before_its_commit_happens_once(cluster, effects):
    worker = await cluster.worker("ledger", "--lease", "2s")
    run = await cluster.start("pay", cents=9, until="open")
    await effects.seen("booked")
    worker.kill()
    effects.open("open-2")
    await cluster.worker("ledger")
    assert await run.result(PATIENCE) == await cluster.sql("SELECT id FROM ledger")
    assert await cluster.sql(LEDGER) == [9]


async def test_a_transaction_killed_between_its_commit_and_its_entry_is_not_repeated(cluster, effects):
    worker = await cluster.worker("ledger", "--lease", "6s")
    run = await cluster.start("pay", cents=9, until="open")
    await effects.seen("booked")
    worker.freeze(executors=False)
    effects.open("open-1")
    await until(lambda: cluster.sql(LEDGER))
    worker.kill()
    await cluster.worker("ledger")

    assert await run.result(PATIENCE) == 1
    assert (await cluster.sql(LEDGER), len(effects.all("booked"))) == ([9], 1)


async def test_a_transaction_whose_lease_was_lost_cannot_commit(cluster, effects):
    worker = await cluster.worker("ledger", "--lease", "10m")
    await cluster.start("pay", cents=9, until="open")
    await effects.seen("booked")
    await cluster.sql("UPDATE perdure.runs SET epoch = epoch + 1, token = 7")
    effects.open("open-1")
    await worker.logged("lease lost")
    assert await cluster.sql(LEDGER) == []


async def test_transactions_killed_at_random_around_their_commits_each_happen_once(cluster):
    await cluster.worker("ledger", "--max-crashes", "1000")
    run = await cluster.start("reckless", count=60)
    assert await run.result(2 * PATIENCE) == await cluster.sql(LEDGER) == list(range(60))
    assert (await run.info()).epoch > 1


async def test_transactions_share_a_small_budget_of_connections(cluster, effects):
    await cluster.worker("ledger", "--transaction-connections", "2")
    runs = [await cluster.start("pay", cents=cents, until="open") for cents in range(5)]
    for run in runs:
        await cluster.reaches(run, "running", where=lambda info: info.steps)
    await effects.seen("booked", 2)
    assert len(effects.all("booked")) == 2
    effects.open("open-1")
    assert sorted(await asyncio.gather(*(run.result(PATIENCE) for run in runs))) == [1, 2, 3, 4, 5]
