"""Clean-up after a cancel, sagas, deadlines, failure handlers and the options of a child, on both hosts."""

from pathlib import Path

import pytest

import perdure
from tests.hosts import lifecycle_app as app
from tests.hosts.conftest import serving
from tests.support.waiting import PATIENCE


@pytest.fixture(scope="module")
def shared_worker(postgres, tmp_path_factory):
    yield from serving(Path(app.__file__), postgres, tmp_path_factory)


def outputs(seen, name):
    return [step.output for step in seen.steps if step.name == name]


async def test_a_cancel_wakes_a_waiting_flow_and_its_finally_runs_once(host):
    run = await host.start(app.tidy())
    await host.reaches(run, "waiting")
    await run.cancel("No longer needed")
    with pytest.raises(perdure.RunCancelled, match=r"No longer needed$"):
        await run.result(PATIENCE)
    assert host.done() == ["tidy began", "tidy cleaned"]


async def test_a_flow_that_swallows_its_cancel_is_cancelled_and_what_it_spawns_meanwhile_goes_on(host):
    run = await host.start(app.busy())
    await host.has_done("work")
    await run.cancel("Stop")
    await host.reaches(run, "cancelled", "Stop")
    assert host.done() == ["work", "Stop"]
    child = await host.child_of(run)
    await child.signal("go", "alive")
    assert await child.result(PATIENCE) == "alive"


async def test_a_run_is_marked_while_it_cleans_up_and_only_force_cuts_that_short(host):
    run = await host.start(app.tidy(then="hold"))
    await host.reaches(run, "waiting")
    await run.pause()
    await run.cancel("First")
    await host.has_done("tidy cleaning")
    await run.cancel("Second")
    await host.reaches(run, "running", "Cleaning up: First")
    await run.cancel("Now", force=True)
    assert (await host.look(run)).status == "cancelled"
    assert host.done() == ["tidy began", "tidy cleaning"]


async def test_a_clean_up_ends_at_its_limit_and_one_that_fails_says_so(host):
    run, failing = await host.start(app.stubborn()), await host.start(app.tidy(then="raise"))
    await host.has_done("work")
    await host.reaches(failing, "waiting")
    await run.cancel()
    await failing.cancel()
    await host.reaches(run, "cancelled", "Cancelled by user. Its clean-up was cut short at its limit.")
    await host.reaches(failing, "cancelled", "Its clean-up failed: ValueError: The drawer is stuck.")


async def test_a_run_that_has_not_begun_has_nothing_to_clean_up(host):
    run = await host.start(app.tidy(), delay="1h")
    await run.cancel()
    assert (await host.look(run)).status == "cancelled"
    assert host.done() == []


async def test_children_clean_up_first_and_their_parent_ends_after_them(host):
    run = await host.start(app.family())
    await host.has_done("spawned began")
    await host.has_done("awaited began")
    await run.cancel()
    await host.has_done("spawned cleaning")
    await host.has_done("awaited cleaning")
    await host.reaches(run, "waiting", "its child tidy")
    assert "parent cleaned" not in host.done()
    await host.open("awaited cleaning")
    await host.reaches(run, "waiting", "Waiting for its children to clean up")
    await host.open("spawned cleaning")
    await host.reaches(run, "cancelled")
    assert host.done()[-3:] == ["awaited cleaned", "parent cleaned", "spawned cleaned"]


@pytest.mark.parametrize("force", [False, True])
async def test_a_child_cleans_up_though_its_parent_does_not_unless_by_force(host, force):
    run = await host.start(app.careless())
    child = await host.child_of(run)
    await host.reaches(child, "waiting")
    await run.cancel(force=force)
    assert (await host.look(run)).status == "cancelled"
    await host.reaches(child, "cancelled", "Cancelled by its parent")
    assert ("child cleaned" in host.done()) is not force


async def test_a_saga_undoes_last_first_and_reports_an_undo_that_fails(host):
    await host.open("refunds are down")
    run = await host.failed(app.purchase())
    assert host.done() == ["validate", "reserve", "charge", "refund", "release"]
    error = (await host.look(run)).error
    assert (error.code, error.step) == ("DOWN", "needs")
    assert error.message == 'shipping is down. The undo "refund" failed: No refunds today.'
    assert "did not complete" in (await run.replay(from_failed=True)).warnings[0]


async def test_a_cancel_undoes_a_saga_that_is_open_and_not_one_that_is_over(host):
    await host.open("shipping")
    over = await host.start(app.purchase(after=True))
    await host.reaches(over, "waiting")
    await over.cancel()
    assert (await host.look(over)).status == "cancelled"
    assert "refund" not in host.done()

    run = await host.start(app.purchase(wait=True))
    await host.reaches(run, "waiting")
    await run.cancel()
    await host.reaches(run, "cancelled")
    assert host.done()[-2:] == ["refund", "release"]

    again = await run.replay(from_failed=True)
    await again.signal("ship")
    assert await again.result(PATIENCE) not in outputs(await host.look(run), "charge")
    assert (again.warnings, host.done()[-3:]) == ([], ["release", "reserve", "charge"])


async def test_a_cancel_in_the_middle_of_undoing_interrupts_no_undo(host):
    run = await host.start(app.slow_undo())
    await host.has_done("undoing")
    await run.cancel()
    await host.reaches(run, where=lambda seen: any(step.key == ":cancel" for step in seen.steps))
    await host.open("undoing")
    await host.reaches(run, "cancelled")
    assert host.done() == ["first", "undoing", "last"]


async def test_each_replay_does_an_undone_block_afresh_under_new_keys(host):
    first = await host.failed(app.purchase())
    second = await first.replay(from_failed=True)
    await host.reaches(second, "failed")
    await host.open("shipping")
    third = await second.replay(from_failed=True)
    await third.result(PATIENCE)
    undone = ["reserve", "charge", "refund", "release"]
    assert host.done() == ["validate", *undone, *undone, "reserve", "charge"]
    seen = [await host.look(run) for run in (first, second, third)]
    assert len({key for one in seen for name in ("charge", "refund") for key in outputs(one, name)}) == 5
    assert second.warnings == third.warnings == []


async def test_a_replay_does_the_undone_block_of_a_child_afresh_too(host):
    run = await host.failed(app.wholesale())
    await host.open("shipping")
    receipt = await (await run.replay(from_failed=True)).result(PATIENCE)
    assert receipt not in outputs(await host.look(await host.child_of(run)), "charge")
    assert host.done() == ["validate", "reserve", "charge", "refund", "release", "reserve", "charge"]


async def test_a_child_that_starts_over_gets_new_keys_if_a_saga_under_it_was_undone(host):
    run = await host.failed(app.tender())
    await host.open("shipping")
    receipt = await (await run.replay(from_step="note")).result(PATIENCE)
    grandchild = await host.child_of(await host.child_of(run))
    assert receipt not in outputs(await host.look(grandchild), "charge")


async def test_a_replay_from_an_undo_tries_that_again_and_charges_nothing(host):
    await host.open("refunds are down")
    run = await host.start(app.purchase(wait=True))
    await host.reaches(run, "waiting")
    await run.cancel("Changed my mind")
    await host.reaches(run, "cancelled", 'Changed my mind. The undo "refund" failed')
    await host.reaches(await run.replay(from_step="refund"), "cancelled", "Changed my mind")
    assert (host.done().count("charge"), host.done().count("refund")) == (1, 2)


async def test_a_deadline_counts_waiting_and_is_kept_through_continue_as(host):
    runs = [await host.start(app.hurried()), await host.start(app.survivor(), delay="1h", deadline=0.2)]
    for run in runs:
        with pytest.raises(perdure.RunFailed, match="DEADLINE: The run passed its deadline"):
            await run.result(PATIENCE)
    assert await host.result(app.impatient_parent()) == "DEADLINE"


async def test_a_deadline_undoes_a_saga_and_then_fails_the_run(host):
    run = await host.start(app.purchase(wait=True), deadline=0.9)
    assert (await host.reaches(run, "failed")).error.code == "DEADLINE"
    # On a slow machine the deadline may have come before the charge.
    assert ("refund" in host.done()) == bool([*filter(None, outputs(await host.look(run), "charge"))])


async def test_on_failure_starts_one_run_whatever_the_cause_and_none_for_another_end(host):
    await host.result(app.watched("succeed"))
    await (await host.start(app.watched("wait"))).cancel()
    runs = {
        "DOWN": await host.start(app.watched()),
        "DEADLINE": await host.start(app.watched("wait"), deadline=0.1),
        "TIMEOUT": await host.start(app.too_slow()),
    }
    for code, run in runs.items():
        await host.has_done(f"alert {code} {run.id}")
    assert sum(name.startswith("alert") for name in host.done()) == 3


async def test_the_failure_of_a_handler_starts_nothing(host):
    await host.failed(app.badly_watched())
    await host.has_done(f"fields {sorted(perdure.ErrorInfo.__struct_fields__)}")
    marker = await host.start(app.watched())
    await host.has_done(f"alert DOWN {marker.id}")
    assert sum(name.startswith("alert") for name in host.done()) == 1


async def test_a_child_has_its_parents_tags_and_its_own(host):
    run = await host.start(app.with_options().options(tags=["eu"]), tags=["gold"])
    assert (await host.look(await host.child_of(run))).tags == ["eu", "gold", "added", "child"]


async def test_children_with_one_key_are_one_run(host):
    first = await host.start(app.with_options("k"))
    child = await host.child_of(first)
    second = await host.start(app.with_options("k"))
    await host.reaches(await host.child_of(second), "pending", f"Waiting for the outcome of run {child.id}")
    assert (await host.start(app.survivor(), key="k")).id == child.id
    await (await host.child_of(second)).signal("go", "once")
    assert [await run.result(PATIENCE) for run in (first, second)] == ["once", "once"]
    assert await host.result(app.with_options("k")) == "once"


async def test_a_child_cannot_have_the_key_of_its_ancestor_or_of_another_flow(host):
    with pytest.raises(perdure.RunFailed, match="of flow with_options, so it cannot start survivor"):
        await host.result(app.with_options("k"), key="k")
