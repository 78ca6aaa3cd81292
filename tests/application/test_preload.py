"""A step sees what it would see in a plain Python process that had imported the app."""

import asyncio
import socket
import subprocess
import sys
import urllib.request

import pytest

from tests.support.waiting import PATIENCE, until

OWN_IMPORT = "each executor imports the app"
FORKED = "executors are forked from the imported app"
FORKED_ANYWAY = f"{FORKED}, and may hang or share its state"

ENGINE = """
    import sqlalchemy as sa
    engine = sa.create_engine(os.environ["PERDURE_DATABASE_URL"].replace("postgresql:", "postgresql+psycopg2:"))
    metadata = sa.MetaData()
    sa.Table("orders", metadata, sa.Column("id", sa.Integer))
    metadata.create_all(engine)

    @step
    def select(number: int) -> int:
        with engine.connect() as connection:
            return connection.execute(sa.text("SELECT :n, pg_sleep(0.02)"), {"n": number}).scalar()

    @flow
    async def own(number: int) -> int:
        return await select(number)
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


async def side_by_side(cluster, effects, flow, count=3):
    """The results of runs that each wait at the gate "all", and so are in as many executors."""
    runs = [await cluster.start(flow) for _ in range(count)]
    await effects.seen("here", count)
    effects.open("all")
    return [await run.result(PATIENCE) for run in runs]


@pytest.mark.parametrize(("preload", "way"), [("auto", OWN_IMPORT), ("always", FORKED_ANYWAY), ("never", OWN_IMPORT)])
async def test_runs_do_not_share_a_connection_that_the_import_opened(cluster, write_app, preload, way):
    worker = await cluster.worker(write_app(ENGINE), "--slots", "4", "--preload", preload)
    runs = [await cluster.start("own", number=number) for number in range(24)]
    assert [await run.result(PATIENCE) for run in runs] == list(range(24))
    (chosen,) = worker.events(way)
    assert ("--preload never" if preload == "never" else "a connection to") in chosen["why"]
    assert (chosen.get("shared", 0) > 50) == (preload == "auto")


async def test_a_forked_executor_never_reads_from_a_connection_or_a_file_of_another(cluster, effects, write_app):
    app = write_app("""
        import psycopg
        connection = psycopg.connect(os.environ["PERDURE_DATABASE_URL"])
        source = open(__file__, "rb", buffering=0)
        source.read(7)

        @step
        def use() -> list:
            effect("here"), blocking_gate("all")
            try:
                return [source.read(7), connection.execute("SELECT 1").fetchone()]
            except psycopg.OperationalError:
                return [source.tell(), "hung up"]

        @flow
        async def using() -> list:
            return await use()
    """)
    await cluster.worker(app, "--preload", "always")
    assert await side_by_side(cluster, effects, "using") == [[14, "hung up"]] * 3


async def test_threads_files_and_generators_of_the_import_are_each_executors_own(cluster, effects, write_app, tmp_path):
    (tmp_path / "prices.csv").write_text("item,cents\n" + "tea,250\n" * 1000)
    app = write_app("""
        import queue, random, threading
        os.environ["POLARS_MAX_THREADS"] = "3"
        import numpy, polars

        prices = polars.read_csv("prices.csv")
        client = perdure.SyncClient()
        client.runs()
        lines = open("prices.csv", "rb", buffering=0)
        generators = random.Random(), numpy.random.default_rng(), numpy.random, random
        jobs = queue.SimpleQueue()
        threading.Thread(target=lambda: [job() for job in iter(jobs.get, None)], daemon=True).start()

        @step
        def use() -> dict:
            effect("here"), blocking_gate("all")
            jobs.put((done := threading.Event()).set)
            done.wait()
            return {
                "same": [
                    prices.group_by("item").sum()["cents"][0],
                    polars.thread_pool_size(),
                    len(client.runs()),
                    lines.readline(),
                ],
                "drawn": [float(generator.random()) for generator in generators],
            }

        @flow
        async def using() -> dict:
            return await use()
    """)
    await cluster.migrate()
    await cluster.worker(app)
    results = await side_by_side(cluster, effects, "using")
    assert [result["same"] for result in results] == [[250_000, 3, 3, b"item,cents\n"]] * 3
    assert len({number for result in results for number in result["drawn"]}) == 12


async def test_an_app_with_numpy_and_a_log_file_is_forked_and_draws_its_own_numbers(cluster, effects, write_app):
    app = write_app("""
        import logging, numpy.random
        logging.basicConfig(filename="app.log")
        numpy.ones((300, 300)) @ numpy.ones((300, 300))
        IMPORTER = os.getpid()

        @step
        def draw() -> list:
            effect("here"), blocking_gate("all")
            return [float(numpy.random.random()), IMPORTER]

        @flow
        async def drawing() -> list:
            return await draw()
    """)
    worker = await cluster.worker(app)
    numbers, importers = zip(*await side_by_side(cluster, effects, "drawing"), strict=True)
    assert (len(set(numbers)), len(set(importers)), len(worker.events(FORKED))) == (3, 1, 1)


SURVEY = """
import sys
from perdure.executor.fork_safety import Survey
survey = Survey()
with survey.noting_exit_handlers():
    exec(compile(sys.argv[1], "/srv/app.py", "exec"))
print(survey.hazards())
"""


@pytest.mark.parametrize(
    ("source", "hazard"),
    [
        ("import socket; kept = socket.socket()", "a socket"),
        ("import sqlite3; kept = sqlite3.connect('a.db'); kept.execute('CREATE TABLE t (x)')", "the open file"),
        ("kept = open('out.csv', 'a')", "the open file"),
        ("import threading; t = threading.Timer(60, print); t.daemon = True; t.start()", "the thread"),
        ("import duckdb; kept = duckdb.connect(config={'threads': 2})", "a native library's thread"),
        ("import subprocess; kept = subprocess.Popen('cat', stdin=subprocess.PIPE)", "a subprocess"),
        ("import asyncio; kept = asyncio.new_event_loop()", "an open anon_inode"),
        ("import random; kept = random.Random()", "a random generator"),
        ("import numpy; kept = numpy.random.RandomState()", "a random generator"),
        ("import tempfile; kept = tempfile.TemporaryDirectory()", "a temporary folder"),
        ("import atexit; atexit.register(int)", "an atexit handler in /srv/app.py"),
        ("import signal; signal.alarm(60)", "an alarm"),
        ("import secrets, tempfile, httpx, pydantic; tempfile.mkdtemp(dir='.'); kept = httpx.Client()", "[]"),
    ],
)
def test_what_an_import_leaves_is_noticed(tmp_path, source, hazard):
    done = subprocess.run([sys.executable, "-c", SURVEY, source], cwd=tmp_path, capture_output=True, text=True)
    assert hazard in done.stdout, done.stderr


async def test_executors_run_the_announced_build_after_its_files_have_changed(cluster, write_app):
    helper = write_app("WORD = 'old'", "shop/words.py")
    app = write_app("""
        from shop import words

        @step
        def say(fail: bool) -> str:
            assert not fail, "the old line"
            return words.WORD

        @flow
        async def saying(fail: bool = False) -> str:
            return await say(fail)
    """)
    await cluster.worker(app, "--preload", "never", "--recycle-after", "1")
    helper.write_text("WORD = 'new'")
    app.unlink()
    assert [await cluster.result("saying") for _ in range(3)] == ["old"] * 3
    failed = await cluster.start("saying", fail=True)
    assert '"the old line"' in (await cluster.reaches(failed, "failed")).error.traceback


async def test_an_app_that_binds_a_port_starts_serves_it_and_shares_no_connection(cluster, write_app):
    port = free_port()
    app = write_app(f"""
    from prometheus_client import start_http_server
    start_http_server({port}, "127.0.0.1")
    {ENGINE}""")
    worker = await cluster.worker(app, "--slots", "4")
    runs = [await cluster.start("own", number=number) for number in range(8)]
    assert [await run.result(PATIENCE) for run in runs] == list(range(8))
    assert worker.events(OWN_IMPORT)
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as answer:
        assert b"python_info" in answer.read()


async def test_an_app_that_cannot_be_imported_twice_is_forked_unless_that_is_forbidden(cluster, write_app):
    app = write_app("""
        import fcntl
        lock = open("app.lock", "w")
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)

        @flow
        async def works() -> bool:
            return True
    """)
    refused = cluster.launch(app, "--preload", "never")
    assert await refused.exit_code() == 2
    assert "BlockingIOError" in refused.output

    worker = await cluster.worker(app)
    assert await cluster.result("works")
    assert worker.events(FORKED_ANYWAY)
    assert "cannot be imported twice" in worker.output


async def test_a_run_waits_and_says_why_while_the_import_fails(cluster, effects, write_app):
    app = write_app("""
        if is_open("down"):
            raise ConnectionError("the cache is down")

        @flow(timeout=5)
        async def works() -> bool:
            return True
    """)
    worker = await cluster.worker(app, "--preload", "never", "--recycle-after", "1", "--max-crashes", "1")
    effects.open("down")
    assert await cluster.result("works")  # in the executor that was ready
    run = await cluster.start("works")
    await cluster.reaches(run, reason="the cache is down")
    await until(lambda: len(worker.events("cannot start an executor")) >= 3)
    effects.close("down")
    assert await run.result(PATIENCE)


async def test_runs_take_a_ready_executor_and_do_not_wait_for_a_slow_import(cluster, effects, write_app):
    app = write_app("""
        while is_open("slow"):
            time.sleep(0.01)

        @flow
        async def where() -> int:
            return await pid()

        @step
        def pid() -> int:
            return os.getpid()
    """)
    await cluster.worker(app, "--preload", "never")
    effects.open("slow")
    pids = await asyncio.gather(*(cluster.result("where") for _ in range(6)))
    assert len(set(pids)) == 1
