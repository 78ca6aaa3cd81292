"""Answers, changes and the messages that flows send, with a crash at every moment, and their wrong uses."""

import asyncio
import random
from dataclasses import dataclass, field

import pytest

import perdure
from perdure import flow, step
from perdure.model import redone_changes
from perdure.testing import Stuck
from perdure.testing.host import MemoryHost


@dataclass
class Notes:
    lines: list = field(default_factory=list)


def write(notes: Notes, line) -> int:
    notes.lines.append(line)
    return len(notes.lines)


@step
async def shout(text: str) -> str:
    return text.upper()


@flow(state=Notes)
async def diary() -> list:
    await perdure.wait_for_event("closing")
    return (await perdure.state()).lines


diary.on("write")(write)


@flow(state=Notes)
async def secretary(tells: str) -> list:
    async def serve(request):
        loud = await shout(request.payload)
        await perdure.signal(tells, "write", loud)
        await request.reply(await perdure.change(lambda notes: write(notes, loud)))

    for _ in range(2):
        await serve(await perdure.request("say", type=str))
    await perdure.emit("closing")
    return (await perdure.state()).lines


secretary.on("write")(write)


def test_no_crash_loses_or_repeats_an_answer_a_change_or_a_message(simulator):
    def scenario(simulator):
        told = simulator.start(diary(), key="diary")
        run = simulator.start(secretary("diary"))
        answers = [run.ask("say", "a"), run.ask("write", "b", key="1"), run.ask("write", "b", key="1")]
        return [*answers, run.ask("say", "c")], run.result(), told.result()

    assert simulator.crash_test(scenario) == ([1, 2, 2, 3], ["A", "b", "C"], ["A", "C"])


async def test_each_of_a_batch_of_asks_gets_the_answer_of_its_turn_although_one_spoils_the_state(simulator):
    @flow(state=Notes)
    async def batch() -> None:
        await perdure.receive("never")

    @batch.on("write")
    def show(notes: Notes, line: str) -> list:
        notes.lines.append(line)
        answer = list(notes.lines) if line == "spoil" else notes.lines
        notes.lines = object() if line == "spoil" else notes.lines
        return answer

    run = await simulator.start(batch(), delay="1h")
    for line in ("a", "spoil", "b"):
        with pytest.raises(TimeoutError):
            await run.ask("write", line, key=line, timeout=0)
    assert await run.ask("write", key="a") == ["a"]
    assert await run.ask("write", key="b") == ["a", "b"]
    with pytest.raises(perdure.InvalidInput):
        await run.ask("write", key="spoil")


def test_large_answers_commit_a_few_at_a_time_and_asks_that_only_read_write_no_state(simulator, monkeypatch):
    @flow(state=Notes)
    async def library() -> None:
        await perdure.receive("never")

    library.on("read")(lambda notes: "x" * 600_000)
    writes, write = [], MemoryHost.write

    def noting(host, entry, effects=(), **options):
        writes.append([type(effect).__name__ for effect in effects])
        return write(host, entry, effects, **options)

    monkeypatch.setattr(MemoryHost, "write", noting)
    run = simulator.start(library(), delay="1h")
    for key in "abcd":
        with pytest.raises(TimeoutError):
            run.ask("read", key=key, timeout=0)
    assert len(run.ask("read", key="d")) == 600_000
    assert [names for names in writes if "Answer" in names] == [["Consume", "Answer", "Answer"]] * 2


def test_a_change_comes_after_earlier_signals_and_ends_another_tasks_wait(simulator):
    @flow(state=Notes)
    async def both() -> list:
        async def change():
            await perdure.sleep("1m")
            await perdure.change(lambda notes: notes.lines.append("own"))

        seen, _ = await asyncio.gather(perdure.wait_until(lambda notes: "own" in notes.lines), change())
        return seen.lines

    both.on("write")(write)

    def scenario(simulator):
        run = simulator.start(both())
        run.signal("write", "early")
        return run.result()

    assert simulator.crash_test(scenario) == ["early", "own"]


def test_the_state_shares_no_object_with_the_flow_and_a_change_may_replace_it(simulator):
    @flow(state=Notes)
    async def sharing() -> list:
        mine = ["a"]
        replaced = await perdure.change(lambda _: Notes(mine))
        mine.append("only mine")
        replaced.lines.append("only the copy's")
        await perdure.change(lambda notes: write(notes, "b"))
        return (await perdure.state()).lines

    assert simulator.crash_test(sharing()) == ["a", "b"]


def test_a_change_that_raises_leaves_the_state_and_raises_in_every_replay(simulator):
    @flow(state=Notes)
    async def careful() -> list:
        with pytest.raises(ZeroDivisionError):
            await perdure.change(lambda notes: write(notes, "half done") / 0)
        with pytest.raises(perdure.InvalidInput, match="cannot be stored"):
            await perdure.change(lambda notes: write(notes, object()))
        await perdure.sleep("1m")
        return (await perdure.state()).lines

    assert simulator.crash_test(careful()) == []


def test_a_flow_that_cleans_up_after_a_cancel_can_still_change_signal_and_reply(simulator):
    @flow(state=Notes, cleanup="1m")
    async def polite() -> None:
        request = await perdure.request("say")
        try:
            await perdure.sleep("1d")
        except asyncio.CancelledError:
            await perdure.signal("diary", "write", "cancelled")
            await request.reply(await perdure.change(lambda notes: write(notes, "sorry")))
            raise

    def scenario(simulator):
        told, run = simulator.start(diary(), key="diary"), simulator.start(polite())
        with pytest.raises(TimeoutError):
            run.ask("say", key="1", timeout="1m")
        run.cancel()
        return run.ask("say", key="1"), run.status, told.state.lines

    assert simulator.crash_test(scenario) == (1, "cancelled", ["cancelled"])


def test_a_replay_of_a_saga_that_was_undone_signals_afresh_and_changes_once(simulator):
    down = [True]

    @step
    async def ship() -> None:
        if down:
            raise perdure.StepError("The carrier is down.", retryable=False)

    @flow(state=Notes)
    async def order() -> list:
        async with perdure.saga() as saga:
            saga.undo(shout, await shout("charged"))
            await perdure.signal("diary", "write", "charged")
            await perdure.change(lambda notes: write(notes, "charged"))
            await ship()
        return (await perdure.state()).lines

    told, run = simulator.start(diary(), key="diary"), simulator.start(order())
    down.clear()
    assert run.replay(from_failed=True).result() == ["charged"]
    assert told.state.lines == ["charged", "charged"]


async def reply_twice():
    request = await perdure.request("say")
    await request.reply(1)
    await request.reply(2)


async def reply_at_length():
    await (await perdure.request("say")).reply("x" * 2**20)


@step
async def signal_from_a_step() -> None:
    await perdure.signal("other", "name")


@pytest.mark.parametrize(
    ("wrong", "cure"),
    [
        (lambda: perdure.change(lambda notes: shout("a")), "Await the step first"),
        (lambda: perdure.change(reply_twice), "plain function"),
        (lambda: perdure.change(Notes()), "plain function"),
        (lambda: perdure.request("write"), "goes to a handler"),
        (lambda: perdure.signal(5, "name"), "id or key of the run"),
        (lambda: perdure.signal("other", ""), "name must be"),
        (lambda: perdure.emit("name", "x" * 2**20), "limit of 1 MiB"),
        (signal_from_a_step, "Move it to the flow"),
        (reply_twice, "Reply to each request once"),
        (reply_at_length, "The answer is 1.1 MiB"),
    ],
)
def test_wrong_use_fails_the_run_and_names_the_cure(simulator, wrong, cure):
    @flow(state=Notes)
    async def mistaken() -> None:
        await perdure.receive("begin")
        await wrong()

    mistaken.on("write")(write)
    run = simulator.start(mistaken())
    run.signal("say")
    run.signal("begin")
    with pytest.raises(perdure.RunFailed, match=cure):
        run.result()


def test_a_change_needs_a_state(simulator):
    @flow
    async def stateless() -> None:
        await perdure.change(lambda state: None)

    with pytest.raises(perdure.RunFailed, match=r"@flow\(state=SomeClass\)"):
        simulator.run(stateless())


def test_an_ask_that_nothing_could_answer_says_what_the_run_waits_for(simulator):
    with pytest.raises(Stuck, match=r'cannot answer "rite"\. Waiting for the event "closing"'):
        simulator.start(diary()).ask("rite")


@pytest.mark.parametrize("seed", range(10))
def test_a_replay_from_any_step_ends_with_the_state_of_a_run_that_was_never_replayed(simulator, seed):
    chance = random.Random(seed)
    edits = [(chance.choice(["append", "append", "clear", "reverse"]), chance.randbytes(40).hex()) for _ in range(6)]

    def edit(notes, how, text):
        getattr(notes.lines, how)(*[text] * (how == "append"))

    @flow(state=Notes)
    async def editor() -> list:
        for how, text in edits:
            loud = await shout(text)
            await perdure.change(lambda notes, how=how, loud=loud: edit(notes, how, loud))
        return (await perdure.state()).lines

    run = simulator.start(editor())
    expected = run.result()
    for _ in range(3):  # each is a replay of the one before
        run = run.replay(from_step=chance.choice(["shout", "shout#2", "shout#4", "shout#6"]))
        assert (run.result(), run.logs) == (expected, [])


def test_the_way_back_from_a_small_change_to_a_large_state_is_small():
    before = random.Random(0).randbytes(200_000)
    assert len(redone_changes.undo_mark("change", 1, 0, before, b"new" + before + b"more").value) < 200


def test_a_part_of_a_plain_state_is_a_result_and_never_takes_the_states_place(simulator):
    @flow(state=dict)
    async def shelves() -> list:
        await perdure.change(lambda state: {"top": {"a": {"n": 1}, "b": {"n": 2}}})
        taken = await perdure.change(lambda state: state["top"].pop("a"))
        await perdure.change(lambda state: state.setdefault("low", {}))
        with pytest.raises(perdure.InvalidInput, match="could be a result or the new state"):
            await perdure.change(lambda state: [dict(state), state.clear()][0])
        return [taken, await perdure.receive("end")]

    @shelves.on("take")
    def take(state: dict, name: str) -> dict:
        return state["top"].pop(name)

    run = simulator.start(shelves())
    assert run.ask("take", "b") == {"n": 2}
    run.signal("end")
    assert (run.result(), run.state) == ([{"n": 1}, None], {"top": {}, "low": {}})
