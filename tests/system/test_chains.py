"""A chain made by continue_as is one thing to whoever holds one of its ids, or its key."""

import asyncio
import json
import uuid
from contextlib import asynccontextmanager
from types import SimpleNamespace
from urllib.parse import quote

import aiohttp
import asyncpg
import pytest

import perdure
from perdure.model import codec
from perdure.model.inbox import EventQuery, Wanted
from perdure.model.jsonio import to_jsonb
from perdure.store.queries import query
from tests.database.test_plans import ROWS_READ
from tests.support.cluster import Cluster
from tests.support.commands import Commands
from tests.support.effects import Effects
from tests.support.waiting import PATIENCE, until
from tests.system.apps import chains as app
from tests.web.callers import Caller


@pytest.fixture(scope="module")
def site(postgres, tmp_path_factory):
    """One worker for the module. Each test has a workspace of its own."""
    folder = tmp_path_factory.mktemp("chains")
    effects = Effects(folder / "effects")
    with postgres.database() as url:
        cluster = Cluster(url, folder, effects)
        try:
            worker = cluster.launch("chains", "--http", "127.0.0.1:0", "--slots", "4")
            address = asyncio.run(worker.logged("serving http"))["address"]
            asyncio.run(worker.ready())
            yield SimpleNamespace(url=f"http://{address}", cluster=cluster, effects=effects)
        finally:
            asyncio.run(cluster.close())


@pytest.fixture
def space():
    return f"w{uuid.uuid4().hex}"


@pytest.fixture
async def client(site, space):
    async with perdure.Client(site.cluster.url, workspace=space) as client:
        yield client
        while (await client.cancel_many()).cancelled:
            pass


@pytest.fixture
async def api(site, client):
    async with aiohttp.ClientSession() as http:
        yield Caller(http, site.url, {"Authorization": f"Bearer {(await client.create_token()).token}"})


@pytest.fixture
def cli(site, space, tmp_path):
    commands = Commands(tmp_path, PERDURE_DATABASE_URL=site.cluster.url, PERDURE_WORKSPACE=space)
    yield commands
    commands.close()


async def live(run, status="waiting", reason="", where=lambda info: True):
    """Waits until the newest run of the chain has this status, and returns its info."""
    info = None

    async def look():
        nonlocal info
        info = await (await run.latest()).info(steps=False)
        return info.status == status and not info.continued_as and reason in (info.reason or "") and where(info)

    await until(look, lambda: f"the status {status}: {info}")
    return info


async def second_of(client, run):
    return client.run((await run.info()).continued_as)


def messages(lines):
    return [line.message for line in lines]


@pytest.mark.parametrize("by", ["first id", "middle id", "key"])
async def test_a_chain_is_paused_resumed_and_cancelled_by(site, client, space, by):
    first = await client.start(app.relay(2, "work"), key="order-7")
    await site.effects.seen(space)
    run = {"first id": first, "middle id": await second_of(client, first), "key": await client.find(key="order-7")}[by]
    before = await first.info()

    await run.pause()
    await run.resume()
    assert not (await (await run.latest()).info()).pause_requested
    await run.pause()
    site.effects.open(space)
    await live(run, "paused")
    await run.resume()
    await live(run, reason="word")
    await run.cancel("Enough")

    with pytest.raises(perdure.RunCancelled, match="Enough"):
        await first.result(PATIENCE)
    last = await live(run, "cancelled")
    for audited in (last, await run.info()):
        assert [noted.action for noted in audited.audit] == ["pause", "resume", "pause", "resume", "cancel"]
    after = await first.info()
    assert (after.status, after.finished_at, after.continued_as) == (
        "completed",
        before.finished_at,
        before.continued_as,
    )
    with pytest.raises(perdure.Refused, match=f"went on as run {last.id}, which is cancelled, so it cannot be paused"):
        await run.pause()
    assert await site.cluster.sql("SELECT count(*) FROM perdure.chains WHERE workspace = $1", space) == 0


async def test_a_sync_client_answers_a_chain_by_its_key(site, client, space):
    for key, then in (("yes", "ask"), ("no", "ask"), ("where", "form")):
        await live(await client.start(app.relay(2, then), key=key))

    with perdure.SyncClient(site.cluster.url, workspace=space) as sync:
        yes, no, where = sync.find(key="yes"), sync.find("no"), sync.find(key="where")
        assert [(wait.title, wait.run_id) for wait in yes.info().waits] == [("Go on?", yes.latest().id)]
        yes.approve()
        no.reject()
        where.submit({"city": "Oslo"})
        assert [run.result(PATIENCE) for run in (yes, no, where)] == [True, False, "Oslo"]
        with pytest.raises(perdure.Refused, match=f"went on as run {yes.latest().id}, which is completed and has no"):
            yes.approve()


async def test_state_is_the_live_runs_even_in_another_flow(client):
    run = await client.start(app.shop())
    await run.signal("weigh", 300)
    await live(run)
    assert await run.state() == {"grams": 300}


async def test_children_are_listed_by_any_id_of_their_parent(client):
    run = await client.start(app.relay(1, "spawn"))
    last = await live(run)
    assert len(await client.runs(parent=last.id)) == len(await client.runs(parent=run.id)) == 1


async def test_a_key_never_takes_the_place_of_another_runs_id(site, client):
    other = await client.start(app.relay(0), delay="1h")
    short = await client.start(app.relay(0), delay="1h", key=other.id[:8])
    whole = await client.start(app.relay(0), delay="1h", key=other.id)

    with pytest.raises(perdure.InvalidInput, match=f"is the key of run {short.id} and begins the id of run {other.id}"):
        await client.find(other.id[:8])
    assert (await client.find(other.id)).id == other.id
    assert (await client.find(key=other.id)).id == whole.id
    for name in ("none", "", "a\0b"):
        with pytest.raises(perdure.NotFound):
            await client.find(name)
    async with perdure.Client(site.cluster.url, workspace="elsewhere") as stranger:
        for attempt in (stranger.find(key=other.id), stranger.run(other.id).cancel(), stranger.run(other.id).latest()):
            with pytest.raises(perdure.NotFound):
                await attempt


async def test_sql_signals_a_chain_by_its_key_or_any_id(site, client, space):
    signal, key = "SELECT perdure.signal($1::text, 'word', $2, $3)", str(uuid.uuid4())
    run = await client.start(app.relay(2), key=key)
    await live(run)
    await site.cluster.sql(signal, (await second_of(client, run)).id.upper(), '"again"', space)
    await site.cluster.sql(signal, key, '"bye"', space)
    assert await run.result(PATIENCE) == "bye"
    with pytest.raises(asyncpg.PostgresError, match="There is no run order-8 in workspace"):
        await site.cluster.sql(signal, "order-8", "null", space)


async def test_the_api_acts_on_a_chain_by_its_key(client, api):
    key = "orders/7 é"
    path, run = f"runs/{quote(key, safe='')}", await client.start(app.relay(2), key=key)
    last = await live(run)

    assert (await api.get(path))["signals"] == ["word"]
    assert (await api.get(f"{path}/result"))["status"] == "waiting"
    pages = await api.pages(f"{path}/logs", limit=2)
    assert [[line["message"] for line in page] for page in pages] == [["left 2", "left 1"], ["left 0"]]
    assert (await api.send("GET", f"{path}/logs", cursor="x.1")).status == (
        await api.send("GET", f"{path}/steps", cursor="x")
    ).status
    assert await api.post(f"{path}/cancel") == {"id": last.id, "status": "cancelled", "reason": "Cancelled by user"}


async def test_the_cli_follows_a_chains_lines_to_its_end(client, cli):
    run = await client.start(app.relay(1), key="order-7")
    last = await live(run)
    assert f"{last.id}, which is waiting" in " ".join(cli("show", "order-7").out.split())

    following = cli.background("logs", "order-7", "--follow", "--json")
    for expected in ("left 1", "left 0"):
        assert json.loads(following.stdout.readline())["message"] == expected
    await run.signal("word", "again")
    for expected in ("left 1", "left 0"):
        assert json.loads(following.stdout.readline())["message"] == expected
    assert cli("cancel", "order-7", "--json").json["status"] == "cancelled"
    assert (following.communicate(timeout=PATIENCE)[0], following.returncode) == ("", 0)


async def test_a_chains_lines_are_read_past_the_runs_that_retention_deleted(site, client, api):
    run = await client.start(app.relay(4))
    await live(run)
    second = await second_of(client, run)
    assert messages(await run.logs()) == [f"left {left}" for left in (4, 3, 2, 1, 0)]
    assert messages(await second.logs()) == [f"left {left}" for left in (3, 2, 1, 0)]
    cursor = (await api.get(f"runs/{run.id}/logs", limit=1))["next"]

    await site.cluster.sql("SELECT perdure.delete_runs($1)", [second.id])

    assert messages(await run.logs()) == [f"left {left}" for left in (4, 2, 1, 0)]
    assert (await api.get(f"runs/{run.id}/logs", limit=1, cursor=cursor))["items"][0]["message"] == "left 2"


async def blocked(site, count):
    waiting = (
        "SELECT count(*) >= $1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
    )
    await until(lambda: site.cluster.sql(waiting, count), f"{count} blocked statements")


@asynccontextmanager
async def while_it_continues(site, hold):
    """Stops the commit that continues a run midway, with the run's row locked, for the length of the block."""
    await site.effects.seen(hold)
    async with site.cluster.connection() as connection, connection.transaction():
        await connection.execute("LOCK perdure.chains IN SHARE MODE")
        site.effects.open(hold)
        await blocked(site, 1)
        yield


@pytest.mark.parametrize(("action", "status"), [("cancel", "cancelled"), ("pause", "paused")])
async def test_a_control_that_meets_the_moment_of_continuing_reaches_the_next_run(site, client, space, action, status):
    run = await client.start(app.relay(1, "work", hold=f"{space}-first"))
    async with while_it_continues(site, f"{space}-first"):
        control = asyncio.create_task(getattr(run, action)())
        await blocked(site, 2)
    await control
    site.effects.open(space)
    assert (await live(run, status)).id != run.id


async def test_a_pause_that_a_run_continues_through_holds_the_next_run(site, client, space):
    run = await client.start(app.relay(1, hold=space))
    await site.effects.seen(space)
    await run.pause()
    site.effects.open(space)
    await live(run, "paused")
    await run.resume()
    await live(run, "waiting")


@pytest.mark.parametrize(("action", "status"), [("cancel", "cancelled"), ("pause", "paused")])
async def test_a_chain_that_does_nothing_but_continue_can_be_stopped(client, action, status):
    run = await client.start(app.relay(10**9))
    await until(lambda: client.runs(status="completed"))
    await getattr(run, action)()
    await live(run, status)


async def test_a_signal_that_meets_the_moment_of_continuing_reaches_the_next_run(site, client, space):
    run = await client.start(app.relay(1, hold=space))
    async with while_it_continues(site, space):
        await site.cluster.sql("SELECT perdure.signal($1::text, 'word', '7', $2)", run.id, space)
    assert await run.result(PATIENCE) == 7


async def child_of(client, run):
    return client.run((await until(lambda: client.runs(parent=run.id)))[-1].id)


@pytest.mark.parametrize("how", ["race", "child.cancel", "its own cancel"])
async def test_a_parent_cancels_a_child_that_has_continued(client, how):
    run = await client.start(app.parent(spawns=how == "child.cancel"))
    child = await child_of(client, run)
    await live(child)
    await (run.cancel() if how == "its own cancel" else run.signal("enough", "stop"))
    await live(child, "cancelled", "Cancelled by its parent")


async def test_a_parents_cancel_that_meets_the_moment_of_continuing_reaches_the_next_run(site, client, space):
    run = await client.start(app.parent(hold=space))
    child = await child_of(client, run)
    await live(run)
    async with while_it_continues(site, space):
        await run.cancel()
    assert (await live(child, "cancelled", "Cancelled by its parent")).id != child.id


async def emit(client, numbers):
    for n in numbers:
        await client.emit("paid", {"n": n})


async def test_events_that_come_as_a_loop_continues_are_each_handled_once_and_in_order(client):
    await emit(client, [-1])
    runs = [await client.start(app.consumer(12, [])) for _ in range(2)]
    await emit(client, range(12))
    assert [await run.result(PATIENCE) for run in runs] == [list(range(12))] * 2


async def test_a_chain_keeps_its_place_in_events_that_some_of_its_runs_do_not_wait_for(client):
    run = await client.start(app.script([["go"], [], ["a", "a"], ["b"], [], ["a"], ["b", "a"]], []))
    for n, name in enumerate("aaaabb"):
        await client.emit(name, n)
    await run.signal("go")
    assert await run.result(PATIENCE) == [0, 1, 4, 2, 5, 3]


async def test_an_event_that_commits_behind_one_that_was_taken_is_not_lost(site, client, space):
    run = await client.start(app.consumer(4, []))
    async with site.cluster.connection() as slow, slow.transaction():
        await slow.execute(query("emit"), space, "paid", codec.encode({"n": 0}), '{"n": 0}')
        await emit(client, [1, 2])
        await live(run, where=lambda info: info.input["seen"] == [1, 2])
    await emit(client, [3])
    assert await run.result(PATIENCE) == [1, 2, 0, 3]


async def cursors_of(site, run_id):
    return json.loads(await site.cluster.sql("SELECT event_cursors FROM perdure.runs WHERE id = $1", run_id))


async def test_looking_for_the_next_event_does_not_read_those_that_the_chain_has_handled(site, client):
    run = await client.start(app.consumer(21, [], stop_at=20))
    await emit(client, range(20))
    last = await live(run, reason="go")

    (kind,) = (await cursors_of(site, last.id))["kinds"].values()
    assert len(kind["taken"]) < 5  # none, unless a delivery of events was under way as it continued
    wanted = to_jsonb(Wanted({}, [], [EventQuery("key", "paid", {}, [])]))
    async with site.cluster.connection() as connection, connection.transaction():
        await connection.execute(query("read_mail"), last.id, wanted, 100, 10**6)
        assert await connection.fetchval(ROWS_READ) < 15


async def test_a_chain_that_waits_for_ever_new_matches_remembers_a_hundred_and_repeats_none(site, client):
    run = await client.start(app.consumer(105, [], numbered=True, stop_at=103))
    await emit(client, range(104))
    last = await live(run, reason="go")

    assert len((await cursors_of(site, last.id))["kinds"]) == 100
    wanted = to_jsonb(Wanted({}, [], [EventQuery(str(n), "paid", {"n": n}, []) for n in range(104)]))
    async with site.cluster.connection() as connection:
        assert [row["key"] for row in await connection.fetch(query("read_mail"), last.id, wanted, 500, 10**6)] == [
            "103"
        ]


async def test_a_run_that_waited_for_many_kinds_at_once_hands_on_its_place_in_each(client):
    run = await client.start(app.wide(120, []))
    for n in range(120):
        for turn in range(2):
            await client.emit("paid", {"n": n, "turn": turn})
    assert await run.result(PATIENCE) == [0] * 120 + [1] * 120


async def events_after_retention(site, space):
    await site.cluster.sql("SELECT perdure.delete_events(now(), 10000)")
    kept = await site.cluster.sql(
        "SELECT ARRAY(SELECT payload FROM perdure.events WHERE workspace = $1 ORDER BY id)", space
    )
    return [codec.decode(payload) for payload in kept]


async def test_retention_keeps_the_events_that_a_chain_has_yet_to_take_and_no_others(site, client, space):
    run = await client.start(app.script([["go", "a"], [], [], ["go", "a", "a"], [], [], ["go"]], []))
    for n in range(3):
        await client.emit("a", n)
    await run.signal("go")
    await live(run, where=lambda info: info.input["seen"] == [0])
    assert await events_after_retention(site, space) == [1, 2]

    await run.signal("go")
    await live(run, where=lambda info: info.input["seen"] == [0, 1, 2])
    assert await events_after_retention(site, space) == []


async def test_retention_keeps_what_came_during_the_run_before_for_a_chains_first_wait(site, client, space):
    run = await client.start(app.script([["go"], ["go", "a"]], []))
    await client.emit("a", 7)
    await run.signal("go")
    await live(run, where=lambda info: info.id != run.id)
    assert await events_after_retention(site, space) == [7]


async def test_a_replay_of_a_chain_that_failed_goes_on_with_its_events(site, client, space):
    run = await client.start(app.consumer(5, [], stop_at=0, fragile=True))
    await emit(client, range(5))
    await run.signal("go")
    await live(run, "failed")
    site.effects.open(space)
    assert await (await run.replay(from_failed=True)).result(PATIENCE) == [0, 1, 2, 3, 4]


async def test_only_a_chain_that_runs_away_trips_the_breaker(client):
    runs = await client.start_many(app.looping(1) for _ in range(25))
    for run in runs:
        await live(run, "completed")

    runaway = await client.start(app.looping(23))
    assert (await live(runaway, "paused", "more than 20 times in a minute")).input["left"] == 2
    assert await client.clear("looping") == 1
    await live(runaway, "completed")


async def test_a_chains_count_for_the_breaker_begins_again_after_a_minute(site, client):
    run = await client.start(app.looping(22, stop_at=2))
    await live(run)
    await site.cluster.sql(
        "UPDATE perdure.chains SET starts = jsonb_set(starts, '{looping,since}', '0') WHERE id = $1", run.id
    )
    await run.signal("go")
    await live(run, "completed")
