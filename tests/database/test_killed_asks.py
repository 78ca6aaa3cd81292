"""A worker is killed just before and just after each commit that answers, changes state or sends a message."""

import asyncio

from perdure.executor.app import App
from perdure.testing.verify import verify_runs
from tests.support.waiting import PATIENCE
from tests.system.apps import asks

ANSWER, CHANGE, SIGNAL = b'"outcome":"answered"', b'"do":"state"', b'"do":"signal"'


async def test_a_worker_killed_around_any_commit_neither_loses_nor_repeats_a_message(cluster, relay):
    async def worker():
        return await cluster.worker("asks", "--lease", "1.5s", "--slots", "2", url=relay.url)

    victim, told = await worker(), await cluster.start("tally")
    clerk, added, booked = await cluster.start("clerk", tells=told.id), [], []
    for name, marker in (("add", ANSWER), ("book", CHANGE), ("book", SIGNAL)):
        # First the commit never reaches Postgres. Then it does, and the worker never hears so.
        for trap in (relay.hold_request, relay.lose_answer):
            await cluster.reaches(clerk, "waiting", reason="request")
            await cluster.reaches(told, "waiting")
            added.append(item := f"{name} {len(added)}")
            booked += [item] * (name == "book")
            sprung = trap(marker)
            asking = asyncio.create_task(clerk.ask(name, item, key=item, timeout=PATIENCE))
            assert await asyncio.to_thread(sprung.wait, PATIENCE)
            victim.kill()
            relay.mend()
            if trap == relay.hold_request:
                assert not asking.done(), "an answer was given before it was committed"
            victim = await worker()
            assert await asking == len(added) == await clerk.ask(name, item, key=item, timeout=PATIENCE)

    await cluster.reaches(clerk, "waiting", reason="request")
    assert await told.ask("add", "last", timeout=PATIENCE) == len(booked) + 1
    await victim.stop()
    assert await clerk.state() == {"added": added}
    assert await told.state() == {"added": [*booked, "last"]}
    assert await cluster.sql("SELECT count(*) FROM perdure.events") == len(booked)
    assert await cluster.sql("SELECT count(*) FROM perdure.inbox WHERE payload IS NOT NULL") == 0

    app = App({("clerk", 1): asks.clerk}, {}, {}, frozenset())
    assert [verdict.outcome async for verdict in verify_runs(cluster.url, None, app, [clerk.id])] == ["ok"]
