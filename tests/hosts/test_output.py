"""Streams, progress and the limits that steps share."""

import asyncio
from pathlib import Path

import pytest

import perdure
from tests.hosts import output_app as app
from tests.hosts.conftest import serving
from tests.support.waiting import PATIENCE


@pytest.fixture(scope="module")
def shared_worker(postgres, tmp_path_factory):
    yield from serving(Path(app.__file__), postgres, tmp_path_factory)


async def whole(run, *name, **options):
    async with asyncio.timeout(PATIENCE):
        return [item async for item in run.stream(*name, **options)]


def told(items):
    return [(item.step, "reset" if item.reset else item.value) for item in items]


async def beside_log(run):
    return await run.info(steps=False) if isinstance(run, perdure.Run) else run


async def queued(host, call, limit="one"):
    """Starts a run, and waits until it is parked in the limit's queue."""
    run = await host.start(call)
    await host.reaches(run, "waiting", f'a permit of the limit "{limit}"')
    return run


async def test_a_stream_has_the_items_of_flow_code_and_steps_in_order_and_ends_with_the_run(host):
    run = await host.start(app.speaks())
    items = await whole(run)
    assert told(items) == [(None, "begin"), ("speak", "a"), ("speak", "b"), ("speak_in_a_thread", "c"), (None, "end")]
    assert await whole(run, after=items[2].cursor) == items[3:]
    assert await whole(run, after=items[-1].cursor) == await whole(run, "unused") == []
    assert told(await whole(run, "aside")) == [("speak", {"attempt": 1})]
    with pytest.raises(perdure.InvalidInput, match="is not the cursor"):
        await whole(run, after="yesterday")


async def test_an_item_arrives_while_its_step_runs_and_a_cancel_ends_the_stream(host):
    run = await host.start(app.speaks_and_holds())
    items = run.stream()
    assert (await anext(items)).value == "live"
    await run.cancel()
    assert [item async for item in items] == []


async def test_a_step_that_runs_again_resets_each_of_its_streams(host):
    run = await host.start(app.speaks(fail_once=True))
    assert [value for step, value in told(await whole(run)) if step == "speak"] == ["a", "b", "reset", "a", "b"]
    assert [value for _, value in told(await whole(run, "aside"))] == [{"attempt": 1}, "reset", {"attempt": 2}]


async def test_flow_code_streams_once_through_replays_and_a_stream_goes_on_through_continue_as(host):
    run = await host.start(app.narrates(3, parts=2))
    for _ in range(4):
        await host.reaches(run, "waiting", where=lambda seen: seen.steps[-1].status != "pending")
        await run.signal("go")
    values = [item.value for item in await whole(run)]
    assert sorted(values[:6]) == ["x0", "x1", "x2", "y0", "y1", "y2"]
    assert values[6:] == ["waiting", "finally"] * 2


async def test_a_replay_has_a_stream_of_its_own_without_the_items_of_reused_steps(host):
    run = await host.start(app.speaks())
    before = await whole(run)
    again = await run.replay(from_step="speak_in_a_thread")
    assert [item.value for item in await whole(again)] == ["begin", "c", "end"]
    assert await whole(run) == before


async def test_the_next_attempt_reads_the_last_progress_which_shows_until_the_step_completes(host):
    run = await host.start(app.counts(500, fail_at=300))

    async def shows_the_last():
        return [(saved.step, saved.value) for saved in (await beside_log(run)).progress] == [
            ("count_to", {"done": 500})
        ]

    await host.until(shows_the_last, lambda: "the step's last progress")
    await host.open("count")
    assert await run.result(PATIENCE) == 300
    assert (await beside_log(run)).progress == []


async def test_silence_is_a_time_out_and_the_last_progress_stays(host):
    run = await host.start(app.stalls())
    error = (await host.reaches(run, "failed")).error
    assert (error.code, error.message) == ("TIMEOUT", 'Step "go_quiet" stalled: it reported no progress for 0.3 s.')
    assert [saved.value for saved in (await beside_log(run)).progress] == ["begun"]


async def test_runs_get_permits_in_the_order_in_which_they_came_and_say_what_holds_them_back(host):
    runs = [await host.start(app.holds_one("a"))]
    await host.has_done("a")
    # The last has waited far past its timeout when its turn comes.
    runs += [await queued(host, app.holds_one(name, timeout=0.9)) for name in "bcd"]
    assert (
        await host.look(runs[3])
    ).reason == 'Waiting for a permit of the limit "one" (1 at once) for step "hold_one"'
    (held,) = (await beside_log(runs[3])).held_back
    assert (held.limit, held.step, held.ahead, held.concurrency, held.rate) == ("one", "hold_one", 2, 1, None)
    assert host.done() == ["a"]
    for name in "dcba":
        await host.open(name)
    for run in runs:
        await run.result(PATIENCE)
    assert host.done() == ["a", "b", "c", "d"]
    assert (await beside_log(runs[3])).held_back == []


async def test_a_run_with_many_calls_takes_turns_with_a_run_that_has_one(host):
    many = await host.start(app.holds_many(["a", "b", "c", "d"]))
    await host.has_done("a")
    await queued(host, app.holds_one("other"))
    for name in ("other", *"dcba"):
        await host.open(name)
    await many.result(PATIENCE)
    assert host.done() == ["a", "b", "other", "c", "d"]


async def test_the_queue_goes_on_past_a_cancelled_holder_and_past_waiters_that_have_left(host):
    holder = await host.start(app.holds_one("a"))
    await host.has_done("a")
    cancelled, giving_up = await queued(host, app.holds_one("cancelled")), await queued(host, app.gives_up())
    paused, last = await queued(host, app.holds_one("paused")), await queued(host, app.holds_one("last"))
    await cancelled.cancel()
    await giving_up.signal("stop")
    await host.reaches(giving_up, "waiting", '"go"')
    assert (await beside_log(giving_up)).held_back == []
    await paused.pause()
    await host.open("last")
    await host.open("paused")
    await holder.cancel()
    await last.result(PATIENCE)
    await paused.resume()
    await paused.result(PATIENCE)
    assert host.done() == ["a", "last", "paused"]


async def test_every_attempt_takes_a_permit(host):
    await queued(host, app.calls_hourly("a", failures=5), "hourly")
    assert host.done() == ["a", "a"]


async def test_a_replayed_step_takes_no_permit(host):
    run = await host.start(app.calls_hourly("a", waits=2))
    for steps in (2, 3):
        await host.reaches(run, "waiting", '"go"', lambda seen, steps=steps: len(seen.steps) == steps)
        await run.signal("go")
    await run.result(PATIENCE)
    await host.result(app.calls_hourly("b"))
    await queued(host, app.calls_hourly("c"), "hourly")
    assert host.done() == ["a", "b"]


async def test_a_retry_after_delays_all_who_share_the_limit(host):
    await host.failed(app.calls_roomy("refused", retry_after=3600))
    run = await queued(host, app.calls_roomy("next"), "roomy")
    (held,) = (await beside_log(run)).held_back
    assert 3500 < (held.paused_until - held.since).total_seconds() <= 3600
    assert host.done() == ["refused"]


async def test_a_parked_run_is_woken_when_the_pause_is_over(host):
    await host.failed(app.calls_roomy("refused", retry_after=1.5))
    await host.result(app.calls_roomy("next"))
