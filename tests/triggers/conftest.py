"""Real workers, and what tests of triggers ask of them."""

import asyncio
import json
from contextlib import AsyncExitStack
from pathlib import Path
from types import SimpleNamespace

import aiohttp
import pytest

from tests.support.cluster import Cluster
from tests.support.waiting import until
from tests.support.web import Web
from tests.system.conftest import cluster, effects  # noqa: F401

APPS = Path(__file__).parent / "apps"


class TriggerCluster(Cluster):
    def launch(self, app, *flags, **options):
        return super().launch(APPS / f"{app}.py", *flags, **options)

    async def serving(self, app, protocol, *flags, **options):
        """A worker with the `address` of its listener."""
        worker = await self.worker(app, f"--{protocol}", "127.0.0.1:0", *flags, **options)
        worker.address = (await worker.logged(f"serving {protocol}"))["address"]
        return worker

    async def post(self, worker, flow, body=b"", headers=None, workspace="default"):
        url = f"http://{worker.address}/hooks/{workspace}/{flow}"
        async with (
            aiohttp.ClientSession(skip_auto_headers=["Content-Type"]) as session,
            session.post(url, data=body, headers=headers) as answer,
        ):
            return SimpleNamespace(status=answer.status, json=json.loads(await answer.read()))

    async def outputs(self, flow, least=0):
        """Of all the flow's runs, oldest first, once it has so many."""

        async def enough():
            runs = await self.client.runs(flow=flow, limit=1000)
            return len(runs) >= least and [runs]

        (runs,) = await until(enough, f"{least} runs of {flow}")
        return await asyncio.gather(*(self.client.run(run.id).result(60) for run in reversed(runs)))

    async def trigger(self, flow, where=lambda trigger: True):
        found = []

        async def look():
            found[:] = [trigger for trigger in await self.client.triggers() if trigger.flow == flow]
            return next(filter(where, found), None)

        return await until(look, lambda: f"the trigger of {flow}: {found}")

    async def two_more_firings(self, flow):
        """The second began after this was called, so it saw all that was there by then."""
        for _ in range(2):
            last = (await self.trigger(flow)).last_success_at
            await self.trigger(flow, lambda trigger, last=last: trigger.last_success_at != last)

    def sidecar(self, worker):
        return next((process for process in worker.family() if "perdure.web.server" in process.cmdline()), None)


@pytest.fixture
async def make_cluster(tmp_path, effects):  # noqa: F811
    def make(url):
        closing.push_async_callback((made := TriggerCluster(url, tmp_path, effects)).close)
        return made

    async with AsyncExitStack() as closing:
        yield make


@pytest.fixture
def web():
    with Web() as server:
        yield server
