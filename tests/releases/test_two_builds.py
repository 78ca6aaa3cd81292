"""A worker of the last release, with older app code, beside a worker of this one."""

from tests.support.waiting import PATIENCE, until
from tests.system.test_deploys import NEW, OLD, Builds


async def test_a_worker_of_the_release_leaves_changed_flows_to_the_new_build_until_a_rollback(
    release, cluster, tmp_path
):
    builds = Builds(cluster, tmp_path)
    old = await builds.start("old", "--lease", "2", env=release.env)
    new = await builds.start("new")
    assert await builds.greet() == NEW
    await old.stop()
    old = await builds.start("old", "--lease", "2", env=release.env)
    assert await builds.greet() == NEW

    served = {worker.id: worker.flows for worker in await cluster.client.workers()}[old.id]
    assert served == ["listen@1", "polled@1"]
    assert await cluster.result("ship", order={"id": 1}, express=True) == "new"

    async def is_old():
        return await builds.greet() == OLD

    await new.stop()
    await until(is_old, "the release's build to decide")
    assert await (await cluster.start("greet", title="Dr")).result(PATIENCE) == "old"
