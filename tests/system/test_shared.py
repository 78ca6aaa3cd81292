"""Runs that share a process: all works as it does alone, and one that does harm is found alone."""

import asyncio
from contextlib import AsyncExitStack

import psutil
import pytest

import perdure
from tests.support.waiting import PATIENCE, until

ONE = ("--shared-processes", "1")
KEY = "ab" * 32


async def start_neighbours(cluster, effects, count, name="neighbour"):
    runs = await cluster.client.start_many([perdure.Start("neighbour", {"name": name})] * count)
    await effects.seen(name, count)
    return runs


def results(runs):
    return asyncio.gather(*(run.result(PATIENCE) for run in runs))


def test_an_unknown_isolation_is_refused_with_the_choices():
    async def orders(): ...

    with pytest.raises(perdure.InvalidInput, match='isolation must be "process" or "shared"'):
        perdure.flow(isolation="thread")(orders)


async def test_shared_runs_have_slots_of_their_own_and_are_spread_over_their_processes(cluster, effects):
    worker = await cluster.worker("shared", "--slots", "1", "--shared-slots", "40", "--shared-processes", "2")
    runs = await start_neighbours(cluster, effects, 40)
    extra, first, second = [await cluster.start(flow, name="extra") for flow in ("neighbour", "alone", "alone")]
    await effects.seen("extra", run=first)

    assert [(await run.info()).status for run in (extra, second)] == ["pending", "pending"]
    effects.open("neighbour")
    pids = await results(runs)
    assert sorted(map(pids.count, set(pids))) == [20, 20]
    effects.open("extra")
    assert [pid in pids for pid in await results([extra, first, second])] == [True, False, False]

    assert await worker.stop() == 0
    assert set(pids) <= set(map(int, (effects.folder / "exits").read_text().split()))


async def test_a_document_can_share_too(cluster, effects):
    await cluster.worker("shared", *ONE)
    await cluster.client.publish(
        "name: doc\nisolation: shared\nsteps:\n  - {name: a, use: held, with: {name: neighbour}}"
    )
    runs = await start_neighbours(cluster, effects, 1)
    runs.append(await cluster.start("doc"))
    await effects.seen("neighbour", 2)
    effects.open("neighbour")

    await results(runs)
    assert len({effect.pid for effect in effects.all()}) == 1


async def test_output_and_transactions_go_to_the_right_run(cluster, effects):
    await cluster.sql("CREATE TABLE ledger (cents int)")
    await cluster.worker("shared", *ONE)
    talkers = {word: await cluster.start("talker", word=word) for word in ("ada", "bo", "cy", "di")}
    await effects.seen("talking", 4)
    effects.open("talk")

    await results([*talkers.values(), *[await cluster.start("booking", cents=cents) for cents in range(10)]])
    for word, run in talkers.items():
        ways = ("flow", "print", "logged", "async child", "thread", "child", "passed on", "def")
        expected = [f"{how} {word}" for how in ways]
        assert sorted(line.message for line in await run.logs()) == sorted(expected)
    assert await cluster.sql("SELECT array_agg(cents ORDER BY cents) FROM ledger") == list(range(10))


async def test_workspaces_never_share_a_process_and_take_turns_when_there_are_too_many(cluster, monkeypatch):
    monkeypatch.setenv("PERDURE_SECRET_KEY", KEY)
    await cluster.worker("shared", *ONE, "--slots", "1")
    found = []
    for size in range(10, 14):
        async with perdure.Client(cluster.url, workspace=f"team-{size}") as client:
            await client.set_secret("TOKEN", "s" * size)
            runs = [await client.start("secretive") for _ in range(3)]
            (pid, length), *others = await results(runs)
            assert (length, others) == (size, [(pid, size)] * 2)
            assert [line.message for line in await runs[0].logs()] == ["[secret:TOKEN]"]
            found.append(pid)
    assert len(set(found)) == 4


async def test_workspaces_whose_runs_never_wait_still_take_turns(cluster, effects):
    await cluster.worker("shared", *ONE, "--slots", "1")
    async with AsyncExitStack() as stack:
        clients = [await stack.enter_async_context(perdure.Client(cluster.url, workspace=name)) for name in "abcd"]
        runs = await asyncio.gather(*(client.start("stepping", {"name": "enough"}) for client in clients))
        for run in runs:
            await effects.seen("peek", run=run)
        effects.open("enough")
        await results(runs)
    assert len({(peek.run, peek.step) for peek in effects.all("peek")}) == len(effects.all("peek"))


async def test_a_locked_secret_pauses_its_run_alone(cluster, effects, monkeypatch):
    await cluster.worker("shared", *ONE)
    monkeypatch.setenv("PERDURE_SECRET_KEY", KEY)
    await cluster.client.set_secret("TOKEN", "out of reach")
    neighbours = await start_neighbours(cluster, effects, 2)

    await cluster.reaches(await cluster.start("secretive"), "paused", reason="PERDURE_SECRET_KEY")
    effects.open("neighbour")
    await results(neighbours)
    assert len(effects.all("neighbour")) == 2


async def test_cancels_and_time_outs_stop_one_run_and_all_that_it_began(cluster, effects):
    worker = await cluster.worker("shared", *ONE)
    neighbours = await start_neighbours(cluster, effects, 3)

    cancelled = await cluster.start("neighbour", name="cancelled")
    await effects.seen("cancelled")
    await cancelled.cancel()
    await effects.seen("cancelled unwound")
    with pytest.raises(perdure.RunFailed, match="passed its timeout"):
        await cluster.result("too_long")
    assert effects.all("too long unwound")
    late = [await cluster.start("late", how=how) for how in ("sleep", "subprocess", "task", "def")]
    assert await results(late) == ["timed out"] * 4
    assert effects.all("task unwound")
    assert not psutil.pid_exists(effects.all("child")[0].child)

    effects.open("neighbour")
    await results(neighbours)
    assert len(effects.all("neighbour")) == 3
    assert len(effects.all("overrunning")) == 4
    assert not worker.events("a shared process is lost, and its runs go on in processes of their own")


async def test_a_library_cleans_up_after_a_run_that_is_stopped(cluster):
    await cluster.worker("shared", *ONE)
    pid = await cluster.result("querying", seconds=0)
    with pytest.raises(perdure.RunFailed, match="passed its timeout"):
        await cluster.result("querying", seconds=1000)

    assert await cluster.result("querying", seconds=0) == pid


async def test_only_what_a_timed_out_step_itself_left_behind_costs_the_process(cluster, effects):
    await cluster.worker("shared", *ONE)
    effects.open("neighbour")
    pid = await cluster.result("neighbour")
    await cluster.start("threading_neighbour")
    tidy = await cluster.start("late", how="sleep")
    await effects.seen("overrunning")
    effects.open("thread")

    assert await tidy.result(PATIENCE) == "timed out"
    assert [claim.ended for claim in (await tidy.info()).claims] == ["completed"]
    assert await cluster.result("neighbour") == pid
    assert await cluster.result("late", how="task") == "timed out"
    assert await cluster.result("neighbour") != pid


async def test_runs_share_again_after_the_fork_server_has_died(cluster, effects):
    await cluster.worker("shared", *ONE, "--slots", "1")
    runs = await start_neighbours(cluster, effects, 3)
    psutil.Process(effects.all("neighbour")[0].pid).parent().kill()

    await effects.seen("neighbour", 6)
    effects.open("neighbour")
    assert len(set(await results(runs))) == 1


@pytest.mark.parametrize("how", ["def in one long call", "thread"])
async def test_a_step_that_will_not_stop_ends_the_process_and_times_out_once(cluster, effects, how):
    await cluster.worker("shared", *ONE)
    (neighbour,) = await start_neighbours(cluster, effects, 1)

    assert await cluster.result("late", how=how) == "timed out"
    assert not psutil.pid_exists(effects.all("overrunning")[0].pid)
    assert len(effects.all("overrunning")) == 1
    effects.open("neighbour")
    await neighbour.result(PATIENCE)
    assert "would not stop" in (await neighbour.info()).claims[0].detail


@pytest.mark.parametrize(
    ("how", "why", "code"),
    [("segfault", "SIGSEGV", "CRASHED"), ("memory", "memory limit", "MEMORY_LIMIT"), ("block", "loop blocked", None)],
)
async def test_a_run_that_takes_the_process_down_is_found_alone(cluster, effects, how, why, code):
    await cluster.worker("shared", *ONE, "--slots", "3", "--lease", "4s", "--memory-limit", "300MB")
    neighbours = await start_neighbours(cluster, effects, 5)
    harmful = await cluster.start("harmful", how=how)

    await until(lambda: cluster.sql("SELECT count(*) = 3 FROM perdure.runs WHERE reason ~ 'to have a process'"))
    effects.open("neighbour")
    effects.open("unblock")
    await results(neighbours)
    for run in neighbours:
        info = await run.info()
        assert [(claim.reason, claim.ended) for claim in info.claims] == [
            ("start", "evicted"),
            ("evicted", "completed"),
        ]
        assert why in info.claims[0].detail
        assert [effect.attempt for effect in effects.all("neighbour", run)] == [1, 1]
    info = await cluster.reaches(harmful, "failed" if code else "completed")
    assert [claim.ended for claim in info.claims] == ["evicted", *(["crashed", "crashed"] if code else []), info.status]
    assert (info.error and info.error.code) == code


async def test_a_process_whose_settings_a_run_changed_takes_no_more_runs(cluster, effects):
    worker = await cluster.worker("shared", *ONE)
    (old,) = await start_neighbours(cluster, effects, 1)
    await cluster.result("harmful", how="environment")
    assert (await worker.logged("a shared process takes no more runs, and is replaced"))["why"].endswith("os.environ")

    new = await cluster.start("neighbour")
    await effects.seen("neighbour", 2)
    effects.open("neighbour")
    assert len(set(await results([old, new]))) == 2
    assert len(effects.all("neighbour")) == 2


async def test_a_lost_lease_cancels_the_runs_step(cluster, effects):
    await cluster.worker("shared", *ONE, "--lease", "2s")
    (neighbour,) = await start_neighbours(cluster, effects, 1)
    (lost,) = await start_neighbours(cluster, effects, 1, "lost")
    await cluster.sql("UPDATE perdure.runs SET token = 7, lease_until = 'infinity' WHERE id = $1", lost.id)

    await effects.seen("lost unwound")
    effects.open("neighbour")
    assert await neighbour.result(PATIENCE) == effects.all("lost")[0].pid
