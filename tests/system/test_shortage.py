"""No shortage fails a run: it waits, says for what, and goes on. And what ends a run ends it in order."""

import asyncio
import resource
from urllib.parse import urlsplit

import psutil
import pytest

from tests.support.postgres import wait_for_death
from tests.support.waiting import PATIENCE, until


async def test_a_transaction_takes_its_turn_for_a_connection_and_the_wait_is_not_its_time(cluster, effects):
    await cluster.worker("shortage", "--transaction-connections", "2")
    greedy = await cluster.start("greedy", count=8)
    await effects.seen("holding", 2)
    modest = await cluster.start("modest")
    await cluster.reaches(modest, "running", reason="--transaction-connections")  # said after a second
    await asyncio.sleep(0.5)

    for number in (0, 1):
        effects.open(f"hold {number}")
    assert await modest.result(PATIENCE) == 1
    assert [step.attempts for step in (await modest.info()).steps] == [1]
    for number in range(8):
        effects.open(f"hold {number}")
    await greedy.result(PATIENCE)


async def test_a_transaction_that_cannot_connect_frees_its_slot_and_goes_on_later(cluster, effects, postgres):
    worker = await cluster.worker("shortage", "--slots", "1")
    run = await cluster.start("later", what="transaction")
    await effects.seen("first")
    await run.info()  # so that the client has its connections
    role = urlsplit(cluster.url).username
    async with cluster.connection() as connection:
        # The tests' server trusts its socket, so a changed password would not be noticed. This is refused alike.
        await connection.execute(f"ALTER DATABASE {role} CONNECTION LIMIT 1")
        effects.open("first")
        released = await worker.logged("run released")
        assert 'Step "brief" is waiting for a connection' in released["reason"]
        assert "too many connections" in released["reason"]
        await connection.execute(f"ALTER DATABASE {role} CONNECTION LIMIT -1")
    assert await run.result(PATIENCE) == 1
    assert effects.names() == ["first", "brief"]


async def test_a_step_that_gets_no_thread_waits_and_uses_no_attempt(cluster, effects):
    await cluster.worker("shortage")
    run = await cluster.start("later", what="plain")
    await effects.seen("first")
    effects.open("no threads")
    effects.open("first")
    await cluster.reaches(run, reason='Step "plain" is waiting for a thread')
    effects.close("no threads")
    assert await run.result(PATIENCE) == 1
    assert effects.names() == ["first", "plain"]


async def test_runs_wait_while_the_daemon_has_no_descriptors_and_it_is_not_ready_without_executors(cluster, effects):
    worker = await cluster.worker("shortage")
    runs = [await cluster.start("later", what="plain")]
    await effects.seen("first")
    limits = resource.prlimit(worker.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(worker.pid, resource.RLIMIT_NOFILE, (3, limits[1]))
    runs.append(await cluster.start("later", what="plain"))
    await cluster.reaches(runs[1], reason="Too many open files")

    effects.open("no threads")  # from here on an executor is forked, and dies as it starts
    resource.prlimit(worker.pid, resource.RLIMIT_NOFILE, limits)
    await cluster.reaches(runs[1], reason="An executor ended with exit status 1")
    assert (await worker.get("/readyz"))[0] == 503

    effects.close("no threads")
    await effects.seen("first", 2)
    assert (await worker.get("/readyz"))[0] == 200
    effects.open("first")
    assert [await run.result(PATIENCE) for run in runs] == [1, 1]


@pytest.mark.parametrize("steps", [False, True], ids=["a timer", "other steps"])
async def test_a_step_that_kills_its_process_fails_the_run_whatever_goes_on_beside_it(cluster, effects, steps):
    await cluster.worker("shortage")
    info = await cluster.reaches(await cluster.start("ticking", steps=steps), "failed")
    assert (info.error.code, len(effects.all("dying"))) == ("CRASHED", 3)


@pytest.mark.parametrize(("stubbornly", "grace", "unwound"), [(False, "60", 2), (True, "2", 1)])
async def test_a_cancelled_runs_steps_have_the_grace_to_unwind(cluster, effects, stubbornly, grace, unwound):
    await cluster.worker("shortage", "--grace", grace)
    run = await cluster.start("cancellable", stubbornly=stubbornly)
    executor = psutil.Process((await effects.seen("began", 2)).pid)
    await run.cancel()
    await until(lambda: len(effects.all("unwound")) == unwound)
    await asyncio.to_thread(wait_for_death, executor)
    assert effects.names() == ["began"] * 2 + ["unwound"] * unwound
