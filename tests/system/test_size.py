"""No run stops its worker or fails by the size of what it writes, or by the length of its log."""

from urllib.parse import urlsplit

import pytest

from perdure.model.inbox import Wanted
from perdure.model.jsonio import to_jsonb
from perdure.store.database import Database
from perdure.store.inbox import read_inbox
from tests.database.conftest import database_url, node  # noqa: F401 (a server on a port, for the relay)
from tests.support.relay import Relay
from tests.support.replication import at_ports
from tests.support.waiting import PATIENCE, until

MB = 1_000_000
NOTE_STARTS = """
    CREATE TABLE started (tx xid8 DEFAULT pg_current_xact_id());
    CREATE FUNCTION note_start() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN INSERT INTO public.started DEFAULT VALUES; RETURN NULL; END';
    CREATE TRIGGER note_start AFTER INSERT ON perdure.runs FOR EACH ROW WHEN (NEW.flow = 'measure')
        EXECUTE FUNCTION note_start()
"""


@pytest.fixture
def link(cluster):
    """Makes a relay to the database, and gives it with the URL that leads through it."""
    relays = []

    def make(bandwidth):
        relays.append(Relay(urlsplit(cluster.url).port, bandwidth=bandwidth))
        return relays[-1], at_ports(cluster.url, relays[-1].port)

    yield make
    for relay in relays:
        relay.close()


async def test_children_with_large_inputs_on_a_slow_link_hold_up_no_other_run(cluster, effects, link):
    worker = await cluster.worker("size", "--lease", "4s", "--slots", "3", url=link(5 * MB)[1])
    async with cluster.connection() as connection:
        await connection.execute(NOTE_STARTS)
    effects.open("before")
    large = await cluster.start("fan_out", count=8, size=MB)
    await effects.seen("before")
    assert await cluster.result("small") == 3
    assert await large.result(PATIENCE) == 8 * MB
    assert await cluster.sql("SELECT count(DISTINCT tx) FROM started") == 8  # no commit held two of them
    assert not worker.events("cannot commit; trying again")


@pytest.mark.parametrize("flow", ["fan_out", "hand_on"])
async def test_one_write_may_take_longer_than_a_commit_is_given_and_others_pass_it(cluster, effects, link, flow):
    relay, url = link(MB)
    worker = await cluster.worker("size", "--lease", "4s", url=url)  # so a small commit is given 2 s
    large = await cluster.start(flow, size=3 * MB, **({"count": 1} if flow == "fan_out" else {}))
    await effects.seen("before")

    sending = relay.hold_request(b"A" * 1000)  # the input's zeros, in base64
    effects.open("before")
    await until(sending.is_set, "the large write to begin")
    assert await cluster.result("small") == 3
    assert not await cluster.client.runs(flow="measure")

    relay.resume()
    assert await large.result(PATIENCE) == 3 * MB
    assert not worker.events("cannot commit; trying again")


async def test_a_large_write_whose_answer_is_lost_commits_once(cluster, effects, link):
    relay, url = link(None)
    await cluster.worker("size", url=url)
    lost = relay.lose_answer(b"A" * 1000)
    effects.open("before")
    assert await cluster.result("fan_out", count=1, size=MB) == MB
    assert lost.is_set()
    assert len(await cluster.client.runs(flow="measure")) == 1


async def test_a_worker_is_not_ready_while_its_commits_are_stuck(cluster, effects):
    worker = await cluster.worker("size", "--lease", "4s")
    run = await cluster.start("fan_out", count=0, size=0)
    await effects.seen("before")

    async def readiness(status, text=""):
        answer = await worker.get("/readyz")
        return answer[0] == status and text in answer[1]

    async with cluster.connection() as connection, connection.transaction():
        await connection.execute("LOCK TABLE perdure.journal IN SHARE MODE")  # heartbeats go on
        effects.open("before")
        await until(lambda: readiness(503, "cannot commit"), "the worker to say that it is not ready")
    assert await run.result(PATIENCE) == 0
    await until(lambda: readiness(200), "the worker to be ready again")


async def test_large_messages_are_read_a_few_at_a_time_and_in_order(cluster, effects):
    await cluster.worker("size")
    run = await cluster.start("pile_up", count=7)
    await effects.seen("before")
    database = Database(cluster.url, "test")
    async with cluster.connection() as connection, connection.transaction():  # so that they wake the run only once
        for letter in "abcdefg":
            await connection.execute("SELECT perdure.signal($1, 'add', to_jsonb(repeat($2, 600000)))", run.id, letter)
        page_of = to_jsonb(Wanted({"signal:big": 500}, [], []))
        for _ in range(3):
            await connection.execute(
                "INSERT INTO perdure.inbox (address, topic, payload) VALUES ($1, 'signal:big', $2)",
                run.id,
                bytes(600_000),
            )
    page = await read_inbox(database, run.id, page_of)
    database.close()
    assert (len(page.messages), page.cut) == (2, True)
    effects.open("before")
    assert await run.result(PATIENCE) == "abcdefg"
