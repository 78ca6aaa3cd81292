"""A client that a module makes is used by forks, threads, successive loops, and steps of any workspace."""

import asyncio
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import perdure
from tests.support.postgres import psql
from tests.support.waiting import PATIENCE, until

APPS = Path(__file__).parent / "apps"
CONNECTED = (
    "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND application_name LIKE 'perdure %'"
)


@perdure.flow
async def ship(order: int) -> None: ...


async def test_clients_start_nothing_until_used_and_survive_forks(cluster):
    await cluster.migrate()
    env = {**os.environ, "PERDURE_DATABASE_URL": cluster.url}
    done = subprocess.run([sys.executable, APPS / "shared.py"], env=env, capture_output=True, timeout=PATIENCE)
    assert (done.returncode, done.stderr.decode()) == (0, "")
    assert len(await cluster.client.runs()) == 40


async def test_one_client_serves_many_loops_and_leaves_no_connection_when_they_end(cluster):
    await cluster.migrate()
    client = perdure.Client(cluster.url)

    async def cancelled(run):
        waiting = asyncio.create_task(run.result(PATIENCE))
        await run.cancel()
        with pytest.raises(perdure.RunCancelled):
            await waiting
        return (await run.info()).input["order"]

    with ThreadPoolExecutor(3) as threads:
        orders = threads.map(lambda n: asyncio.run(cancelled(asyncio.run(client.start(ship(n))))), range(6))
        assert list(orders) == list(range(6))
    await until(lambda: psql(cluster.url, CONNECTED) == "0")


async def test_a_client_keeps_the_database_that_was_named_when_it_was_made(cluster, monkeypatch, tmp_path):
    await cluster.migrate()
    monkeypatch.chdir(tmp_path)
    with pytest.raises(perdure.InvalidInput, match="No database is named"):
        perdure.Client()
    monkeypatch.setenv("PERDURE_DATABASE_URL", cluster.url)
    client = perdure.Client()
    monkeypatch.delenv("PERDURE_DATABASE_URL")
    async with client:
        assert await client.runs() == []


async def test_in_a_step_a_client_that_names_no_workspace_acts_in_the_runs(cluster):
    await cluster.worker(APPS / "tenants.py")
    for name in ("acme", "default", "acme"):
        async with perdure.Client(cluster.url, workspace=name) as client:
            assert await (await client.start("workspaces")).result(PATIENCE) == [name, name, "audit", name, name]
