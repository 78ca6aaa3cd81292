"""Sagas and exclusive keys on real workers: kills at the worst moments, and starts that race with ends."""

import asyncio
import os
import random
import subprocess
import sys
import uuid
from datetime import timedelta

import asyncpg
import pytest

import perdure
from perdure.model import codec
from perdure.model.effects import NewRun, StartChild
from perdure.model.jsonio import to_jsonb
from tests.support.cluster import APPS, python_path
from tests.support.waiting import PATIENCE, until

SHORT_LEASE = ("--lease", "1")


async def no_key_is_left(cluster):
    left = "SELECT (SELECT count(*) FROM perdure.exclusive_keys) + (SELECT count(*) FROM perdure.rechecks) = 0"
    await until(lambda: cluster.sql(left), "every key to be let go")


async def test_a_kill_in_the_middle_of_an_undo_repeats_only_that_undo_and_keeps_the_key(cluster, effects):
    worker = await cluster.worker("orders", *SHORT_LEASE)
    run, following = await cluster.start("checkout", order="A"), await cluster.start("checkout", order="A")
    await effects.seen("charge")
    # A thread cannot be interrupted, so the charge completes after the cancel, and must still be refunded.
    await run.cancel("Changed my mind")
    await cluster.reaches(run, where=lambda info: any(step.key == ":cancel" for step in info.steps))
    effects.open("charge")
    await effects.seen("refund")
    worker.kill()

    info, behind = await run.info(), await following.info()
    assert (info.cancelling, info.exclusive, behind.status, behind.held_by) == (True, "A", "pending", run.id)
    verify = [sys.executable, "-m", "perdure", "verify", APPS / "orders.py", run.id, "--database-url", cluster.url]
    verifying = asyncio.to_thread(subprocess.run, verify, env=os.environ | {"PYTHONPATH": python_path()}, check=True)
    await asyncio.gather(verifying, cluster.worker("orders", *SHORT_LEASE))
    await effects.seen("refund", times=2)
    assert (await following.info()).epoch == 0
    effects.open("refund")
    with pytest.raises(perdure.RunCancelled, match=r"Changed my mind$"):
        await run.result(PATIENCE)
    assert effects.names(run) == ["charge", "apologise", "refund", "refund", "release"]
    assert len({effect.key for effect in effects.all("refund")}) == 1
    await effects.seen("charge", run=following)


async def test_what_comes_while_no_worker_is_up_takes_effect_before_any_further_step(cluster, effects):
    worker = await cluster.worker("orders", *SHORT_LEASE)
    effects.open("charge")
    effects.open("refund")
    run = await cluster.start("checkout", order="A")
    await cluster.reaches(run, "waiting")
    worker.kill()
    await run.signal("ship")
    await run.cancel()
    late = await cluster.client.start("quick", deadline=0.001)
    # Its time to clean up runs out too, as in a long outage.
    await cluster.sql("UPDATE perdure.runs SET cleanup_until = now() WHERE id = $1", run.id)

    await cluster.worker("orders")
    crashing = await cluster.start("crashing")
    await cluster.reaches(run, "cancelled")
    assert effects.names(run) == ["charge", "apologise", "refund", "release"]
    await effects.seen("alert DEADLINE")
    assert effects.names(late) == []
    await effects.seen("alert CRASHED")
    assert (await crashing.info()).error.code == "CRASHED"


async def test_racing_starts_ends_and_sends_never_share_a_key_strand_a_run_or_lose_a_message(cluster, effects):
    await asyncio.gather(cluster.worker("orders"), cluster.worker("orders"))
    chance = random.Random(16)

    async def start(way, account):
        await asyncio.sleep(chance.random())
        if way == 0:
            return await cluster.start("transfer", account=account)
        if way == 1:
            return await cluster.start("payroll", account=account)
        async with cluster.connection() as connection, connection.transaction():
            made = await connection.fetchval("SELECT perdure.start('transfer', $1)", f'{{"account": "{account}"}}')
            await asyncio.sleep(chance.random() / 50)
        return cluster.client.run(made)

    async def send_all(user):
        for n in range(15):
            await cluster.client.send("inbox", "add", n, input={"user": user})
            await asyncio.sleep(chance.random() / 20)

    starts = asyncio.gather(*(start(n % 3, account) for n in range(15) for account in "ab"))
    skips = asyncio.gather(*(cluster.start("once") for _ in range(8)))
    runs, skipped, *_ = await asyncio.gather(starts, skips, send_all("ada"), send_all("bob"))
    assert len({run.id for run in skipped}) == 1
    effects.open("once")
    await asyncio.gather(*(run.result(PATIENCE) for run in runs))
    await no_key_is_left(cluster)
    for account in "ab":
        turns = [name for name in effects.names() if name.endswith(f" {account}")]
        assert turns == [f"in {account}", f"out {account}"] * 15
    for user in ("ada", "bob"):
        assert [name for name in effects.names() if name.startswith(user)] == [f"{user} {n}" for n in range(15)]


async def test_a_run_in_a_shared_process_cleans_up_there_and_disturbs_no_other(cluster, effects):
    worker = await cluster.worker("orders", "--shared-processes", "1")
    cancelled, other = await cluster.start("chat", name="a"), await cluster.start("chat", name="b")
    await effects.seen("a")
    await effects.seen("b")
    await cancelled.cancel()
    await cluster.reaches(cancelled, "cancelled")
    effects.open("b")
    await other.result(PATIENCE)
    assert (effects.names(cancelled), effects.names(other)) == (["a", "goodbye"], ["b", "goodbye"])
    assert len({effect.pid for effect in effects.all()}) == 1

    # Children replace runs whose own writes are in the same batch.
    pushers = await cluster.client.start_many(perdure.Start("pusher", {"delay": n / 200}) for n in range(30))
    assert {await run.result(PATIENCE) for run in pushers} == {"replaced", "done"}
    assert [line for line in worker.events() if line["level"] == "error"] == []


async def test_an_open_transaction_that_has_a_key_holds_up_no_worker_and_loses_nothing(cluster, effects):
    await cluster.worker("orders")
    client = cluster.client
    holder = await client.start("inbox", {"user": "ada"})
    async with cluster.connection() as connection, connection.transaction():
        assert (await client.send("inbox", "add", 2, input={"user": "ada"}, connection=connection)).id == holder.id
        first = await client.start("transfer", {"account": "new"}, connection=connection)
        # The holder ends, and a child asks for a key whose row is not yet committed.
        await holder.signal("add", 1)
        await holder.result(PATIENCE)
        parent = await cluster.start("payroll", account="new")
        await cluster.reaches(parent, "waiting")
        assert effects.names() == ["ada 1"]
    await effects.seen("ada 2")
    await parent.result(PATIENCE)
    assert effects.all("in new")[0].run == first.id

    async with cluster.connection() as connection:
        transaction = connection.transaction()
        await transaction.start()
        await client.start("transfer", {"account": "new"}, connection=connection)
        await transaction.rollback()
    await no_key_is_left(cluster)


async def test_a_child_whose_key_an_open_transaction_has_waits_alone_and_runs_only_after_a_rollback(cluster, effects):
    await cluster.worker("orders")
    for account in ("commit", "rollback"):
        async with cluster.connection() as connection:
            await (transaction := connection.transaction()).start()
            await cluster.client.start("transfer", {"account": f"own {account}"}, key=account, connection=connection)
            parent, dropped = [await cluster.start("pay_once", account=account) for _ in range(2)]
            await cluster.reaches(parent, "waiting")
            await cluster.reaches(dropped, "waiting")
            await dropped.cancel()
            await cluster.result("quick")
            assert effects.all(f"in {account}") == []
            left = "SELECT count(*) = 1 FROM perdure.runs WHERE undecided IS NOT NULL AND finished_at IS NULL"
            await until(lambda left=left: cluster.sql(left), "the other child to be cancelled")
            await getattr(transaction, account)()
        await parent.result(PATIENCE)
    assert [name for name in effects.names() if name.startswith("in ")] == ["in own commit", "in rollback"]
    assert (await (await cluster.client.find(key="rollback")).info()).exclusive == "rollback"
    await no_key_is_left(cluster)


async def test_what_a_client_writes_on_your_connection_is_delivered_with_no_sweep(cluster):
    await (await cluster.worker("orders")).stop()
    client, holder = cluster.client, await cluster.start("amend", order={"id": 7})
    delivered = "SELECT bool_and(delivered) FROM perdure.inbox"
    async with cluster.connection() as connection:
        await holder.signal("note", connection=connection)
        await until(lambda: cluster.sql(delivered), "the signal's delivery")
        await client.send("amend", "note", input={"order": {"id": 7}}, connection=connection)
        await until(lambda: cluster.sql(delivered), "the message's delivery")
        await client.start("amend", {"order": {"id": 7}}, connection=connection)
        await cluster.reaches(holder, "cancelled")


async def test_every_way_of_starting_gives_a_value_one_key_and_waiting_runs_are_not_ready(cluster):
    await (await cluster.worker("orders")).stop()
    for value in ("é" * 300, "é" * 300 + "!", "7"):
        holder = await cluster.start("once", account=value)
        from_sql = "SELECT perdure.start('once', jsonb_build_object('account', $1::text))::text"
        assert await cluster.sql(from_sql, value) == holder.id
        # A client of release 0.1.0 knows nothing of keys.
        old = NewRun(id=str(uuid.uuid4()), flow="once", version=1, input=codec.encode({"account": value}))
        assert await cluster.sql("SELECT perdure.create_runs('default', $1)::text[]", to_jsonb([old])) == [holder.id]
    assert (await cluster.start("once")).id == await cluster.sql("SELECT perdure.start('once')::text")
    assert len(await cluster.client.runs(flow="once")) == 4
    assert await cluster.sql(
        "SELECT deadline > now() FROM perdure.runs WHERE id = $1", await cluster.sql("SELECT perdure.start('quick')")
    )

    await cluster.client.start_many(perdure.Start("transfer", {"account": str(n % 10)}) for n in range(200))
    assert await cluster.sql("SELECT count(*) FROM perdure.runs WHERE flow = 'transfer' AND ready_at IS NOT NULL") == 10


async def test_a_child_replaces_the_holder_only_in_a_delivery_and_never_in_its_parents_commit(cluster):
    await (await cluster.worker("orders")).stop()
    holder, parent = await cluster.start("amend", order={"id": 7}), await cluster.start("quick")
    child = NewRun(
        id=str(uuid.uuid4()), flow="amend", version=1, input=codec.encode({"order": {"id": 7}}), seed=holder.id
    )
    start = "SELECT perdure.start_child(r, $2) FROM perdure.runs r WHERE id = $1"
    await cluster.sql(start, parent.id, to_jsonb(StartChild(child, detached=False)))
    assert (await holder.info()).status == "pending"
    await cluster.sql("SELECT perdure.deliver()")
    assert (await holder.info()).reason == f"Replaced by run {child.id}"

    for order, cure in (('{"ID": 7}', "must have that field"), ('{"id": [7]}', "must be one value")):
        with pytest.raises(asyncpg.PostgresError, match=cure):
            await cluster.sql("SELECT perdure.start('amend', $1)", f'{{"order": {order}}}')


async def test_debounce_puts_a_run_off_for_ten_periods_at_most(cluster):
    await (await cluster.worker("orders")).stop()
    delay = "SELECT extract(epoch FROM wake_at - created_at)::float8 FROM perdure.runs"
    time_passes = "UPDATE perdure.runs SET created_at = created_at - $1::interval, wake_at = wake_at - $1::interval"
    run = await cluster.client.start("transfer", {"account": "a"}, debounce="1h")
    for hours, expected in ((2, 3), (7.5, 10)):
        await cluster.sql(time_passes, timedelta(hours=hours))
        assert (await cluster.client.start("transfer", {"account": "a", "n": expected}, debounce="1h")).id == run.id
        assert round(await cluster.sql(delay) / 3600) == expected == (await run.info()).input["n"]
