"""Connections that go half-open, and answers that never come."""

import asyncio
import socket

import pytest

import perdure
from perdure.executor.protocol import uptime
from perdure.store import notify
from perdure.store.database import Database, connect
from perdure.store.notify import Notice
from tests.database.support import APP, CREATE_LEDGER, LEDGER, THREE, readiness_becomes
from tests.support.waiting import PATIENCE, until


async def test_a_worker_replaces_connections_that_have_gone_half_open(cluster, effects, relay):
    worker = await cluster.worker(APP, "--lease", "3s", url=relay.url)
    run = await cluster.start("three")
    await effects.seen("second")

    relay.stall()  # for good
    effects.open("second")

    assert await run.result(PATIENCE) == THREE
    assert effects.names() == ["first", "second", "third"]
    await readiness_becomes(worker, 200)


async def test_a_worker_that_is_cut_off_is_alive_but_not_ready(cluster, effects, relay):
    worker = await cluster.worker(APP, "--lease", "2s", url=relay.url)
    run = await cluster.start("three")
    await effects.seen("second")

    relay.stall(new_ones=True)
    effects.open("second")
    await readiness_becomes(worker, 503)
    assert "third" not in effects.names()

    relay.resume()
    assert await run.result(PATIENCE) == THREE
    await readiness_becomes(worker, 200)


@pytest.mark.parametrize("step", ["first", "third"])
async def test_a_commit_whose_answer_is_lost_counts_once(cluster, effects, relay, step):
    await cluster.worker(APP, "--lease", "10m", url=relay.url)
    lost = relay.lose_answer(f"result of {step}".encode())
    effects.open("second")
    run = await cluster.start("three")

    assert await run.result(PATIENCE) == THREE
    assert lost.is_set()
    assert effects.names() == ["first", "second", "third"]
    info = await run.info()
    assert (info.epoch, [step.output for step in info.steps]) == (1, THREE)


async def test_a_commit_that_is_sent_again_does_not_lengthen_the_lease(cluster, effects, relay):
    await cluster.worker(APP, "--lease", "10m", url=relay.url)
    run = await cluster.start("trusting")
    await effects.seen("first")
    lost = relay.lose_answer(b"result of first")

    async with cluster.connection() as connection:
        database = await connection.fetchval("SELECT current_database()")
        await connection.execute(f"ALTER DATABASE {database} CONNECTION LIMIT 0")
        effects.open("first")
        await until(lost.is_set, "the commit")
        left = await connection.fetchval("SELECT lease_until - clock_timestamp() FROM perdure.runs")
        lease_ends = uptime() + left.total_seconds()
        await asyncio.sleep(0.5)  # the outage
        await connection.execute(f"ALTER DATABASE {database} CONNECTION LIMIT -1")

    assert await run.result(PATIENCE) <= lease_ends


async def test_runs_whose_claim_was_never_heard_of_run_when_its_lease_ends(cluster, effects, relay):
    await cluster.worker(APP, "--lease", "3s", "--slots", "1", url=relay.url)
    first = await cluster.start("three")
    await effects.seen("second")
    second = await cluster.start("quick")
    # The commit that ends one run claims the next.
    lost = relay.lose_answer(b'"completed"')
    effects.open("second")

    assert (await first.result(PATIENCE), await second.result(PATIENCE)) == (THREE, "result of quick")
    assert lost.is_set()
    assert effects.names(second) == ["quick"]


async def test_a_transaction_whose_answer_is_lost_happens_once(cluster, effects, relay):
    await cluster.sql(CREATE_LEDGER)
    await cluster.worker(APP, url=relay.url)
    lost = relay.lose_answer(b"; COMMIT")

    assert await cluster.result("pay", cents=5) == 5
    assert lost.is_set()
    assert (await cluster.sql(LEDGER), len(effects.all("booked"))) == ([5], 1)


async def test_a_start_whose_answer_is_lost_gives_the_same_run_when_tried_again(cluster, relay):
    await cluster.worker(APP)
    async with perdure.Client(relay.url) as client:
        relay.lose_answer(b"order-1")
        with pytest.raises(perdure.Unavailable):
            await client.start("quick", key="order-1")
        (made,) = await cluster.client.runs()
        assert (await client.start("quick", key="order-1")).id == made.id


@pytest.mark.parametrize("fault", ["mend", "stall"], ids=["hung up on", "half-open"])
async def test_the_listener_comes_back_and_says_that_it_may_have_missed_something(cluster, relay, monkeypatch, fault):
    monkeypatch.setattr(notify, "_PING_EVERY", 1.5)
    heard = []
    listening = asyncio.create_task(notify.listen(relay.url, {Notice.READY: lambda: heard.append(True)}))
    try:
        await until(lambda: heard)
        heard.clear()
        getattr(relay, fault)()
        await until(lambda: heard, "the listener to come back")
        heard.clear()
        sessions = "SELECT count(*) FROM pg_stat_activity WHERE usename = user AND application_name ~ 'listener'"
        assert await cluster.sql(sessions)
        await cluster.sql("NOTIFY perdure_ready")
        await until(lambda: heard, "the hint")
    finally:
        listening.cancel()
        await asyncio.wait([listening])


async def test_a_statement_that_was_given_up_on_does_not_keep_its_session(cluster, database_url):
    """Else a daemon that tries again and again behind a lock would use up the server's connections."""
    nobody_waits = "SELECT count(*) = 0 FROM pg_locks WHERE relation = 'perdure.workers'::regclass AND NOT granted"
    await cluster.migrate()
    async with cluster.connection() as blocker:
        await blocker.execute("BEGIN; LOCK perdure.workers")
        with pytest.raises(perdure.Unavailable, match="did not answer in time"):
            await Database(database_url, "test", timeout=1).fetch("remove_worker", "nobody")
        await until(lambda: blocker.fetchval(nobody_waits), "the session to end")


async def test_both_ends_of_a_connection_notice_a_peer_that_has_vanished(database_url):
    connection = await connect(database_url, "test")
    try:
        ours = connection._transport.get_extra_info("socket")
        assert ours.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
        assert ours.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE) == 10
        assert await connection.fetchval("SHOW tcp_keepalives_idle") == "10"
    finally:
        connection.terminate()
