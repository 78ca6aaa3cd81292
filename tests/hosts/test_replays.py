"""Replaying a finished run as a new one, and what that does to transactions."""

import asyncio

import pytest

import perdure
from tests.hosts import app
from tests.support.waiting import PATIENCE


async def test_a_replay_from_the_failed_step_reuses_what_came_before(host):
    run = await host.failed(app.fragile())
    await host.open("carrier")
    replays = [await run.replay(from_failed=True), await run.replay(from_step="needs")]
    first, second = [await replay.result(PATIENCE) for replay in replays]
    assert first == second and host.done() == ["before"]
    assert len({run.id, *(replay.id for replay in replays)}) == 3
    assert (await host.look(run)).status == "failed"


async def test_a_replay_from_the_start_does_everything_again_with_new_keys(host):
    await host.open("carrier")
    run = await host.start(app.fragile(), tags=["eu"])
    first = await run.result(PATIENCE)
    replay = await run.replay()
    assert await replay.result(PATIENCE) != first
    assert (host.done(), (await host.look(replay)).tags) == (["before"] * 2, ["eu"])


async def test_a_replay_that_makes_no_sense_is_refused(host):
    run = await host.start(app.double(1))
    await run.result(PATIENCE)
    with pytest.raises(perdure.Refused, match="is completed, so it has no failed step"):
        await run.replay(from_failed=True)
    with pytest.raises(perdure.InvalidInput, match="not both"):
        await run.replay(from_failed=True, from_step="note")
    with pytest.raises(perdure.InvalidInput, match='The run has no step "notes"'):
        await run.replay(from_step="notes")


async def test_replays_of_replays_end_at_the_depth_limit(host):
    run = await host.failed(app.fragile())
    for _ in range(5):
        await host.reaches(run := await run.replay(from_failed=True), "failed")
    with pytest.raises(perdure.Refused, match="ends a chain of 5 replays, and the limit of its depth is 5"):
        await run.replay()


async def test_a_replay_goes_on_with_its_originals_state(host):
    run = await host.start(app.shop(1))
    await run.signal("add", "pear")
    await host.reaches(run, "failed")
    await host.open("till")
    replay = await run.replay(from_failed=True)
    assert (await replay.result(PATIENCE), await host.state(replay)) == (["pear"], app.Cart(["pear"]))


async def test_a_replay_sees_the_events_that_its_original_could(host):
    run = await host.start(app.paid_late())
    await host.emit("paid", {"n": 1})
    await run.signal("listen")
    await host.reaches(run, "failed")
    await host.open("carrier")
    assert await (await run.replay(from_failed=True)).result(PATIENCE) == {"n": 1}


async def test_one_replay_at_a_time_takes_over_a_spawned_child(host):
    run = await host.failed(app.spawner("collect"))
    child = await host.child_of(run)
    await host.open("carrier")
    replay = await run.replay(from_failed=True)
    with pytest.raises(perdure.Refused, match=f"The replay {replay.id} has taken over the unfinished children"):
        await run.replay(from_failed=True)
    for waiting in (child, replay):
        await host.reaches(waiting, "waiting")
    await child.approve()
    assert await replay.result(PATIENCE) == [True, None, None]


async def test_a_transaction_is_not_repeated_by_a_replay_from_a_later_step(host):
    run = await host.failed(app.sale(ships=True))
    await host.open("carrier")
    assert await (await run.replay(from_failed=True)).result(PATIENCE) == 100
    assert await host.ledger() == [100]


@pytest.mark.parametrize("as_child", [False, True])
async def test_a_transaction_is_made_again_with_its_new_input(host, as_child):
    run = await host.start(app.order() if as_child else app.sale())
    assert await run.result(PATIENCE) == 100
    await host.open("dearer")
    for _ in range(2):
        replay = await (await host.child_of(run) if as_child else run).replay(from_step="price")
        assert (await replay.result(PATIENCE), sorted(await host.ledger())) == (250, [100, 250])


async def test_a_transaction_with_its_old_input_gives_its_old_result(host):
    run = await host.start(app.order())
    await run.result(PATIENCE)
    for _ in range(2):
        run = await run.replay(from_step="sale")
        assert (await run.result(PATIENCE), await host.ledger()) == (100, [100])


async def test_a_childs_transaction_is_not_repeated_by_a_replay_of_its_parent(host):
    run = await host.failed(app.order(ships=True))
    await host.open("carrier")
    assert await (await run.replay(from_failed=True)).result(PATIENCE) == 100
    assert await host.ledger() == [100]


async def test_a_transaction_commits_once_though_one_failure_is_replayed_many_times(host):
    run = await host.failed(app.late_sale())
    await host.reaches(again := await run.replay(from_failed=True), "failed")
    await host.open("carrier")
    at_once = await asyncio.gather(*(old.replay(from_failed=True) for old in (run, run, again)))
    assert [await replay.result(PATIENCE) for replay in at_once] == [100] * 3
    assert await (await run.replay(from_failed=True)).result(PATIENCE) == 100
    assert await host.ledger() == [100]


@pytest.mark.parametrize(
    "path",
    [["await"], ["spawn"], ["await", "continue"], ["spawn", "await", "spawn", "continue"]],
    ids="-".join,
)
async def test_descendants_go_on_from_their_failed_steps(host, path):
    run = await host.failed(app.descend(path))
    await host.reaches(again := await run.replay(from_failed=True), "failed")
    await host.open("carrier")
    for old in (again, run):
        assert await (await old.replay(from_failed=True)).result(PATIENCE) == "shipped"
    assert host.done() == [f"level {n}" for n in range(len(path), -1, -1)]


async def test_a_child_that_its_siblings_failure_cancelled_goes_on_where_it_was(host):
    run = await host.start(app.siblings())
    await host.has_done("in flight")
    await run.signal("ship")
    await host.reaches(run, "failed")
    for gate in ("carrier", "in flight"):
        await host.open(gate)
    await (await run.replay(from_failed=True)).result(PATIENCE)
    assert host.done() == ["paid", "in flight", "in flight"]


async def test_a_child_starts_over_if_it_follows_the_step_that_is_replayed(host):
    run = await host.failed(app.descend(["await"]))
    await host.open("carrier")
    await (await run.replay(from_step="note")).result(PATIENCE)
    assert host.done() == ["level 1", "level 0"] * 2


@pytest.mark.parametrize("as_child", [False, True])
async def test_signals_that_came_early_reach_the_replay_in_order(host, as_child):
    run = await host.start(app.early_parent() if as_child else app.early())
    receiver = await host.child_of(run) if as_child else run
    for n in (1, 2):
        await receiver.signal("n/a", n)
    await host.open("first")
    await host.reaches(run, "failed")
    await host.reaches(again := await run.replay(from_failed=True), "failed")
    await host.open("carrier")
    for old in (run, again):
        assert await (await old.replay(from_failed=True)).result(PATIENCE) == [1, 2]


async def test_signals_that_were_taken_come_again_unless_the_replay_is_from_their_wait(host):
    run = await host.start(app.early())
    for n in (1, 2):
        await run.signal("n/a", n)
    for gate in ("carrier", "first"):
        await host.open(gate)
    await run.result(PATIENCE)
    assert await (await run.replay(from_step="needs")).result(PATIENCE) == [1, 2]

    replay = await run.replay(from_step="receive:n%2Fa#2")
    await replay.signal("n/a", 7)
    assert await replay.result(PATIENCE) == [1, 7]


@pytest.mark.parametrize("as_child", [False, True])
async def test_a_replay_names_the_steps_that_ran_because_of_the_failure(host, as_child):
    run = await host.failed(app.refunding_parent() if as_child else app.refunding())
    (warning,) = (await run.replay(from_failed=True)).warnings
    assert warning.startswith('"refund" ran because "needs" failed' + " in the child refunding" * as_child)
    assert (await run.replay()).warnings == []
    if not as_child:
        assert (await run.replay(from_step="note")).warnings == [warning]


async def test_a_replay_names_the_steps_that_ran_because_of_a_timeout_that_the_flow_handled(host):
    run = await host.start(app.refunding_in_time())
    await run.result(PATIENCE)
    for step in ("note", "receive:shipped"):
        (warning,) = (await run.replay(from_step=step)).warnings
        assert warning.startswith('"refund" ran because "receive:shipped" failed')


async def test_a_failure_that_led_to_nothing_draws_no_warning(host):
    assert (await (await host.failed(app.fragile())).replay(from_failed=True)).warnings == []
