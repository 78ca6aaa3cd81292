"""Chains made by continue_as. To whoever holds its first id, a chain is one run."""

from tests.hosts import app
from tests.support.waiting import PATIENCE


async def test_signals_and_the_result_follow_a_chain(host):
    run = await host.start(app.chain(2), key="k")
    await run.signal("n", 1)
    await host.reaches(run, "waiting")
    await (await host.start(app.chain(0), key="k")).signal("n", 2)
    assert await run.result(PATIENCE) == [1, 2]


async def test_state_and_tags_follow_a_chain(host):
    await host.open("till")
    run = await host.start(app.shop(1, then=2), tags=["eu"])
    await run.signal("add", "pear")
    await host.reaches(run, "waiting", where=lambda seen: seen.tags == ["eu", "size-1", "size-2"])
    await run.signal("add", "plum")
    assert await run.result(PATIENCE) == ["pear", "plum"]


async def test_a_chain_is_cancelled_by_its_first_id(host):
    run = await host.start(app.chain(1))
    await host.reaches(run, "waiting")
    await run.cancel()
    await host.reaches(run, "cancelled")


async def test_a_chain_is_approved_by_its_first_id(host):
    run = await host.start(app.chain(1, "ask"))
    await host.reaches(run, "waiting")
    await run.approve()
    assert await run.result(PATIENCE) == [True, None, None]


async def test_a_chain_is_paused_and_resumed_by_its_first_id(host):
    run = await host.start(app.chain(1, "held"))
    await host.has_done("first")
    await run.pause()
    await host.open("first")
    await host.reaches(run, "paused")
    await run.resume()
    await host.reaches(run, "completed")


async def test_a_chains_logs_are_read_by_its_first_id(host):
    run = await host.start(app.chain(1))
    for payload in (1, "two", 3):
        await run.signal("n", payload)
    await run.result(PATIENCE)
    assert [line.level for line in await host.logs(run)] == ["error"]


async def test_a_loop_handles_every_event_that_came_while_it_was_busy(host):
    run = await host.start(app.event_loop([]))
    for n in range(5):
        await host.emit("paid", {"n": n})
    await run.signal("listen")
    assert await run.result(PATIENCE) == [0, 1, 2, 3, 4]


async def test_a_chain_keeps_its_place_in_each_kind_of_event(host):
    run = await host.start(app.in_turn(["a", "b", "a", "b", "a"], []))
    for n, name in enumerate("bbaaa"):
        await host.emit(name, n)
    assert await run.result(PATIENCE) == [2, 0, 3, 1, 4]


async def test_a_chain_that_has_forgotten_a_kind_of_event_does_not_take_it_again(host):
    names = [f"e{n}" for n in range(101)]
    run = await host.start(app.in_turn([*names, "e0"], []))
    for n, name in enumerate([*names, "e0"]):
        await host.emit(name, n)
    assert await run.result(PATIENCE) == list(range(102))


async def test_a_chain_that_runs_away_trips_the_breaker(host):
    run = await host.start(app.looping(4))
    await host.reaches(run, "paused", "started it more than 2 times in a minute")
    assert await host.clear("looping") == 1
    assert await run.result(PATIENCE) == "done"


async def test_separate_chains_that_each_continue_once_do_not_trip_it(host):
    for _ in range(3):
        run = await host.start(app.looping(1))
        seen = await host.reaches(run, where=lambda seen: seen.status in ("completed", "paused"))
        assert seen.status == "completed"
