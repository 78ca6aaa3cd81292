"""Runs that triggers start hold exclusive keys like any others."""

import json

from tests.support.waiting import until


async def test_webhooks_and_ticks_share_their_keys_with_clients(cluster):
    worker = await cluster.serving("exclusive", "http")

    async def push(**body):
        return await cluster.post(worker, "preview", json.dumps(body).encode(), {"Content-Type": "application/json"})

    first = await cluster.start("preview", body={"branch": "main"})
    other, second = [cluster.client.run((await push(branch=name)).json["run_id"]) for name in ("docs", "main")]
    await cluster.reaches(first, "cancelled", reason=f"Replaced by run {second.id}")
    await cluster.reaches(second, "waiting")
    await cluster.reaches(other, "waiting")
    refused = await push(tag="v1")
    assert refused.status == 422 and "branch" in str(refused.json)

    (tick,) = await until(lambda: cluster.client.runs(flow="tidy"), "a tick")
    by_hand = await cluster.start("tidy")
    assert (await by_hand.info()).held_by == tick.id
    await cluster.client.run(tick.id).signal("done")
    await cluster.reaches(by_hand, "waiting")
