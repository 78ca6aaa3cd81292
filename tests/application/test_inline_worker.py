"""`perdure.worker`: a worker for the length of a block."""

import subprocess
import sys

import psutil
import pytest

import perdure
from tests.support.postgres import wait_for_death
from tests.support.waiting import PATIENCE

APP = """
    @step
    def where() -> int:
        return os.getpid()

    @flow
    async def located() -> int:
        return await where()
"""


async def test_it_serves_for_the_block_and_leaves_no_process(database_url, write_app):
    async with (
        perdure.worker(write_app(APP), slots=2, database_url=database_url, queues=["default"], no_migrate=False),
        perdure.Client(database_url) as client,
    ):
        executor = psutil.Process(await (await client.start("located", {})).result(PATIENCE))
        family = [executor, *executor.parents()[:2]]
        assert [worker.slots for worker in await client.workers()] == [2]
    assert not any(process.is_running() for process in family)


async def test_what_keeps_it_from_starting_is_raised(database_url, write_app):
    with pytest.raises(perdure.InvalidInput, match=r"no option slot\. .*slots"):
        perdure.worker("app.py", slot=1)
    with pytest.raises(perdure.InvalidInput, match="--lease"):
        async with perdure.worker("app.py", lease="soon"):
            pass
    with pytest.raises(perdure.PerdureError, match=r"Cannot import .*ZeroDivisionError"):
        async with perdure.worker(write_app("1 / 0"), database_url=database_url):
            pass
    unguarded = write_app(f"with perdure.worker(__file__, database_url={database_url!r}): pass")
    with pytest.raises(perdure.PerdureError, match="__main__"), perdure.worker(unguarded, database_url=database_url):
        pass


def test_a_script_serves_its_own_flows_and_its_worker_ends_when_it_is_killed(write_app, tmp_path):
    script = write_app(f"""{APP}
    if __name__ == "__main__":
        with perdure.worker(__file__), perdure.SyncClient() as client:
            print(client.start(located()).result(), flush=True)
            input()
    """)
    script.write_text(script.read_text().replace("from tests.support.effects import *", ""))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, script], cwd=tmp_path, **pipes) as running:
        try:
            executor = psutil.Process(int(running.stdout.readline()))
            family = psutil.Process(running.pid).children(recursive=True)
        finally:
            running.kill()
    wait_for_death(executor, *family)
