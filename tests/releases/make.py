"""Stores a small database of this release, for every later one to open: python -m tests.releases.make"""

import asyncio
import re
import socket
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from perdure.store.database import Database
from perdure.store.embedded import EmbeddedPostgres, bin_folder
from perdure.store.logs import Logs
from perdure.triggers import Schedule
from tests.releases.app import GRAPH, plain
from tests.support.cluster import ROOT, Cluster
from tests.support.effects import Effects
from tests.support.postgres import Postgres
from tests.support.waiting import PATIENCE, until

HERE = Path(__file__).parent
# Comments, and what only the newest psql and Postgres know.
NOISE = re.compile(r"^(--\n-- .*\n--\n|\\(un)?restrict .*\n|SET transaction_timeout .*\n|-- Dumped .*\n)", re.MULTILINE)


async def fill(cluster, effects):
    """Each run's key is its name in test_releases.py."""
    client = cluster.client
    # Compiled under a bare name, so that no traceback holds a path.
    app = cluster.folder / "app.py"
    app.write_text(f"exec(compile({(HERE / 'app.py').read_text()!r}, 'app.py', 'exec'))")
    worker = await cluster.worker(app, "--checkpoint-every", "0.2", "--build", "stored")
    await client.publish(GRAPH, steps=["before"])

    async def start(key, status, flow=None, *, reason="", **arguments):
        run = await client.start(flow or key, arguments, key=key, tags=["stored"])
        await cluster.reaches(run, status, reason=reason)
        return run

    await start("completed", "completed", "plain", n=0)
    await start("failing", "failed")
    await (await start("cancelled", "waiting", "signalled")).cancel(reason="Duplicate")
    for flow in ("signalled", "approved", "parent", "listening", "large", "tabular"):
        await start(flow, "waiting")
    await start("graph", "waiting", n=1)
    await start("chained", "completed", left=2)
    stateful = await start("stateful", "waiting")
    await stateful.signal("add", "tea")

    async def has_tea():
        return await stateful.state() == {"items": ["tea"]}

    await until(has_tea)
    await start("undoing", "waiting", order="A")
    await start("holder", "waiting", "in_line", order="A")
    await start("in_line", "pending", reason="exclusive key", order="A")
    answering = await start("answering", "waiting")
    await answering.ask("price", "tea", key="asked", timeout=PATIENCE)
    await cluster.reaches(answering, "waiting", reason='"go"')
    await start("backing_off", "waiting")
    mid_step = await start("mid_step", "running")
    await effects.seen("in flight")
    await until(lambda: cluster.sql("SELECT count(*) FROM perdure.checkpoints WHERE run_id = $1", mid_step.id))
    busy = "SELECT count(*) = 1 FROM perdure.runs WHERE status = 'running' OR ready_at IS NOT NULL"
    await until(lambda: cluster.sql(busy))
    await start("sleeping", "waiting")
    worker.kill()

    await client.start("plain", {"n": 10}, key="pending")
    await (await client.start("plain", {"n": 20}, key="paused")).pause()
    await client.schedule("leap day", plain(30), Schedule("0 0 29 2 *"))
    await client.suspend(flow="answering", reason="Stored")
    assert await cluster.sql("SELECT status = 'waiting' FROM perdure.runs WHERE key = 'sleeping'"), "it woke too soon"
    await cluster.sql("UPDATE perdure.runs SET lease_until = claimed_at WHERE token IS NOT NULL")
    await cluster.sql("UPDATE perdure.audit SET actor = 'operator'")
    await cluster.sql("UPDATE perdure.suspensions SET actor = 'operator'")
    await cluster.sql("DELETE FROM perdure.workers")
    await cluster.sql("DELETE FROM perdure.sessions")
    return worker.id


async def payloads(cluster):
    """What a dump shows only in hex, or compressed."""
    async with cluster.connection() as connection:
        runs = await connection.fetch("SELECT id::text, input, output, error, state FROM perdure.runs")
    database = Database(cluster.url, "test")
    try:
        logs = [(await Logs(database).load(run["id"])).data for run in runs]
    finally:
        database.close()
    return b"".join([*logs, *(value or b"" for run in runs for value in run[1:])]).decode("latin-1")


async def make(url, folder):
    """The dump of an empty database once it is filled."""
    effects = Effects(folder / "effects")
    cluster = Cluster(url, folder, effects)
    try:
        worker_id = await fill(cluster, effects)
        hidden = await payloads(cluster)
    finally:
        for worker in cluster.workers:
            worker.destroy()
        await cluster.client.close()
    command = [bin_folder() / "pg_dump", "--no-owner", "--no-privileges", "--schema=perdure", url]
    dump = NOISE.sub("", subprocess.check_output(command, text=True)).replace(worker_id, "worker")
    for local in (str(ROOT), str(folder), sys.base_prefix + "/lib", f"{socket.gethostname()}:"):
        assert local not in dump + hidden, f"the database holds {local}"
    return re.sub(r"\n{3,}", "\n\n", dump).strip() + "\n"


def main():
    with tempfile.TemporaryDirectory() as folder, EmbeddedPostgres(Path(folder) / "postgres") as server:
        dump = asyncio.run(make(Postgres(server.url).create_database(), Path(folder)))
    path = HERE / f"{version('perdure')}.sql"
    path.write_text(
        f"-- A database of Perdure {version('perdure')}, made by `python -m tests.releases.make`.\n\n{dump}"
    )
    print(path.relative_to(ROOT))


if __name__ == "__main__":
    main()
