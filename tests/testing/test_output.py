"""Streams, progress and stalls in the simulator, and under its crashes."""

import asyncio
import random
import time
from dataclasses import dataclass
from datetime import date

import pytest

import perdure
from perdure import flow, step
from perdure.engine.steps import output
from perdure.testing import NotDurable, Simulator, Stuck


def after_resets(items):
    kept = []
    for item in items:
        kept = [old for old in kept if old.step != item.step] if item.reset else [*kept, item]
    return [item.value for item in kept]


def running(body):
    """A call of a flow whose only step is this."""

    @flow
    async def one_step():
        return await body()

    return one_step()


@step(pure=True)
async def pure(name):
    perdure.stream(name)


@step(retries=1)
async def shaky(name):
    perdure.stream(name)
    await Simulator.sleep(1)
    if perdure.context().attempt == 1:
        raise ConnectionError


@pytest.mark.parametrize("seed", range(6))
def test_after_any_crash_a_reader_who_heeds_resets_has_each_item_once(simulator, seed):
    chance = random.Random(seed)
    moves = {"item": None, "pure": pure, "shaky": shaky, "sleep": None}
    plans = [[chance.choice(list(moves)) for _ in range(4)] for _ in range(2)]

    async def follow(task, plan):
        for number, move in enumerate(plan):
            if move == "item":
                perdure.stream(f"{task}.{number}")
            else:
                await (moves[move](f"{task}.{number}") if moves[move] else perdure.sleep(1))
            perdure.stream(f"{task}.{number} done")

    @flow
    async def talkative():
        await asyncio.gather(*(follow(task, plan) for task, plan in enumerate(plans)))

    def scenario(simulator):
        return sorted(after_resets(simulator.start(talkative()).stream()))

    names = {f"{task}.{number}": move for task, plan in enumerate(plans) for number, move in enumerate(plan)}
    expected = [*(name for name, move in names.items() if move != "sleep"), *(f"{name} done" for name in names)]
    assert simulator.crash_test(scenario) == sorted(expected)


def test_a_flow_that_cleans_up_after_a_cancel_streams_that_once_too(simulator):
    @flow(cleanup="1m")
    async def tidy():
        try:
            perdure.stream("working")
            await perdure.sleep("1h")
        finally:
            perdure.stream("tidying")
            await shaky("swept")
            perdure.stream("tidied")

    def scenario(simulator):
        run = simulator.start(tidy())
        run.cancel()
        return after_resets(run.stream())

    assert simulator.crash_test(scenario) == ["working", "tidying", "swept", "tidied"]


def test_items_are_no_part_of_the_log_and_a_replay_does_not_send_them_again(simulator):
    @step
    async def chatter():
        for number in range(1000):
            perdure.stream(number)

    @flow
    async def chatty():
        await chatter()
        for number in range(1000):
            perdure.stream(number)
        await perdure.sleep(60)

    run, written = simulator.start(chatty()), []
    simulator._daemon.crash_plan = lambda _run, _entry, effects, _committed: written.extend(effects)
    run.result()
    assert len(run.streamed()) == 2000 and len(run._run.log) < 10 and written == []


def test_the_crash_test_finds_a_step_that_saves_its_place_before_its_work(simulator):
    copied = set()

    def copying(early):
        @step
        async def copy():
            for row in range(perdure.context().progress or 0, 3):
                perdure.progress(row + early)
                await Simulator.sleep(1)
                copied.add(row)

        return running(copy)

    simulator.crash_test(copying(early=False), effects=copied)
    copied.clear()
    with pytest.raises(NotDurable, match='after step "copy" saved its progress, it left out'):
        simulator.crash_test(copying(early=True), effects=copied)


def test_progress_comes_back_as_it_was_when_it_was_saved_also_after_a_long_back_off(simulator):
    @step(retries=2, backoff="1h")
    async def resumes():
        context = perdure.context()
        if context.attempt == 1:
            perdure.progress(place := {"day": date(2030, 1, 1), "seen": [(1, 2)]})
            place["seen"].append("later")
        if context.attempt < 3:
            raise ConnectionError
        return context.progress

    assert simulator.run(running(resumes)) == {"day": date(2030, 1, 1), "seen": [(1, 2)]}


def test_a_transaction_does_not_go_on_from_work_that_was_rolled_back(simulator):
    @perdure.transaction(retries=1)
    async def book(conn):
        if perdure.context().attempt == 1:
            perdure.progress(5)
            raise ConnectionError
        return perdure.context().progress

    assert simulator.run(running(book)) is None


@pytest.mark.parametrize("sign", [perdure.progress, perdure.stream])
def test_signs_of_life_put_off_a_stall_and_not_a_timeout(simulator, sign):
    @step(stall="2m")
    async def crawl():
        for minute in range(10):
            await Simulator.sleep("1m")
            sign(minute)
        await Simulator.sleep("1h")

    for options, seconds, message in (({}, 720, "stalled"), ({"timeout": "330s"}, 330, "timeout of 330 s")):
        began = simulator.now
        with pytest.raises(perdure.RunFailed, match=message):
            simulator.run(running(crawl.options(**options)))
        assert (simulator.now - began).total_seconds() == seconds


def test_a_step_that_really_works_for_longer_than_its_stall_is_alive_in_the_simulator_too(simulator):
    @step(stall=0.4)
    def work():
        end = time.monotonic() + 0.9
        while time.monotonic() < end:
            perdure.progress(end)
        return "done"

    assert simulator.run(running(work)) == "done"


def test_a_stalled_attempt_is_retried_from_its_progress(simulator):
    @step(stall="1m", retries=1)
    async def hangs():
        if not perdure.context().progress:
            perdure.progress("halfway")
            await Simulator.sleep("1d")
        return perdure.context().progress

    assert simulator.run(running(hangs)) == "halfway"


def test_what_an_ended_attempt_left_running_streams_and_saves_nothing(simulator):
    go, left = asyncio.Event(), []

    async def linger():
        await go.wait()
        perdure.stream("late")
        perdure.progress("late")

    @step
    async def leaves():
        left.append(asyncio.create_task(linger()))

    @step
    async def follows():
        go.set()
        await left[0]

    @flow
    async def untidy():
        await leaves()
        await follows()

    run = simulator.start(untidy())
    assert (run.status, run.streamed(), run.progress) == ("completed", [], [])


def test_secrets_are_censored_for_readers_and_the_next_attempt_gets_them_back(simulator, monkeypatch):
    monkeypatch.setenv("STREAM_KEY", "hunter2-hunter2")

    @step(retries=1, backoff="1m")
    async def tells():
        if place := perdure.context().progress:
            return place == "?key=hunter2-hunter2"
        key = perdure.secret("STREAM_KEY").reveal()
        perdure.stream({"said": f"my key is {key}"})
        perdure.progress(f"?key={key}")
        raise ConnectionError

    run = simulator.start(running(tells))
    assert run.streamed()[0].value == {"said": "my key is [secret:STREAM_KEY]"}
    assert run.progress[0].value == "?key=[secret:STREAM_KEY]"
    assert run.result() is True


@dataclass
class Place:
    row: int


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: perdure.stream("x" * 2**20), "past the limit of 1 MiB"),
        (lambda: [perdure.stream("") for _ in range(11_000)], "has streamed more than its limit"),
        (lambda: perdure.stream(object()), "object"),
        (lambda: perdure.stream(1, name=""), "A stream's name"),
        (lambda: perdure.progress("x" * 2**16), "past the limit of 64 KiB"),
        (lambda: perdure.progress(Place(1)), "would not come back in its class"),
    ],
)
def test_output_that_cannot_be_kept_fails_the_step(simulator, monkeypatch, misuse, message):
    monkeypatch.setattr(output, "MAX_STREAMED", 2**20)

    @step
    async def misuses():
        misuse()

    assert message in simulator.start(running(misuses)).error.message


def test_progress_is_refused_in_flow_code_and_both_do_nothing_outside_a_run(simulator):
    @flow
    async def misplaced():
        perdure.progress(1)

    assert "From flow code, use perdure.stream" in simulator.start(misplaced()).error.message
    assert perdure.stream(Place(1)) is perdure.progress(1) is None
    with pytest.raises(perdure.InvalidInput, match="stall must be more than 0"):
        step(stall=0)(running)


def test_a_reader_is_told_if_the_run_can_never_end(simulator):
    @flow
    async def unanswered():
        perdure.stream("asking")
        await perdure.receive("answer")

    items = simulator.start(unanswered()).stream()
    assert next(items).value == "asking"
    with pytest.raises(Stuck, match='"answer"'):
        next(items)
