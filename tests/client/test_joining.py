"""A start commits or rolls back with the application's transaction, whichever library holds that."""

import asyncio
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, closing
from pathlib import Path
from uuid import uuid4

import asyncpg
import psycopg
import psycopg2
import psycopg2.extras
import pytest
import sqlalchemy
from sqlalchemy import orm
from sqlalchemy.ext import asyncio as aio

import perdure
from perdure.client import starting
from tests.support.cluster import Cluster
from tests.support.postgres import psql
from tests.support.waiting import PATIENCE, until

BLOCKING = [
    (driver, kind) for driver in ("psycopg", "psycopg2") for kind in ("session", "scoped", "connection", "pooled")
]
ASYNC = [(driver, kind) for driver in ("asyncpg", "psycopg") for kind in ("session", "scoped", "connection")]


@perdure.flow
async def ship(order: str) -> None: ...


@perdure.flow
async def refund(order: str) -> None: ...


@pytest.fixture(scope="module")
def url(postgres):
    with postgres.database() as url:
        asyncio.run(Cluster(url, None, None).migrate())
        psql(url, "CREATE TABLE orders (id text)")
        yield url


@pytest.fixture
def kept(url):
    """The keys of the runs that have been committed, in order."""
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute("TRUNCATE orders; DELETE FROM perdure.runs")
        yield lambda: [key for (key,) in connection.execute("SELECT key FROM perdure.runs ORDER BY key")]


@pytest.fixture
def client(url):
    with perdure.SyncClient(url) as client:
        yield client


def through(driver, url):
    return url.replace("postgresql://", f"postgresql+{driver}://")


@pytest.fixture
def blocking(url, request):
    driver, kind = request.param
    engine = sqlalchemy.create_engine(through(driver, url), poolclass=sqlalchemy.NullPool)
    make = {
        "session": orm.sessionmaker(engine),
        "scoped": lambda: orm.scoped_session(orm.sessionmaker(engine)),
        "connection": engine.connect,
        "pooled": engine.raw_connection,
    }
    with closing(make[kind]()) as made:
        yield made


@asynccontextmanager
async def opened(url, driver, kind, **options):
    engine = aio.create_async_engine(through(driver, url), poolclass=sqlalchemy.NullPool, **options)
    sessions = aio.async_sessionmaker(engine)
    if kind == "connection":
        made = await engine.connect()
    else:
        made = sessions() if kind == "session" else aio.async_scoped_session(sessions, asyncio.current_task)
    try:
        yield made
    finally:
        await made.close()


@pytest.mark.parametrize("blocking", BLOCKING, indirect=True, ids="-".join)
async def test_a_start_that_is_a_blocking_transactions_first_statement_shares_its_fate(url, client, blocking, kept):
    async with perdure.Client(url) as other:
        for end, key in [(blocking.rollback, "undone"), (blocking.commit, "kept")]:
            client.start(ship("A"), key=f"{key}-1", connection=blocking)
            await other.start(ship("A"), key=f"{key}-2", connection=blocking)
            assert kept() == []
            end()
    assert kept() == ["kept-1", "kept-2"]


@pytest.mark.parametrize(("driver", "kind"), ASYNC)
async def test_a_start_that_is_an_async_transactions_first_statement_shares_its_fate(url, kept, driver, kind):
    async with perdure.Client(url) as client, opened(url, driver, kind) as session:
        await client.start(ship("A"), key="undone", connection=session)
        await session.rollback()
        run = await client.start(ship("A"), key="kept", connection=session)
        with pytest.raises(perdure.Refused, match=r'^The key "kept" belongs to run .* cannot start refund\.$'):
            await client.start(refund("A"), key="kept", connection=session)
        savepoint = await session.begin_nested()
        await client.start(ship("A"), key="nested", connection=session)
        await savepoint.rollback()
        assert kept() == []
        await session.commit()
        assert (kept(), (await run.info()).key) == (["kept"], "kept")


@pytest.mark.parametrize("driver", ["asyncpg", "psycopg"])
@pytest.mark.parametrize("unwrap", [lambda pooled: pooled, lambda pooled: pooled.driver_connection])
async def test_the_drivers_connection_taken_out_of_a_session_is_in_its_transaction(url, kept, driver, unwrap):
    async with perdure.Client(url) as client, opened(url, driver, "session") as session:
        for end, key in [(session.rollback, "undone"), (session.commit, "kept")]:
            raw = unwrap(await (await session.connection()).get_raw_connection())
            await client.start(ship("A"), key=key, connection=raw)
            await end()
    assert kept() == ["kept"]


@pytest.mark.parametrize("blocking", [("psycopg", "session"), ("psycopg2", "session")], indirect=True, ids="-".join)
def test_a_refusal_that_is_caught_does_not_cost_the_transaction_its_other_writes(url, client, blocking, kept):
    client.start(ship("A"), key="taken")
    blocking.execute(sqlalchemy.text("INSERT INTO orders VALUES ('A')"))
    starts = [perdure.Start(ship("B"), key="free"), perdure.Start(refund("A"), key="taken")]
    with pytest.raises(perdure.Refused, match=r'^The key "taken" belongs'):
        client.start_many(starts, connection=blocking)
    blocking.commit()
    assert (psql(url, "SELECT id FROM orders"), kept()) == ("A", ["taken"])


@pytest.mark.parametrize(
    "connect",
    [
        psycopg.connect,
        lambda url: psycopg.connect(url, row_factory=psycopg.rows.scalar_row, cursor_factory=psycopg.ClientCursor),
        psycopg2.connect,
        lambda url: psycopg2.connect(url, cursor_factory=psycopg2.extras.RealDictCursor),
    ],
)
def test_a_drivers_connection_is_joined_and_in_autocommit_the_start_commits_whole(
    url, client, kept, connect, monkeypatch
):
    monkeypatch.setattr(starting, "_BATCH_RUNS", 2)
    starts = [perdure.Start(ship("100%s 'é' \\"), key=key) for key in "cab"]
    with closing(connect(url)) as connection:
        client.start_many(starts, connection=connection)
        connection.rollback()
        connection.autocommit = True
        with pytest.raises(perdure.Refused):
            client.start_many([*starts, perdure.Start(refund("A"), key="a")], connection=connection)
        assert (kept(), client.start_many([], connection=connection)) == ([], [])
        runs = client.start_many(starts, connection=connection)
    assert [(run.info().key, run.info().input) for run in runs] == [(key, {"order": "100%s 'é' \\"}) for key in "cab"]


async def test_with_no_transaction_a_start_commits_as_any_statement_would(url, kept):
    async with perdure.Client(url) as client, asyncpg.create_pool(url, min_size=1) as pool:
        async with opened(url, "asyncpg", "connection", isolation_level="AUTOCOMMIT") as connection:
            await client.start(ship("A"), key="a", connection=connection)
        await client.start(ship("A"), key="b", connection=pool)
        async with pool.acquire() as pooled:
            await client.start(ship("A"), key="c", connection=pooled)
        plain = await asyncpg.connect(url)
        await client.start(ship("A"), key="d", connection=plain)
        plain.terminate()
    assert kept() == list("abcd")


def test_threads_that_start_one_key_in_their_transactions_all_finish_with_one_run(url, client, kept):
    waiting = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"

    def second():
        with psycopg.connect(url) as connection:
            return client.start(ship("A"), key="one", connection=connection).id

    with ThreadPoolExecutor(1) as threads, psycopg.connect(url) as connection:
        first = client.start(ship("A"), key="one", connection=connection)
        other = threads.submit(second)
        asyncio.run(until(lambda: psql(url, waiting) == "1"))
        client.start(ship("B"), key="two", connection=connection)
        connection.commit()
        assert other.result(PATIENCE) == first.id
    assert kept() == ["one", "two"]


async def test_tasks_that_start_one_key_on_blocking_connections_all_finish_with_one_run(url, kept):
    async def order():
        with psycopg.connect(url) as connection:
            run = await client.start(ship("A"), key="one", connection=connection)
            await client.start(ship("B"), key=str(uuid4()), connection=connection)
            return run.id

    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
    async with perdure.Client(url) as client:
        assert len(set(await asyncio.gather(order(), order(), order()))) == 1
    assert len(kept()) == 4


def test_a_serialization_failure_is_the_librarys_own_error_so_that_a_retry_loop_sees_it(url, client, kept):
    engine = sqlalchemy.create_engine(
        through("psycopg", url), poolclass=sqlalchemy.NullPool, isolation_level="REPEATABLE READ"
    )
    with orm.Session(engine) as session:
        session.execute(sqlalchemy.text("SELECT FROM orders"))
        first = client.start(ship("A"), key="one")
        with pytest.raises(sqlalchemy.exc.OperationalError, match="could not serialize"):
            client.start(ship("A"), key="one", connection=session)
        session.rollback()
        assert client.start(ship("A"), key="one", connection=session).id == first.id


def test_a_scoped_session_is_the_calling_threads(url, client, kept):
    engine = sqlalchemy.create_engine(through("psycopg", url), poolclass=sqlalchemy.NullPool)
    session, together = orm.scoped_session(orm.sessionmaker(engine)), threading.Barrier(2, timeout=PATIENCE)

    def order(key):
        client.start(ship("A"), key=key, connection=session)
        together.wait()
        session.commit() if key == "kept" else session.rollback()

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(order, ["kept", "undone"]))
    assert kept() == ["kept"]


async def test_a_connection_to_another_database_is_refused_and_left_usable(client, cluster, kept):
    await cluster.migrate()
    with psycopg.connect(cluster.url) as connection:
        with pytest.raises(perdure.InvalidInput, match=f'leads to the database "{connection.info.dbname}", but'):
            client.start(ship("A"), connection=connection)
        assert connection.execute("SELECT count(*) FROM perdure.runs").fetchone() == (0,)
    assert kept() == []


async def test_what_holds_no_transaction_of_postgres_is_refused(url, client, kept):
    engine = sqlalchemy.create_engine(through("psycopg", url))
    for wrong in (engine, orm.sessionmaker(engine), url, aio.create_async_engine(through("asyncpg", url))):
        with pytest.raises(perdure.InvalidInput, match=f"connection must be .* got {type(wrong).__name__}"):
            client.start(ship("A"), connection=wrong)
    sqlite = sqlalchemy.create_engine("sqlite://", poolclass=sqlalchemy.NullPool)
    with orm.Session(sqlite) as session, pytest.raises(perdure.InvalidInput, match="leads to sqlite"):
        client.start(ship("A"), connection=session)
    async with opened(url, "asyncpg", "session") as session:
        with pytest.raises(perdure.InvalidInput, match=r"AsyncSession, which is async\. Use perdure\.Client"):
            client.start(ship("A"), connection=session)
    assert kept() == []


@pytest.mark.parametrize("driver", ["psycopg", "psycopg2"])
def test_a_start_shares_the_fate_of_djangos_atomic_block_however_the_client_is_called(url, kept, driver):
    command = [sys.executable, Path(__file__).parent / "apps" / "django_starts.py", driver]
    done = subprocess.run(command, env={**os.environ, "PERDURE_DATABASE_URL": url}, capture_output=True, text=True)
    assert (done.stdout.split(), done.stderr) == ([driver, str(len(kept()))], "")
    assert {key.partition("-")[0] for key in kept()} == {"kept"}
