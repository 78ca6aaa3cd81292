"""An upgrade from the last release, whose own workers and client are run from git."""

import asyncio
import os
import sys
from collections import Counter
from decimal import Decimal
from pathlib import Path

import pytest

import perdure
from perdure.store.migrate import LATEST
from tests.releases import shop
from tests.releases.web_app import API_KEY
from tests.support.waiting import PATIENCE, until

APP = Path(shop.__file__)
RECEIPT = shop.Receipt(order=shop.ORDER, total=Decimal("24.50"))
RESULTS = {
    "queued": RECEIPT,
    "delayed": 2,
    "paused": 21,
    "completed": RECEIPT,
    "killed": 1145,
    "failing": 8,  # once it is replayed
    "retrying": "at last",
    "signalled": 101,
    "listening": 106,
    "checkout": RECEIPT,
    "basket": shop.Basket(lines=[shop.TEA, shop.POT, shop.TEA]),
    "caught": [
        "tea is out of stock: 4.50",
        "KeyError",
        "StepError DECLINED",
        "NotFound NOT_FOUND",
        "StepError ExceptionGroup",
        "late",
        "late",
        "DECLINED",
    ],
    "concurrent": [1, 2, 3, 4, 5, 6, 100],
    "large": 200_100,
    "tabular": 5050,
    "secretive": [f"Bearer {API_KEY}"[::-1]] * 2,
    "parent": [Decimal("24.50"), True],
    "chained": 100,
    "graph": 2,
}
# How many runs have not come to rest. One is held in a step, and one retries for ever.
RESTLESS = """
    SELECT count(*) FROM perdure.runs
    WHERE coalesce(key, '') NOT IN ('killed', 'retrying')
      AND (status IN ('pending', 'running') OR ready_at IS NOT NULL OR reason LIKE '%"never"%')
"""


@pytest.fixture(autouse=True)
def secret_key(monkeypatch):
    monkeypatch.setenv("PERDURE_SECRET_KEY", "5e" * 32)


@pytest.fixture
async def web_app(release, cluster):
    """Has the release's client do what a function of web_app.py says."""
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "tests.releases.web_app"),
        env=os.environ | release.env | {"PERDURE_DATABASE_URL": cluster.url},
        cwd=cluster.folder,
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
    )

    async def call(name):
        process.stdin.write(f"{name}\n".encode())
        assert await process.stdout.readline() == b"done\n", f"the release's client failed in {name}: see its stderr"

    try:
        assert await process.stdout.readline() == f"{release.package}\n".encode()
        yield call
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()


async def release_worker(release, cluster, *flags):
    await cluster.sql("CREATE TABLE ledger (cents int)")
    return await cluster.worker(APP, "--slots", "4", "--lease", "5", *flags, env=release.env)


async def assert_done_once(cluster, effects):
    executions = Counter((effect.run, effect.step) for effect in effects.all("step"))
    assert [step for step, count in executions.items() if count > 1] == []
    assert await cluster.sql("SELECT array_agg(cents) FROM ledger") == [100]
    for run in await cluster.client.runs(limit=100):
        info = await cluster.client.run(run.id).info()
        assert not info.log_error
        assert not [claim for claim in info.claims if "diverged" in (claim.reason, claim.ended)], info


async def result(run):
    """Fails at once, with the reason, if the run is paused."""

    async def ended():
        info = await run.info(steps=False)
        assert info.status != "paused", f"{info.flow}: {info.reason}"
        return info.status.finished

    await until(ended, f"the run {run.id} to end")
    return await run.result(PATIENCE)


async def test_what_the_release_left_is_finished_and_its_client_goes_on(release, cluster, effects, web_app):
    old = await release_worker(release, cluster, "--checkpoint-every", "0.2")
    await web_app("leave_runs")
    killed = (await effects.seen("held")).run
    await until(lambda: cluster.sql("SELECT count(*) FROM perdure.checkpoints WHERE run_id = $1", killed))
    await until(lambda: cluster.sql(f"SELECT ({RESTLESS}) = 0"), "the release's runs to park")
    old.kill()
    await web_app("queue_more")
    statuses = await cluster.sql("SELECT array_agg(DISTINCT status::text) FROM perdure.runs")
    assert set(statuses) == set(perdure.Status)
    before = effects.all()
    assert {effect.package for effect in before} == {str(release.package)}

    effects.open("upgraded")
    await cluster.worker(APP)
    assert await cluster.sql("SELECT max(version) FROM perdure.migrations") == LATEST
    await web_app("use_the_new_schema")

    client = cluster.client
    runs = {run.key: client.run(run.id) for run in await client.runs(limit=100) if run.key}
    with pytest.raises(perdure.RunCancelled, match="Duplicate"):
        await runs.pop("cancelled").result(PATIENCE)
    with pytest.raises(perdure.RunFailed, match="declined"):
        await runs["failing"].result(PATIENCE)
    runs["failing"] = await runs["failing"].replay(from_failed=True)
    for key, call in [("basket", shop.basket()), *((key, shop.billed(shop.ORDER)) for key in ("queued", "completed"))]:
        runs[key] = await client.start(call, key=key)  # the same run, with its result's type
    runs["checkout"] = await client.start(shop.checkout(shop.ORDER), key="checkout")
    await runs["paused"].resume()
    await runs["basket"].signal("add", shop.TEA)
    for key in ("checkout", "caught", "concurrent", "large", "tabular", "secretive", "chained"):
        await runs[key].signal("go", 100)
    for wait in await client.waits():
        await client.run(wait.run_id).approve()

    assert {key: await result(run) for key, run in runs.items()} == RESULTS
    assert {effect.package for effect in effects.all()[len(before) :]} == set(perdure.__path__)
    assert effects.all(run=runs["failing"]) == []
    assert len(effects.all("held")) == 2
    await assert_done_once(cluster, effects)


async def test_a_worker_of_the_release_that_is_left_running_claims_nothing_and_says_why(
    release, cluster, effects, web_app
):
    old = await release_worker(release, cluster)
    await web_app("start_one_to_hold")
    await effects.seen("held")

    await cluster.migrate()
    client = cluster.client
    fresh = [await client.start(call) for call in (shop.plain(1), shop.billed(shop.ORDER))]

    assert "Upgrade this worker" in (await old.logged("cannot renew leases; trying again"))["error"]
    await old.logged("lease not renewed in time")
    restarted = cluster.launch(APP, env=release.env)
    assert await restarted.exit_code() != 0
    assert "Upgrade this worker" in restarted.output

    effects.open("upgraded")
    new = await cluster.worker(APP)
    held = await client.start("killed", key="killed")
    assert [await result(run) for run in (held, *fresh)] == [1145, 2, RECEIPT]
    assert {claim.worker for run in fresh for claim in (await run.info()).claims} == {new.id}
    await assert_done_once(cluster, effects)
