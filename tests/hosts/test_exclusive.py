"""One run for each key, `send` and `debounce`, on both hosts."""

from pathlib import Path

import pytest

import perdure
from tests.hosts import lifecycle_app as app
from tests.hosts.conftest import serving
from tests.support.waiting import PATIENCE


@pytest.fixture(scope="module")
def shared_worker(postgres, tmp_path_factory):
    yield from serving(Path(app.__file__), postgres, tmp_path_factory)


@pytest.fixture
def send(host):
    return (getattr(host, "client", None) or host._simulator).send


async def waits_behind(host, run, holder):
    await host.reaches(run, "pending", f"which run {holder.id} holds")


async def test_runs_of_one_value_take_turns_in_order_of_making_however_the_holder_ends(host):
    runs = [await host.start(app.turn("a", name), priority=priority) for priority, name in enumerate("1234")]
    await host.reaches(await host.start(app.turn("b", "other")), "waiting")
    await host.reaches(runs[0], "waiting")
    await waits_behind(host, runs[3], runs[0])
    await runs[3].signal("go")
    await runs[0].signal("go", "fail")
    await host.reaches(runs[1], "waiting")
    await runs[2].cancel()
    await waits_behind(host, runs[3], runs[1])
    await runs[1].cancel()
    await runs[3].result(PATIENCE)
    assert [name for name in host.done() if name != "other in"] == ["1 in", "2 in", "4 in", "4 out"]


async def test_a_key_is_held_through_a_pause_and_through_continue_as(host):
    first, second = await host.start(app.turn("a", "1", parts=2)), await host.start(app.turn("a", "2"))
    await host.reaches(first, "waiting")
    for run in (first, second):
        await run.pause()
        await run.signal("go")
    await second.resume()
    await waits_behind(host, second, first)
    await first.resume()
    await host.reaches(first, "waiting", where=lambda _: host.done() == ["1 in", "1 in"])
    await waits_behind(host, second, first)
    await first.signal("go")
    await second.result(PATIENCE)
    assert host.done() == ["1 in", "1 in", "1 out", "2 in", "2 out"]


async def test_a_run_that_gets_its_key_still_keeps_its_delay_and_its_pause(host):
    first = await host.start(app.turn("a", "1"))
    due, paused, late = [await host.start(app.turn("a", "x"), delay=delay) for delay in (0.01, None, "1h")]
    await paused.pause()
    await host.reaches(first, "waiting")
    await due.cancel()
    await first.cancel()
    await waits_behind(host, late, paused)
    await host.reaches(paused, "paused")
    await paused.cancel()
    await host.reaches(late, "pending", "Starts at")
    assert host.done() == ["1 in"]


async def test_a_continuation_with_another_value_lets_go_and_waits_its_turn(host):
    moving, behind, other = [await host.start(call) for call in (app.mover("a", "b"), app.mover("a"), app.mover("b"))]
    await moving.signal("go")
    await host.reaches(behind, "waiting")
    await waits_behind(host, moving, other)
    await other.signal("go")
    await host.reaches(moving, "waiting")


async def test_children_and_replays_wait_their_turn(host):
    failed = await host.start(app.turn("a", "old"))
    await failed.signal("go", "fail")
    await host.reaches(failed, "failed")
    holder = await host.start(app.turn("a", "holder"))
    parent = await host.start(app.takes_turn("child"))
    child = await host.child_of(parent)
    await host.open("luck")
    replay = await failed.replay(from_failed=True)
    for run in (child, replay):
        await waits_behind(host, run, holder)
    for run in (child, holder):
        await run.signal("go")
    assert [await run.result(PATIENCE) for run in (parent, replay)] == ["child", "old"]
    assert host.done()[1:] == ["holder in", "holder out", "child in", "child out", "old out"]


async def test_a_run_that_waits_for_its_key_can_pass_its_deadline(host):
    holder, hasty, third = [await host.start(app.turn("a"), deadline=limit) for limit in (None, 0.1, None)]
    assert (await host.reaches(hasty, "failed")).error.code == "DEADLINE"
    await waits_behind(host, third, holder)


async def test_skip_gives_the_holder_to_a_client_and_its_outcome_to_a_parent(host):
    holder = await host.start(app.single("first"))
    assert (await host.start(app.single("second"))).id == holder.id
    parent = await host.start(app.wants_single())
    await host.reaches(await host.child_of(parent), "pending", f"outcome of run {holder.id}")
    await holder.signal("go")
    assert await parent.result(PATIENCE) == "first"
    assert (await host.start(app.single("third"))).id != holder.id
    await host.has_done("third")
    assert host.done() == ["first", "third"]


async def test_replace_cancels_the_earlier_runs_and_begins_once_the_holder_has_cleaned_up(host):
    first = await host.start(app.render("home", "1"))
    await host.reaches(first, "waiting")
    second, third = await host.start(app.render("home", "2")), await host.start(app.render("home", "3"))
    await host.reaches(second, "cancelled", f"Replaced by run {third.id}")
    await host.has_done("1 cleaning")
    await waits_behind(host, third, first)
    await host.open("1 cleaning")
    await third.signal("go")
    assert await third.result(PATIENCE) == "3"
    await host.reaches(first, "cancelled", "Replaced by run")
    assert host.done() == ["1 in", "1 cleaning", "3 in"]


async def test_a_descendant_that_asks_for_its_ancestors_value_fails_at_once(host):
    assert await host.result(app.nested("a", inner="a")) == "DEADLOCK"
    assert await host.result(app.nested("a", inner="b")) == "b"


async def test_send_signals_the_holder_or_starts_a_run_and_drops_a_repeat_even_after_its_end(host, send):
    await host.open("closing")
    run = await send(app.cart("ada", 2), "add", "tea", key="1")
    assert (await send(app.cart("ada"), "add", "tea", key="1")).id == run.id
    assert (await send(app.cart("ada"), "add", "jam")).id == run.id
    await run.result(PATIENCE)
    assert (await send(app.cart("ada"), "add", "tea", key="1")).id == run.id
    other = await send(app.cart("bob"), "add", "rye", key="1")
    await other.result(PATIENCE)
    assert host.done() == ["tea", "jam", "closing", "rye", "closing"]


async def test_what_a_run_completes_without_reading_goes_on_to_new_runs_in_order(host, send):
    run = await send(app.cart("ada"), "add", "tea")
    await host.has_done("closing")
    for item in ("jam", "rye", "oat"):
        assert (await send(app.cart("ada"), "add", item)).id == run.id
    await host.open("closing")
    await host.has_done("oat")
    assert [name for name in host.done() if name != "closing"] == ["tea", "jam", "rye", "oat"]


async def test_a_message_that_no_run_reads_does_not_start_runs_for_ever(host, send):
    await (await send(app.deaf("ada"), "add", "tea")).result(PATIENCE)
    await host.result(app.deaf("ada"))
    await host.result(app.deaf("ada"))
    assert host.done() == ["deaf"] * 4


async def test_debounce_replaces_the_input_of_a_run_only_until_it_begins(host):
    first = await host.start(app.index("home", "draft"), debounce=0.05)
    await host.has_done("indexing")
    second = await host.start(app.index("home", "second"), debounce=0.01)
    assert (await host.start(app.index("home", "final"), debounce=0.01)).id == second.id != first.id
    await host.open("indexing")
    assert [await run.result(PATIENCE) for run in (first, second)] == ["draft", "final"]


async def test_a_debounced_start_that_is_repeated_brings_back_no_older_input_and_makes_no_run(host):
    async def edit(text):
        return await host.start(app.index("home", text), key=text, debounce=0.01)

    await edit("draft")
    await host.has_done("indexing")
    runs = [await edit(text) for text in ("one", "two", "three", "two", "one")]
    await host.open("indexing")
    assert await runs[0].result(PATIENCE) == "three"
    assert {run.id for run in runs} == {(await edit("three")).id}


async def test_wrong_uses_are_refused_with_their_cure(host, send):
    with pytest.raises(perdure.InvalidInput, match=r"survivor has none. Give it @flow\(exclusive"):
        await send(app.survivor(), "go")
    with pytest.raises(perdure.InvalidInput, match=r"Give survivor a key"):
        await host.start(app.survivor(), debounce=1)
    with pytest.raises(perdure.InvalidInput, match="delay or debounce, not both"):
        await host.start(app.index("home", ""), debounce=1, delay=1)
    with pytest.raises(perdure.InvalidInput, match=r"use send\(..., key=\)"):
        await send(app.cart("ada").options(key="k"), "add")
