"""A web app that is upgraded last: one process, and one client, of the release.

Each line of its input names a function to call, and it prints "done" after each.
"""

import asyncio
import sys

import perdure
from tests.releases import shop
from tests.support.waiting import PATIENCE, until

API_KEY = "key-of-the-shop"
GRAPH = """
name: graph
steps:
  - {name: before, use: echo, with: {value: "{{ trigger.n }}"}}
  - {name: ask, use: approval, with: {title: "Go on?"}}
  - {name: after, use: echo, with: {value: "{{ steps.before + 1 }}"}}
output: "{{ steps.after }}"
"""
PARKED = ["signalled", "basket", "caught", "concurrent", "large", "tabular", "secretive", "parent", "listening"]


async def leave_runs(client):
    """With a worker of the release. Each run's key is its name in test_upgrade.py."""
    await client.set_secret("API_KEY", API_KEY)
    await client.publish(GRAPH, steps=["echo"])
    runs = {flow: await client.start(flow, key=flow) for flow in (*PARKED, "retrying", "failing", "killed")}
    runs["completed"] = await client.start(shop.billed(shop.ORDER), key="completed")
    runs["checkout"] = await client.start(shop.checkout(shop.ORDER), key="checkout")
    await client.start("graph", {"n": 1}, key="graph")
    await client.start(shop.chained(2), key="chained")
    await runs["checkout"].signal("line", shop.POT)
    await runs["basket"].signal("add", shop.TEA)
    cancelled = await client.start("signalled", key="cancelled")

    async def is_waiting():
        return (await cancelled.info()).status == "waiting"

    await until(is_waiting)
    await cancelled.cancel("Duplicate")


async def queue_more(client):
    """With no worker."""
    await client.start(shop.billed(shop.ORDER), key="queued")
    await client.start(shop.plain(1), key="delayed", delay=1)
    await (await client.start(shop.plain(20), key="paused")).pause()
    await (await client.start("basket", key="basket")).signal("add", shop.POT)


async def start_one_to_hold(client):
    await client.start("killed", key="killed")


async def use_the_new_schema(client):
    """With a worker of ours. The first client's statements were prepared before the migration."""
    async with perdure.Client() as restarted:
        for each in (client, restarted):
            run = await each.start(shop.checkout(shop.ORDER), tags=["late"])
            await run.signal("line", shop.POT)
            await run.signal("go", 1)
            receipt = await run.result(PATIENCE)
            assert receipt == shop.Receipt(order=shop.ORDER, total="24.50"), receipt
            assert (await run.info()).status == "completed"

            many = await each.start_many([perdure.Start(shop.plain(n)) for n in (1, 2)])
            assert [await run.result(PATIENCE) for run in many] == [2, 3]
        assert len(await client.runs(tag="late", status="completed")) == 2

        doomed = await restarted.start("signalled")
        await doomed.cancel("Not wanted")
        try:
            await doomed.result(PATIENCE)
        except perdure.RunCancelled as error:
            assert error.reason == "Not wanted"
        else:
            raise AssertionError("a cancelled run gave a result")

    old = await client.start("signalled", key="signalled")
    await old.signal("go", 100)
    assert await old.result(PATIENCE) == 101
    await client.emit("paid", {"n": 100})


async def main():
    print(perdure.__path__[0], flush=True)
    client = perdure.Client()
    while name := (await asyncio.to_thread(sys.stdin.readline)).strip():
        await globals()[name](client)
        print("done", flush=True)


if __name__ == "__main__":
    asyncio.run(main())
