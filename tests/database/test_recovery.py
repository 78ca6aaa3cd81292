"""A dead worker's runs move without waiting for its leases, and a live worker's stay where they are.

Leases here last ten minutes, so only the session lock can explain a takeover.
"""

import asyncio
from pathlib import Path

import pytest

from tests.support.waiting import PATIENCE, until

APP = Path(__file__).with_name("recovery_app.py")
LONG = ("--lease", "10m")
SESSIONS = "SELECT count(*) = $1 FROM perdure.sessions WHERE missed_at IS NULL"


async def outlast_the_grace():
    """Until sweeps have had the time to take a missing worker's runs."""
    await asyncio.sleep(2.2)


@pytest.mark.parametrize("successor", ["was up", "starts later"])
async def test_a_killed_workers_run_moves_at_once(cluster, effects, successor):
    dead = await cluster.worker(APP, *LONG)
    run = await cluster.start("one")
    await effects.seen("one")
    await until(lambda: cluster.sql(SESSIONS, 1))
    if successor == "starts later":
        dead.destroy()
    await cluster.worker(APP, *LONG)
    dead.destroy()

    await effects.seen("one", 2)
    effects.open("one")
    assert await run.result(PATIENCE) == "one"
    await until(lambda: cluster.sql("SELECT count(*) = 1 FROM perdure.sessions"))


async def test_a_healthy_worker_whose_connections_are_cut_keeps_its_step(cluster, effects, relay):
    worker = await cluster.worker(APP, *LONG, url=relay.url)
    run = await cluster.start("one")
    await effects.seen("one")
    await cluster.worker(APP, *LONG)
    await until(lambda: cluster.sql(SESSIONS, 2))

    for cut in (relay.mend, relay.cut_far_side):
        cut()
        await outlast_the_grace()
    relay.mend()
    effects.open("one")

    assert await run.result(PATIENCE) == "one"
    assert [claim.worker for claim in (await run.info()).claims] == [worker.id]


async def test_locks_from_before_a_restart_of_postgres_count_for_nothing(cluster, effects, relay):
    slow_to_return = await cluster.worker(APP, *LONG, url=relay.url)
    run = await cluster.start("one")
    await effects.seen("one")
    await until(lambda: cluster.sql(SESSIONS, 1))
    await cluster.sql("UPDATE perdure.sessions SET server_started = server_started - interval '1 day'")
    relay.cut()

    await cluster.worker(APP, *LONG)
    await outlast_the_grace()
    relay.mend()
    effects.open("one")

    assert await run.result(PATIENCE) == "one"
    assert [claim.worker for claim in (await run.info()).claims] == [slow_to_return.id]


async def test_a_worker_that_never_saw_its_connections_close_starts_no_queued_step(cluster, effects, relay):
    await cluster.worker(APP, *LONG, url=relay.url)
    run = await cluster.start("queued")
    await effects.seen("first")
    await cluster.worker(APP, *LONG)
    await until(lambda: cluster.sql(SESSIONS, 2))

    relay.cut_far_side(new_ones=True)
    await effects.seen("first", 2)
    effects.open("first")
    await effects.seen("queued")
    await asyncio.sleep(0.3)  # the old owner's step ended at the same moment, and its next would have begun by now
    effects.open("queued")

    assert await run.result(PATIENCE) == ["first", "queued"]
    assert [effect.epoch for effect in effects.all("queued")] == [2]


async def test_nobody_takes_a_run_within_the_hold_of_its_last_commit(cluster, effects):
    dead = await cluster.worker(APP, *LONG)
    await cluster.start("one")
    await effects.seen("one")
    await until(lambda: cluster.sql(SESSIONS, 1))
    await cluster.sql("UPDATE perdure.heads SET held_until = 'infinity'")
    dead.destroy()
    await cluster.worker(APP, *LONG)

    await outlast_the_grace()
    assert len(effects.all("one")) == 1
    await cluster.sql("UPDATE perdure.heads SET held_until = now()")
    await effects.seen("one", 2)


async def test_steps_start_though_each_commit_takes_longer_than_the_usual_hold(cluster, effects):
    await cluster.worker(APP, *LONG)
    await cluster.sql(
        "CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(1.05); RETURN NULL; END'"
    )
    await cluster.sql("CREATE TRIGGER slow AFTER INSERT OR UPDATE ON perdure.heads EXECUTE FUNCTION dawdle()")

    await cluster.start("one")
    assert (await effects.seen("one")).epoch == 1
