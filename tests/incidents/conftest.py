"""One worker for all these tests, and a workspace for each."""

import asyncio
import uuid
from pathlib import Path
from types import SimpleNamespace

import pytest

import perdure
from tests.support.cluster import Cluster
from tests.support.commands import Commands
from tests.support.effects import Effects
from tests.support.waiting import until

APP = Path(__file__).with_name("app.py")
KEY = {"PERDURE_SECRET_KEY": "5e" * 32}


@pytest.fixture(scope="package")
def shop(postgres, tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    effects = Effects(folder / "effects")
    with postgres.database() as url:
        cluster = Cluster(url, folder, effects)
        worker = cluster.launch(APP, "--slots", "4", env=KEY)
        try:
            with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
                runner.run(worker.ready())
            yield SimpleNamespace(cluster=cluster, effects=effects)
        finally:
            worker.destroy()


class Team:
    """A workspace, with a client and the `perdure` command."""

    def __init__(self, shop, folder):
        self.name = f"w{uuid.uuid4().hex[:8]}"
        self.client = perdure.Client(shop.cluster.url, workspace=self.name)
        self.perdure = Commands(folder, PERDURE_DATABASE_URL=shop.cluster.url, PERDURE_WORKSPACE=self.name, **KEY)
        self.effects, self.reaches, self.sql = shop.effects, shop.cluster.reaches, shop.cluster.sql

    async def has(self, count, **filters):
        """Waits until just so many runs match, and returns them."""
        found = []

        async def look():
            found[:] = await self.client.runs(**filters, limit=1000)
            return len(found) == count

        await until(look, lambda: f"{count} runs with {filters}: there are {len(found)}")
        return found

    async def audit(self):
        return [(done.action, done.flow, done.detail) for done in reversed(await self.client.audit())]

    async def swept(self):
        """Returns once the worker has claimed all that was ready when this was called."""
        await (await self.client.start("quick", delay=0.01, priority=-1)).result(60)


@pytest.fixture
async def make_team(shop, tmp_path):
    made = []
    yield lambda: made.append(Team(shop, tmp_path)) or made[-1]
    for team in made:
        team.perdure.close()
        await shop.cluster.sql("DELETE FROM perdure.triggers WHERE workspace = $1", team.name)
        await team.client.cancel_many(limit=1000)
        await team.client.close()
    for gate in shop.effects.folder.glob("gate-*"):
        gate.unlink()


@pytest.fixture
def team(make_team):
    return make_team()
