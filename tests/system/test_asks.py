"""Keys and answers on real workers: many askers, transactions, secrets and retention."""

import asyncio
from contextlib import closing

import psycopg
import psycopg2
import pytest
import sqlalchemy
from sqlalchemy import orm

import perdure
from perdure.client import results
from perdure.store.encryption import new_key
from tests.operations.test_retention import retain
from tests.support.waiting import PATIENCE, until
from tests.system.apps import asks


async def test_askers_are_told_at_once_and_each_gets_its_own_answer(cluster, monkeypatch):
    monkeypatch.setattr(results, "_LOOK_ANYWAY", 10 * PATIENCE)
    await cluster.worker("asks")
    run = await cluster.start("tally")
    answers = await asyncio.gather(*(run.ask("add", f"{n % 20}", key=f"{n % 20}", timeout=PATIENCE) for n in range(40)))
    added = (await run.state())["added"]
    assert len(added) == 20 and [added[place - 1] for place in answers] == [f"{n % 20}" for n in range(40)]
    assert [record.action for record in (await run.info()).audit] == ["ask"] * 20

    asking = asyncio.create_task(run.ask("unheard of"))
    await cluster.reaches(run, where=lambda info: info.unread_count == 1)
    await run.cancel()
    with pytest.raises(perdure.Refused, match="was cancelled before it answered"):
        await asyncio.wait_for(asking, PATIENCE)


async def test_runs_that_share_a_process_answer_change_and_signal_each_for_itself(cluster, monkeypatch):
    monkeypatch.setattr(results, "_LOOK_ANYWAY", 10 * PATIENCE)
    await cluster.worker("asks", "--shared-processes", "1")
    told = await cluster.start("tally")

    async def use(name):
        run = await cluster.start("shared_clerk", tells=told.id)
        answers = [await run.ask(how, name, timeout=PATIENCE) for how in ("add", "book", "add")]
        return answers, await run.state()

    assert await asyncio.gather(*map(use, "abcd")) == [([1, 2, 3], {"added": [name] * 3}) for name in "abcd"]
    await told.ask("add", "last", timeout=PATIENCE)
    assert sorted((await told.state())["added"]) == [*"abcd", "last"]


async def test_a_signal_shares_the_fate_of_the_transaction_that_it_joins(cluster):
    await cluster.worker("asks")
    run = await cluster.client.start("tally", key="ada")
    engine = sqlalchemy.create_engine(cluster.url.replace("://", "+psycopg://"), poolclass=sqlalchemy.NullPool)

    def send(connection, name):
        with perdure.SyncClient(cluster.url) as client, closing(connection):
            client.run(run.id).signal("add", "undone", key=name, connection=connection)
            connection.rollback()
            for _ in range(2):
                client.run(run.id).signal("add", name, key=name, connection=connection)
            connection.commit()
            assert client.run(run.id).ask("add", "sync", key="sync", timeout=PATIENCE) == 2

    await asyncio.to_thread(send, orm.Session(engine), "session")
    await asyncio.to_thread(send, psycopg.connect(cluster.url), "psycopg")
    await asyncio.to_thread(send, psycopg2.connect(cluster.url), "psycopg2")
    async with cluster.connection() as connection, connection.transaction():
        await run.signal("add", "asyncpg", connection=connection)
        with pytest.raises(perdure.NotFound):
            await cluster.client.run("0" * 32).signal("add", "lost", connection=connection)
        for _ in range(2):
            await connection.execute("""SELECT perdure.signal('ada', 'add', '"sql"', key => 'sql')""")
        await connection.execute("""SELECT perdure.signal('ada', 'then', '"end"', 'default')""")
    await run.result(PATIENCE)
    assert await run.state() == {"added": ["session", "sync", "psycopg", "psycopg2", "asyncpg", "sql"]}


async def test_a_secret_in_an_answer_or_its_error_is_censored(cluster, monkeypatch):
    monkeypatch.setenv("PERDURE_SECRET_KEY", new_key())
    await cluster.worker("asks")
    await cluster.client.set_secret("TOKEN", token := "sk-very-secret-token")
    run = await cluster.start("careless")
    said = [await run.ask("reply", timeout=PATIENCE), await run.ask("tell", False, timeout=PATIENCE)]
    with pytest.raises(perdure.StepError) as raised:
        await run.ask("tell", True, timeout=PATIENCE)
    assert raised.value.code == "Unknown"
    assert all(text.startswith("Bearer ") and token not in text for text in (*said, str(raised.value)))
    stored = await cluster.sql("SELECT string_agg(answer, '') FROM perdure.message_keys")
    assert b"Bearer" in stored and token.encode() not in stored


async def test_keys_go_with_their_run_but_an_ask_that_a_chain_has_not_taken_stays(cluster):
    async def keys():
        return await cluster.sql("SELECT ARRAY(SELECT key FROM perdure.message_keys ORDER BY key)")

    async def go_on():
        live = await run.latest()
        await run.signal("then", "continue")
        await until(lambda: has_followed(live))

    async def has_followed(live):
        return (await run.latest()).id != live.id

    await cluster.worker("asks")
    run = await cluster.start("tally")
    await go_on()
    await run.ask("add", "pear", key="answered", timeout=PATIENCE)
    with pytest.raises(TimeoutError):
        await run.ask("unheard of", key="open", timeout=0)
    await go_on()
    await run.signal("add", "fig", key="recent")
    assert await keys() == ["answered", "open", "recent"]
    await retain(cluster)
    assert await keys() == ["open", "recent"]
    await run.cancel()
    assert await retain(cluster) == set() and await keys() == []


async def test_unread_lists_the_oldest_signals_within_its_limits(cluster):
    await cluster.migrate()
    run = await cluster.client.start(asks.tally())
    for _ in range(3):
        await run.signal("large", "x" * 900_000)
    await cluster.sql(
        "SELECT count(perdure.signal($1::uuid, 'small', to_jsonb(n))) FROM generate_series(1, 100) n", run.id
    )
    info = await run.info()
    assert (info.unread_count, len(info.unread), info.unread[-1].name) == (103, 100, "small")
    assert [signal.payload is None for signal in info.unread[:3]] == [False, False, True]
