"""Every test here takes `host`, and so runs twice: in the simulator, and on a real worker."""

import asyncio
import uuid
from pathlib import Path

import pytest

from tests.hosts.hosts import Simulated, Workers
from tests.support.cluster import Cluster
from tests.support.effects import Effects
from tests.support.postgres import psql


@pytest.fixture(scope="package")
def shared_worker(postgres, tmp_path_factory):
    yield from serving(Path(__file__).with_name("app.py"), postgres, tmp_path_factory)


def serving(app, postgres, tmp_path_factory):
    """A file of scenarios that has an app of its own makes its own `shared_worker` with this."""
    folder = tmp_path_factory.mktemp("hosts")
    effects = Effects(folder / "effects")
    with postgres.database() as url:
        psql(url, "CREATE TABLE ledger (workspace text, cents int)")
        cluster = Cluster(url, folder, effects)
        worker = cluster.launch(app, "--slots", "4")
        try:
            with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
                runner.run(worker.ready())
            yield cluster, effects
        finally:
            worker.destroy()


@pytest.fixture(params=["simulator", "workers"])
def worker_or_none(request):
    return request.getfixturevalue("shared_worker") if request.param == "workers" else None


@pytest.fixture
async def host(worker_or_none, monkeypatch):
    made = Workers(*worker_or_none, f"w{uuid.uuid4().hex}") if worker_or_none else Simulated(monkeypatch)
    yield made
    await made.close()
