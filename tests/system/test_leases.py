"""Claims, leases and the fence, with real workers and real signals."""

import asyncio
import os
import shutil
import signal
import subprocess

import psutil
import pytest

import perdure
from tests.support.waiting import PATIENCE, until

SHORT = ("--lease", "2s")


async def test_a_killed_workers_run_goes_on_from_its_last_step(cluster, effects):
    first = await cluster.worker("basics", *SHORT)
    run = await cluster.start("three")
    await effects.seen("second")
    await cluster.reaches(run, where=lambda info: len(info.steps) == 2)
    second = await cluster.worker("basics")
    first.kill()
    await effects.seen("second", 2)
    effects.open("second")

    assert await run.result(PATIENCE) == ["first", "second", "third"]
    assert effects.names() == ["first", "second", "second", "second ended", "third"]
    assert len({effect.key for effect in effects.all("second")}) == 1
    info = await run.info()
    assert [(c.worker, c.reason, c.ended) for c in info.claims] == [
        (first.id, "start", "lease_expired"),
        (second.id, "lease_expired", "completed"),
    ]
    assert [(s.epoch, s.replayed_by, s.interrupted_in) for s in info.steps] == [(1, [2], []), (2, [], [1]), (2, [], [])]
    metrics = await second.metrics()
    assert metrics['perdure_claims_total{reason="lease_expired"}'] == 1
    assert metrics['perdure_replays_total{reason="lease_expired"}'] == 1
    assert metrics["perdure_steps_replayed_total"] == 1


@pytest.mark.parametrize("executors", [True, False], ids=["whole machine", "daemon alone"])
async def test_a_thawed_worker_writes_nothing_and_starts_no_further_step(cluster, effects, executors):
    frozen = await cluster.worker("basics", *SHORT)
    run = await cluster.start("two_gates")
    await effects.seen("a")
    frozen.freeze(executors=executors)
    await cluster.worker("basics")
    await effects.seen("a", 2)
    effects.open("a")
    await effects.seen("b")

    frozen.thaw()
    await until(lambda: _holds_nothing(frozen))
    effects.open("b")

    assert await run.result(PATIENCE) == ["a", "b", "c"]
    assert [(e.name, e.epoch) for e in effects.all() if e.name in "bc"] == [("b", 2), ("c", 2)]
    assert {step.epoch for step in (await run.info()).steps} == {2}
    assert (await frozen.metrics())["perdure_leases_lost_total"] == 1


async def _holds_nothing(worker):
    return (await worker.metrics())["perdure_leases_held"] == 0


async def test_a_write_under_an_old_epoch_is_refused(cluster, effects):
    """With a long lease, the worker learns of the takeover from the commit alone."""
    worker = await cluster.worker("basics", "--lease", "10m")
    run = await cluster.start("three")
    await cluster.reaches(run, where=lambda info: len(info.steps) == 2)
    await cluster.sql("UPDATE perdure.runs SET epoch = epoch + 1, token = 7")
    effects.open("second")

    await worker.logged("lease lost")
    assert "third" not in effects.names()
    assert [step.status for step in (await run.info()).steps] == ["completed", "pending"]
    assert (await worker.metrics())["perdure_fenced_writes_total"] == 1


async def test_a_reused_epoch_is_told_apart_by_its_token(cluster, effects):
    """A failover can hand one epoch out twice."""
    worker = await cluster.worker("basics", "--lease", "10m")
    run = await cluster.start("three")
    await cluster.reaches(run, where=lambda info: len(info.steps) == 2)
    await cluster.sql("UPDATE perdure.runs SET token = 7")
    effects.open("second")

    await worker.logged("lease lost")
    assert "third" not in effects.names()


async def test_a_heartbeat_that_finds_another_owner_ends_the_step(cluster, effects):
    worker = await cluster.worker("basics", "--lease", "4s")
    await cluster.start("three")
    executor = psutil.Process((await effects.seen("second")).pid)
    await cluster.sql("UPDATE perdure.runs SET epoch = epoch + 1, token = 7, lease_until = 'infinity'")

    await until(lambda: not executor.is_running())
    await worker.logged("lease lost")


async def test_the_flow_does_not_go_on_before_its_step_is_committed(cluster, effects):
    await cluster.worker("basics", "--lease", "1m")
    run = await cluster.start("three")
    await cluster.reaches(run, where=lambda info: len(info.steps) == 2)
    async with cluster.connection() as connection, connection.transaction():
        await connection.execute("SELECT FROM perdure.runs FOR UPDATE")
        effects.open("second")
        await effects.seen("second ended")
        # One locked row holds up no other run.
        for _ in range(10):
            await cluster.result("quick")
        assert "third" not in effects.names()

    assert await run.result(PATIENCE) == ["first", "second", "third"]
    assert (await run.info()).epoch == 1


async def test_a_step_that_sleeps_or_holds_the_gil_for_three_leases_is_not_taken_over(cluster, effects):
    await asyncio.gather(*(cluster.worker("basics", "--lease", "3s") for _ in range(2)))
    runs = {gil: await cluster.start("slow", seconds=9, gil=gil) for gil in (False, True)}

    for gil, run in runs.items():
        await run.result(PATIENCE)
        assert (len(effects.all(run=run)), (await run.info()).epoch) == (1, 1), f"{gil=}"


async def test_deploys_use_up_no_retry(cluster, effects):
    worker = await cluster.worker("basics", "--grace", "0")
    run = await cluster.start("deployed_over")
    for deploy in range(1, 7):  # more than the step's retries, and than the crashes and lapses that a run may have
        await effects.seen("working", deploy)
        old, worker = worker, cluster.launch("basics", "--grace", "0")
        assert await old.stop() == 0
    effects.open("done")

    assert await run.result(PATIENCE) == 1
    assert len(effects.all("before")) == 1
    assert {claim.ended for claim in (await run.info()).claims[:-1]} == {"released"}


async def test_sigterm_lets_the_step_finish_and_hands_the_run_on(cluster, effects):
    old = await cluster.worker("basics", "--lease", "10m", "--grace", "5m")
    run = await cluster.start("three")
    await effects.seen("second")
    # Twice, and to every process of the service, as supervisors do.
    old.process.terminate()
    await old.logged("worker stopping")
    family = old.family()
    for process in family:
        process.terminate()
    os.killpg(old.pid, signal.SIGTERM)
    assert (await old.get("/readyz"))[0] == 503
    effects.open("second")

    assert await old.exit_code() == 0
    assert not any(process.is_running() for process in family)
    info = await run.info()
    assert (info.status, info.resuming) == ("running", True)
    assert "No live worker serves three version 1" in info.reason
    await cluster.worker("basics")
    assert await run.result(PATIENCE) == ["first", "second", "third"]
    assert [(e.name, e.epoch) for e in effects.all()] == [
        ("first", 1),
        ("second", 1),
        ("second ended", 1),
        ("third", 2),
    ]
    assert not (await run.info()).resuming


def _as_pid_1():
    for extra in ([], ["--user", "--map-current-user"]):
        prefix = ["unshare", *extra, "--pid", "--fork", "--mount-proc"]
        if shutil.which("unshare") and subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
            return prefix
    pytest.skip("this machine allows no PID namespace")


async def test_as_pid_1_it_leaves_no_zombies_and_heeds_sigterm(cluster, effects):
    worker = await cluster.worker("basics", "--grace", "0", prefix=_as_pid_1())
    cancelled = await cluster.start("spawner")
    await effects.seen("spawned")
    _, daemon, template, *doomed = worker.family()
    assert len(doomed) == 2
    # With the template gone, its orphans become the daemon's own.
    template.kill()
    await until(lambda: not any(process.is_running() for process in (template, *doomed)), "the orphans to be reaped")
    await cancelled.cancel()
    run = await cluster.start("three")
    await effects.seen("second")
    daemon.terminate()

    assert await worker.exit_code() == 0
    assert (await run.info()).claims[-1].ended == "released"


async def test_one_slot_never_claims_two_runs_after_analyze_of_an_empty_queue(cluster):
    await cluster.migrate()
    await cluster.sql("ANALYZE perdure.runs")
    await cluster.worker("basics", "--slots", "1")
    await cluster.client.start_many([perdure.Start("quick") for _ in range(1000)])
    await until(lambda: cluster.sql("SELECT count(*) >= 100 FROM perdure.runs WHERE status = 'completed'"))

    overlaps = await cluster.sql(
        "SELECT count(*) FILTER (WHERE claimed_at < before) FROM (SELECT claimed_at, "
        "lag(coalesce(finished_at, 'infinity')) OVER (ORDER BY claimed_at) AS before FROM perdure.runs) runs"
    )
    assert overlaps == 0


@pytest.mark.empty_database
async def test_workers_migrate_once_though_the_one_migrating_is_killed(cluster):
    waiting = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = $1"
    async with cluster.connection() as connection:
        # An uncommitted table of the same name holds the migrator in the middle of its work.
        await connection.execute("CREATE SCHEMA perdure")
        await connection.execute("BEGIN; CREATE TABLE perdure.breakers ()")
        migrator = cluster.launch("basics")
        await until(lambda: cluster.sql(waiting, "transactionid"))
        others = [cluster.launch("basics") for _ in range(3)]
        await until(lambda: cluster.sql(f"SELECT ({waiting}) = 3", "advisory"))
        migrator.kill()
    await asyncio.gather(*(worker.ready() for worker in others))

    assert sum(len(worker.events("schema migrated")) for worker in others) == 1
    assert await cluster.sql("SELECT count(*) = max(version) FROM perdure.migrations")
    assert await cluster.result("quick") == "quick"


async def test_leases_that_keep_expiring_pause_the_run(cluster, effects):
    flags = ("--lease", "1s", "--max-lapses", "2")
    worker = await cluster.worker("basics", *flags)
    run = await cluster.start("two_gates")
    for times in (1, 2):
        await effects.seen("a", times)
        worker.kill()
        worker = await cluster.worker("basics", *flags)
    await cluster.reaches(run, "paused", reason="Its lease expired 2 times in a row")

    await worker.stop()
    await cluster.worker("basics")
    effects.open("a")
    effects.open("b")
    await run.resume()
    assert await run.result(PATIENCE) == ["a", "b", "c"]
