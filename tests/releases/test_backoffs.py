"""Steps that the release left backing off are seen as such, and can be retried and resolved."""

from tests.incidents.conftest import APP
from tests.support.waiting import PATIENCE, until


async def test_a_back_off_from_before_the_upgrade_is_listed_retried_and_resolved(release, cluster, effects):
    old = await cluster.worker(APP, "--slots", "2", env=release.env)
    for order in "ABC":
        await cluster.sql("SELECT perdure.start('checkout', jsonb_build_object('order', $1::text), $1)", order)
    await until(lambda: cluster.sql("SELECT count(*) = 3 FROM perdure.runs WHERE status = 'waiting'"))
    await old.stop()
    await cluster.migrate()
    client = cluster.client
    retried, resolved, left = [await client.find(key=order) for order in "ABC"]

    assert len(await client.runs(retrying=True, step="charge")) == 3
    effects.open("bank")
    await retried.retry()
    await resolved.resolve("charge", value={"number": "by phone"})
    await cluster.worker(APP, "--slots", "2")
    assert [await run.result(PATIENCE) for run in (retried, resolved)] == ["R-A", "by phone"]
    assert [run.id for run in await cluster.until_runs(retrying=True, error="BANK_DOWN")] == [left.id]
    assert [effects.names(run).count("charge") for run in (retried, resolved, left)] == [2, 1, 1]
