"""`db_read` and `db_write`: types, modes, pages, and writing exactly once."""

import asyncio
from datetime import UTC, date, datetime
from decimal import Decimal

import asyncpg
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from perdure import StepError
from perdure.data import Table, db_read, db_write, sql
from tests.support.postgres import psql
from tests.support.waiting import PATIENCE, until

BLOCKED = "SELECT FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE NOT granted AND datname = current_database()"
TEXT = st.sampled_from(["", "NULL", "\\.", "\\N", '"', "a,b", "{", " ", "\r\n"]) | st.text(
    st.characters(codec="utf-8", exclude_characters="\0"), max_size=8
)
SPAN = st.tuples(st.integers(-999, 999), st.integers(-999, 999), st.integers(-(10**12), 10**12))
# Each type, with what DuckDB makes of it, and values as Postgres reads them.
TYPES = {
    "text": ("VARCHAR", TEXT),
    "bool": ("BOOLEAN", st.booleans().map(str)),
    "int8": ("BIGINT", st.integers(-(2**63), 2**63 - 1).map(str)),
    "float4": ("FLOAT", st.floats(width=32).map(repr)),
    "float8": ("DOUBLE", st.floats().map(repr)),
    "numeric": ("DECIMAL", st.decimals(-(10**20), 10**20, places=6).map(str)),
    "date": ("DATE", st.dates().map(str) | st.just("infinity")),
    "time": ("TIME", st.times().map(str)),
    "timestamp": ("TIMESTAMP", st.datetimes().map(str)),
    "timestamptz": ("TIMESTAMP WITH", st.datetimes(datetime(2, 1, 1)).map(lambda at: f"{at}+05:30")),
    "interval": ("INTERVAL", SPAN.map(lambda span: f"{span[0]} months {span[1]} days {span[2] / 1e6:f} seconds")),
    "uuid": ("UUID", st.uuids().map(str)),
    "bytea": ("BLOB", st.binary(max_size=8).map(lambda data: "\\x" + data.hex())),
    "jsonb": ("JSON", st.sampled_from(["null", '""', '{"a": [1, 2.50, "\\n\\""]}', "12345678901234567890123"])),
}
CELLS = [cell for _, v in TYPES.values() for cell in (st.none() | v, st.none() | st.lists(st.none() | v, max_size=3))]
COLUMNS = [kind + suffix for kind in TYPES for suffix in ("", "[]")]


async def round_trip(url, columns, rows):
    """The table that the rows make, after checking that Postgres gets the same values back from it."""
    connection = await asyncpg.connect(url)
    try:
        await connection.execute(f"""
            DROP TABLE IF EXISTS a, b;
            CREATE TABLE a ({", ".join(f"c{n} {kind}" for n, kind in enumerate(columns))});
            CREATE TABLE b (LIKE a)
        """)
        texts = ["text[]" if any(isinstance(row[n], list) for row in rows) else "text" for n in range(len(columns))]
        values = ", ".join(f"${n + 1}::{texts[n]}::{kind}" for n, kind in enumerate(columns))
        await connection.executemany(f"INSERT INTO a VALUES ({values})", rows)
        table = await db_read("TABLE a", database=url)
        assert await db_write(table, into="b", database=url) == len(rows)
        assert await connection.fetch("(TABLE a EXCEPT ALL TABLE b) UNION ALL (TABLE b EXCEPT ALL TABLE a)") == []
        return table
    finally:
        await connection.close()


# The time goes into each table, and rows cost next to nothing.
@settings(max_examples=6, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.tuples(*CELLS), min_size=12, max_size=14))
@example([])
def test_every_type_goes_to_duckdb_and_back_unchanged(database_url, rows):
    table = asyncio.run(round_trip(database_url, COLUMNS, rows))
    for theirs, ours in zip(COLUMNS, table.columns.values(), strict=True):
        assert ours.startswith(TYPES[theirs.removesuffix("[]")][0])
        assert ours.endswith("[]") == theirs.endswith("[]")


async def test_what_duckdb_cannot_hold_stays_text_and_still_goes_back(database_url):
    psql(database_url, "CREATE TYPE mood AS ENUM ('ok')", "ALTER ROLE CURRENT_USER SET DateStyle = 'German'")
    odd = [
        ("numeric", "NaN"), ("numeric", "1" * 50), ("date", "0044-03-15 BC"), ("int[]", "{{1,2},{3,4}}"),
        ("int[]", "[0:1]={1,2}"), ("numeric[]", "{1,NaN}"), ("mood", "ok"), ("int4range", "[1,5)"), ("inet", "::1"),
        ("text", "long\n" * 1_000_000),
    ]  # fmt: skip
    table = await round_trip(database_url, [kind for kind, _ in odd], [[value for _, value in odd]])
    assert set(table.columns.values()) == {"VARCHAR"}
    assert (await round_trip(database_url, ["text"], [[None], [""], ["\\."]])).rows == 3


async def test_parameters_are_values_and_the_query_only_reads(database_url):
    psql(database_url, "CREATE TABLE t AS SELECT 1 AS n, date '2024-01-02' AS day, 'x''; --' AS name")
    query = """
        SELECT n, day, '$n $1' AS a, $tag$ $n; $tag$ AS b, $nothing::int AS c, $at::timestamptz AS d -- $unknown
        FROM t WHERE n = ANY ($ns) AND day > $day AND name = $name AND $cents::numeric = 0.10;
    """
    at = datetime(2024, 1, 1, tzinfo=UTC)
    params = {"ns": [1, 2], "day": "2024-01-01", "name": "x'; --", "nothing": None, "at": at, "cents": Decimal("0.1")}
    table = await db_read(query, params=params, database=database_url)
    assert await table.to_rows() == [{"n": 1, "day": date(2024, 1, 2), "a": "$n $1", "b": " $n; ", "c": None, "d": at}]

    psql(database_url, "CREATE FUNCTION wipe() RETURNS int LANGUAGE sql AS 'DELETE FROM t RETURNING n'")
    refusals = {
        "SELECT wipe()": "read-only",
        "TABLE t; TABLE t": "multiple commands",
        "SELECT n, n FROM t": "their own",
    }
    for query, cause in refusals.items():
        with pytest.raises(StepError, match=cause):
            await db_read(query, database=database_url)


async def test_the_modes_and_a_bad_row_that_leaves_the_table_as_it_was(database_url):
    async def write(rows, **options):
        await db_write(await Table.from_rows(rows), into="shop.Prices", database=database_url, **options)
        return psql(database_url, "SELECT id, cents, note FROM shop.prices ORDER BY id").split()

    psql(database_url, "CREATE SCHEMA shop")
    psql(
        database_url,
        "CREATE TABLE shop.prices (id int PRIMARY KEY, cents int CHECK (cents > 0), note jsonb DEFAULT '0')",
    )
    assert await write([{"ID": 1, "cents": 5}, {"ID": 2, "cents": 6}]) == ["1|5|0", "2|6|0"]
    assert await write([{"id": 2, "note": [1]}, {"id": 3}], mode="upsert", key="id") == ["1|5|0", "2|6|[1]", "3||"]
    for rows, options, cause in [
        ([{"id": 8, "cents": 1}, {"id": 9, "cents": -1}], {"mode": "replace"}, "violates check constraint"),
        ([{"id": "8"}, {"id": "x"}], {}, "Row 2, column id"),
        ([{"id": 8, "cent": 1}], {}, "Did you mean cents"),
        ([{"id": 8}], {"mode": "upsert"}, "needs a `key`"),
    ]:
        with pytest.raises(StepError, match=cause):
            await write(rows, **options)
    assert await write([]) == ["1|5|0", "2|6|[1]", "3||"]
    assert await write([{"id": 4, "cents": 7}], mode="replace") == ["4|7|0"]
    assert await write([], mode="replace") == []


async def test_two_replacements_at_once_leave_one_of_them(database_url):
    psql(database_url, "CREATE TABLE t (n int)")
    psql(database_url, "CREATE FUNCTION wait() RETURNS trigger LANGUAGE plpgsql AS $$"
         "BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN NULL; END $$")  # fmt: skip
    psql(database_url, "CREATE TRIGGER wait AFTER INSERT ON t EXECUTE FUNCTION wait()")
    table, holder = await sql("SELECT 1 AS n"), await asyncpg.connect(database_url)
    await holder.execute("SELECT pg_advisory_lock(1)")
    both = asyncio.gather(*(db_write(table, into="t", mode="replace", database=database_url) for _ in range(2)))
    await until(lambda: holder.fetchval(f"SELECT count(*) = 2 FROM ({BLOCKED}) blocked"))
    await holder.close()
    await both
    assert psql(database_url, "TABLE t") == "1"


@pytest.mark.parametrize("where", ["own", "other"])
async def test_a_write_that_committed_just_before_a_crash_is_not_made_again(cluster, effects, worker, request, where):
    url = cluster.url if where == "own" else request.getfixturevalue("other_database")
    database = None if where == "own" else url
    psql(url, "CREATE TABLE numbers (n int)")
    holder = await asyncpg.connect(url)
    await holder.execute("BEGIN; LOCK numbers IN SHARE MODE")
    first = await worker("--lease", "2s")
    run = await cluster.start("load", database=database)
    await until(lambda: psql(url, f"SELECT 1 WHERE EXISTS ({BLOCKED})"), "the write to reach the table")
    first.freeze(executors=False)  # so the step cannot be logged
    await holder.close()
    await until(lambda: psql(url, "SELECT count(*) FROM numbers") == "1000", "the write to commit")
    first.kill()

    await worker()
    written = (await cluster.reaches(run, "failed")).steps[1]
    assert (written.epoch, written.rows, written.output) == (2, 1000, 1000)
    assert psql(url, "SELECT count(*) FROM numbers") == "1000"

    # A replay that makes the table anew has something new to write.
    effects.open("after")
    await (await run.replay(from_step="sql")).result(PATIENCE)
    assert psql(url, "SELECT count(*) FROM numbers") == "2000"

    psql(url, "TRUNCATE numbers")
    await cluster.result("load_in_a_step", database=database)
    assert psql(url, "SELECT n FROM numbers ORDER BY n").split() == ["0", "1", "2", "10", "11", "12"]


@pytest.mark.parametrize("where", ["own", "other"])
async def test_replays_write_once_for_each_input(cluster, effects, worker, request, where):
    url = cluster.url if where == "own" else request.getfixturevalue("other_database")
    psql(url, "CREATE TABLE numbers (n int)")
    await worker()
    run = await cluster.start("load_the_day", database=None if where == "own" else url)
    await run.result(PATIENCE)

    async def replayed():
        await (await run.replay(from_step="day")).result(PATIENCE)
        return psql(url, "SELECT n FROM numbers ORDER BY n").split()

    assert await replayed() == ["1"]
    effects.open("next day")
    assert [await replayed(), await replayed()] == [["1", "2"]] * 2


async def test_a_worker_that_has_lost_its_run_commits_no_rows(cluster, worker):
    psql(cluster.url, "CREATE TABLE numbers (n int)")
    async with cluster.connection() as holder:
        await holder.execute("BEGIN; LOCK numbers IN SHARE MODE")
        daemon = await worker()
        run = await cluster.start("load", database=None)
        pid = await until(lambda: cluster.sql(BLOCKED.replace("SELECT", "SELECT pid")), "the write to reach the table")
        daemon.freeze(executors=False)  # so nothing but the fence can stop the write
        await run.cancel()
    await until(lambda: cluster.sql("SELECT count(*) = 0 FROM pg_stat_activity WHERE pid = $1", pid), "its end")
    assert await cluster.sql("SELECT count(*) FROM numbers") == 0


async def test_a_long_read_goes_on_at_the_page_where_it_was_killed(cluster, worker):
    # Keys repeat across the ends of pages, and some are NULL. The rows from 100 on wait for a lock.
    psql(cluster.url, "CREATE TABLE t AS SELECT nullif(g / 3, 7) AS n FROM generate_series(0, 449) g")
    wait = "(SELECT pg_advisory_xact_lock_shared(1)::text WHERE n >= 100)"
    async with cluster.connection() as holder:
        await holder.execute("SELECT pg_advisory_lock(1)")
        psql(
            cluster.url,
            f"CREATE FUNCTION wait(n int) RETURNS text STABLE LANGUAGE plpgsql AS $$BEGIN RETURN {wait}; END$$",
        )
        first = await worker("--lease", "1s")
        run = await cluster.start("page_through", sql="SELECT n, wait(n) FROM t")
        await until(lambda: psql(cluster.url, f"SELECT 1 WHERE EXISTS ({BLOCKED})"))
        first.kill()
    await worker()
    assert await run.result(PATIENCE) == [450, 3 * (sum(range(150)) - 7)]
    steps = (await run.info()).steps
    assert [(step.rows, step.epoch) for step in steps if step.name == "page"] == [
        (102, 1),
        (102, 1),
        (102, 2),
        (102, 2),
        (42, 2),
    ]
    assert (steps[0].key, steps[0].rows) == ("paged", 450)
    assert await run.query("SELECT count(n) AS n FROM paged") == [{"n": 447}]
