"""Every release opens the databases of those before it, and finishes their runs."""

import subprocess
from importlib.metadata import version
from pathlib import Path

import pytest

import perdure
from perdure.store.embedded import bin_folder
from tests.support.waiting import PATIENCE

HERE = Path(__file__).parent
RESULTS = {
    "completed": 1,
    "pending": 11,
    "paused": 21,
    "mid_step": 2,
    "sleeping": 3,
    "signalled": 103,
    "approved": True,
    "parent": True,
    "listening": 106,
    "stateful": ["tea", "milk"],
    "large": 200_100,
    "tabular": 5050,
    "chained": 100,
    "graph": [2, 4],
    "failing": 9,  # once it is replayed
}
SINCE_0_2 = {"undoing", "holder", "in_line", "answering", "backing_off"}


def test_this_release_has_a_stored_database():
    assert (HERE / f"{version('perdure')}.sql").exists(), "make it with: python -m tests.releases.make"


@pytest.mark.parametrize("dump", sorted(HERE.glob("*.sql")), ids=lambda path: path.stem)
async def test_a_stored_database_is_migrated_and_its_runs_finish_without_repeating_a_step(cluster, effects, dump):
    load = [bin_folder() / "psql", "-Xq", "--single-transaction", "--set=ON_ERROR_STOP=1", "--file", dump, cluster.url]
    subprocess.run(load, check=True)
    await cluster.migrate()
    client = cluster.client
    runs = {run.key: client.run(run.id) for run in await client.runs(limit=100) if run.key}
    assert set(runs) == {*RESULTS, "cancelled", *(() if dump.stem == "0.1.0" else SINCE_0_2)}
    for run in runs.values():
        assert not (await run.info()).log_error

    with pytest.raises(perdure.RunCancelled, match="Duplicate"):
        await runs.pop("cancelled").result(PATIENCE)
    with pytest.raises(perdure.RunFailed, match="declined"):
        await runs["failing"].result(PATIENCE)
    if await cluster.sql("SELECT max(created_at) > now() FROM perdure.runs"):
        del runs["sleeping"], runs["listening"]  # this machine's clock is behind that of the one that stored them

    newer = {key: runs.pop(key) for key in SINCE_0_2 & set(runs)}
    if newer:
        assert await client.unschedule("leap day")

    effects.open("go")
    await cluster.worker(HERE / "app.py")
    runs["failing"] = await runs["failing"].replay(from_failed=True)
    await runs["paused"].resume()
    await runs["stateful"].signal("add", "milk")
    for key in ("signalled", "large", "tabular", "chained"):
        await runs[key].signal("go", 100)
    for wait in await client.waits():
        await client.run(wait.run_id).approve()
    await client.emit("paid", {"n": 100})

    assert {key: await run.result(PATIENCE) for key, run in runs.items()} == {key: RESULTS[key] for key in runs}
    assert effects.names() == ["in flight"]
    if newer:
        await finish_those_since_0_2(client, newer)
        assert effects.names() == ["in flight", "undone 1"]


async def finish_those_since_0_2(client, runs):
    await runs["undoing"].cancel()
    with pytest.raises(perdure.RunCancelled):
        await runs["undoing"].result(PATIENCE)

    assert (await runs["in_line"].info()).held_by == runs["holder"].id
    assert await runs["answering"].ask("price", "tea", key="asked") == 5
    assert await runs["answering"].state() == {"items": ["tea"]}
    await client.unsuspend(flow="answering")
    for key in ("in_line", "holder", "answering"):
        await runs[key].signal("go", 7)
    assert [await runs[key].result(PATIENCE) for key in ("in_line", "holder", "answering")] == [7, 7, 7]

    assert [group.code for group in await client.failures(retrying=True)] == ["DOWN"]
    await runs["backing_off"].retry()
    assert await runs["backing_off"].result(PATIENCE) == 100
    assert [item.value async for item in runs["backing_off"].stream()] == ["begun", "half", None, "whole"]
