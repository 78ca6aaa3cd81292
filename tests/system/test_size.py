"""No run stops its worker or fails by the size of what it writes, or by the length of its log."""

import random
import sys
import zlib
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from perdure.model.inbox import Wanted
from perdure.model.jsonio import to_jsonb
from perdure.model.pointers import Pointer
from perdure.store import logfile
from perdure.store.database import Database
from perdure.store.inbox import read_inbox
from perdure.store.logs import Logs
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


def outcome_of_long_log(count):
    checksum = 0
    for seed in range(count):
        checksum = zlib.crc32(random.Random(seed).randbytes(60_000), checksum)
    return [checksum, True, 100_003]


def peak_memory(worker):
    return int(Path(f"/proc/{worker.pid}/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024


async def park_long_log(cluster, count):
    run = await cluster.start("long_log", count=count)
    await until_status(cluster, run, "waiting", '%"go"%')
    return run


async def until_status(cluster, run, status, reason):
    """`run.info()` would read the whole log each time."""
    look = "SELECT status::text = $2 AND reason LIKE $3 FROM perdure.runs WHERE id = $1"
    await until(lambda: cluster.sql(look, run.id, status, reason), f"the status {status} with the reason {reason}")


async def until_compacted(cluster):
    await until(lambda: cluster.sql("SELECT NOT EXISTS (SELECT FROM perdure.unsealed)"), "the logs to be compacted")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
async def test_a_log_is_replayed_and_compacted_in_less_memory_than_its_size(cluster, effects):
    worker = await cluster.worker("size", "--memory-limit", "100MB", "--checkpoint-every", "1")
    assert await cluster.result("small") == 3
    before = peak_memory(worker)
    run = await park_long_log(cluster, 1200)
    effects.open("woken")
    await run.signal("go")
    assert list(await run.result(PATIENCE)) == outcome_of_long_log(1200)
    await until_compacted(cluster)

    assert peak_memory(worker) - before < 1200 * 60_000
    assert not [event for event in worker.events("run released") if event["why"] == "crashed"]
    assert len(effects.all("noise")) == 1201
    assert [line.message for line in await run.logs()] == ["all read"]
    assert len(await cluster.client.runs(flow="small")) == 2
    assert await cluster.sql("SELECT count(*) FROM perdure.journal") == 0
    assert await cluster.sql("SELECT max(length(data)) FROM perdure.checkpoints") < 5 * MB


async def test_damage_anywhere_in_a_long_log_pauses_the_run_before_any_step(cluster, effects):
    await cluster.worker("size", "--checkpoint-every", "1h")
    run = await park_long_log(cluster, 200)
    # All but the last rows become one checkpoint, as large as 0.1.0 made them.
    async with cluster.connection() as connection:
        rows = await connection.fetch(
            "DELETE FROM perdure.journal WHERE run_id = $1 AND start < 190 RETURNING *", run.id
        )
        rows.sort(key=lambda row: row["start"])
        count = sum(row["entries"] for row in rows)
        file = logfile.pack(count, b"".join(row["data"] for row in rows), logfile.compressor())
        await connection.execute("INSERT INTO perdure.checkpoints VALUES ($1, 0, $2, $3)", run.id, count, file)

        store = "UPDATE perdure.checkpoints SET data = $2 WHERE run_id = $1"
        await connection.execute(store, run.id, file[:-9] + bytes([file[-9] ^ 1]) + file[-8:])
        await run.signal("go")
        await until_status(cluster, run, "paused", "%is damaged%")
        await connection.execute(store, run.id, file)

        last = await connection.fetchrow(
            "DELETE FROM perdure.journal WHERE run_id = $1"
            " AND start = (SELECT max(start) FROM perdure.journal WHERE run_id = $1) RETURNING *",
            run.id,
        )
        await run.resume()
        await until_status(cluster, run, "paused", f"%those from {last['start']} on are missing%")
        await connection.execute("INSERT INTO perdure.journal VALUES ($1, $2, $3, $4, $5)", *last)

    assert effects.names(run) == ["noise"] * 201
    effects.open("woken")
    await run.resume()
    assert list(await run.result(PATIENCE)) == outcome_of_long_log(200)
    assert effects.names(run) == ["noise"] * 201 + ["woken"]


async def test_a_long_log_becomes_one_object_and_only_orphans_are_deleted(cluster, effects, tmp_path):
    folder = tmp_path / "objects"
    await cluster.worker("size", "--storage", f"file://{folder}", "--checkpoint-every", "0.2")
    run = await park_long_log(cluster, 200)
    (folder / run.id / "1-orphan.value.zst").touch()
    effects.open("woken")
    await run.signal("go")
    assert list(await run.result(PATIENCE)) == outcome_of_long_log(200)
    await until_compacted(cluster)

    await cluster.sql("UPDATE perdure.uploads SET due_at = now()")
    await cluster.worker("size")  # it looks for orphans as it starts
    await until(lambda: cluster.sql("SELECT bool_and(due_at IS NULL) FROM perdure.uploads"), "orphans to be deleted")
    assert sorted(path.suffixes[0] for path in (folder / run.id).iterdir()) == [".log", ".value"]
    # Read in one go, as 0.1.0's client does it.
    pointer = Pointer.decode(await cluster.sql("SELECT data FROM perdure.checkpoints WHERE run_id = $1", run.id))
    count = await cluster.sql("SELECT entries FROM perdure.runs WHERE id = $1", run.id)
    assert len(logfile.unpack((folder / pointer.name).read_bytes(), count, "The log")) == pointer.size > 200 * 60_000


async def test_a_log_that_is_folded_while_it_is_read_loses_and_repeats_nothing(cluster):
    await cluster.worker("size", "--checkpoint-every", "1h")
    run = await park_long_log(cluster, 40)
    database = Database(cluster.url, "test")
    logs = Logs(database)
    whole, reading = await logs.load(run.id), logs.pieces(run.id)
    pieces = [await anext(reading)]
    await logs.checkpoint(run.id, await cluster.sql("SELECT epoch FROM perdure.runs WHERE id = $1", run.id), None)
    pieces += [piece async for piece in reading]
    database.close()
    assert sum(piece.checkpointed for piece in pieces) > 0
    assert [entry for piece in pieces for entry in piece.entries()] == whole.entries()
