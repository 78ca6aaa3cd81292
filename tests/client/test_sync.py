"""The blocking client, shared by threads."""

import asyncio
import inspect
from concurrent.futures import ThreadPoolExecutor

import pytest

import perdure
from perdure import testing
from perdure.client.sync import SyncRun
from perdure.testing.run import SimulatedRun
from perdure.testing.sync import SyncSimulatedRun
from tests.support.cluster import Cluster
from tests.support.waiting import PATIENCE, until

BLOCKED = "SELECT count(*) FROM pg_locks WHERE relation = 'perdure.tokens'::regclass AND NOT granted"


async def test_closing_frees_a_thread_that_is_in_the_middle_of_a_call(database_url, tmp_path):
    cluster = Cluster(database_url, tmp_path, None)
    await cluster.migrate()
    with ThreadPoolExecutor(1) as threads:
        async with cluster.connection() as holder, holder.transaction():
            await holder.execute("LOCK perdure.tokens")
            with perdure.SyncClient(database_url) as client:
                call = asyncio.wrap_future(threads.submit(client.tokens))
                await until(lambda: cluster.sql(BLOCKED), "the call to wait for the lock")

            with pytest.raises(perdure.Unavailable, match="The client was closed"):
                await asyncio.wait_for(call, PATIENCE)


@pytest.mark.parametrize(
    ("original", "mirror"),
    [
        (perdure.Client, perdure.SyncClient),
        (perdure.Run, SyncRun),
        (testing.Simulator, testing.SyncSimulator),
        (SimulatedRun, SyncSimulatedRun),
    ],
)
def test_every_method_has_a_blocking_twin_that_takes_the_same_arguments(original, mirror):
    def methods(cls):
        found = inspect.getmembers(cls, inspect.isfunction)
        return {name: list(inspect.signature(method).parameters) for name, method in found if name[0] != "_"}

    assert methods(mirror) == methods(original)
