"""Code that changes while a run is parked."""

import asyncio
import random
from dataclasses import dataclass

import pytest

import perdure
from perdure import flow, step
from tests.engine.steps import do, done, keys, values


@step
async def other(value):
    return await do(value)


def version(body, **options):
    return flow(name="changing", **options)(body)


def deploy_and_wake(simulator, old, new):
    run = simulator.start(old())
    simulator.replace(old, new)
    run.signal("go")
    return run


def following(plan):
    async def body():
        results = []
        for function, value, in_task in plan:
            results.append(await (asyncio.create_task(function(value)) if in_task else function(value)))
        await perdure.receive("go")
        return [*results, await do("last")]

    return version(body)


EDITS = {
    "inserted": lambda call: [(other, "new", False), call],
    "removed": lambda call: [],
    "renamed": lambda call: [(other, *call[1:])],
    "moved": lambda call: [(*call[:2], not call[2])],
    "given other input": lambda call: [(call[0], "changed", call[2])],
}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_pauses_the_run_having_done_nothing_and_a_rollback_resumes_it(simulator, edit, seed):
    chance = random.Random(seed)
    plan = [(do, number, chance.random() < 0.3) for number in range(chance.randint(1, 6))]
    place, numbers = chance.randrange(len(plan)), list(range(len(plan)))
    old = following(plan)

    run = deploy_and_wake(simulator, old, following([*plan[:place], *EDITS[edit](plan[place]), *plan[place + 1 :]]))

    assert (run.status, values()) == ("paused", numbers)
    assert f'the log has step "{keys(run)[place]}" with input {{"value":{place}}}, but the code' in run.reason

    simulator.replace(old, old)
    assert run.result() == values() == [*numbers, "last"]


@version
async def original():
    await do(1)
    await perdure.receive("go")


async def returns_early():
    perdure.tag("new")
    perdure.log.info("New")


async def raises():
    raise KeyError("total")


async def renames():
    await other(1)


async def changes_the_input():
    await do(2)


async def changes_the_kind():
    await flow(name="do")(changes_the_kind)()


async def changes_the_type():
    @step(name="do")
    async def typed(value) -> str: ...

    await typed(1)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (returns_early, "returned without asking for it"),
        (raises, "raised KeyError('total') without asking for it"),
        (renames, 'asks for step "other" instead'),
        (changes_the_input, 'gives it the input {"value":2}'),
        (changes_the_kind, 'asks for child "do"'),
        (changes_the_type, "no longer accepts its result: Expected `str`, got `int`"),
    ],
)
def test_a_divergence_shows_both_sides_and_leaves_nothing_behind(simulator, body, words):
    run = deploy_and_wake(simulator, original, version(body))

    assert f'the log has step "do" with input {{"value":1}}, but the code {words}' in run.reason
    assert (run.tags, run.logs, run.children, len(done)) == ([], [], [], 1)


def test_code_that_no_longer_cancels_what_the_log_cancelled_diverges(simulator):
    def contest(wait):
        async def body():
            await wait(perdure.sleep("1d"), do(1))
            await perdure.receive("go")

        return version(body)

    run = deploy_and_wake(simulator, contest(perdure.race), contest(asyncio.gather))

    assert 'wait "1/sleep", but the code did not cancel it' in run.reason


def test_a_stored_state_that_no_longer_fits_diverges(simulator):
    @dataclass
    class Before:
        total: str = "none"

    @dataclass
    class After:
        total: int = 0

    old = version(original.function, state=Before)
    run = deploy_and_wake(simulator, old, version(original.function, state=After))
    assert 'the run has the state {"total":"none"}, but the code no longer accepts it as After' in run.reason

    simulator.replace(old, old)
    assert run.result() is None


def test_harmless_edits_do_not_diverge(simulator):
    @version
    async def old():
        await do({"a": 1, "b": {2, 3}})
        await perdure.receive("go", timeout="1d")

    @step(name="do", retries=2)
    async def with_a_default(value, currency="EUR"): ...

    @version
    async def new():
        perdure.log.info("New")
        await with_a_default(value={"b": {3, 2}, "a": 1})
        await perdure.receive("go", timeout="2d")
        return await other("appended")

    assert deploy_and_wake(simulator, old, new).result() == "appended"


@pytest.mark.parametrize("long", [False, True])
def test_patched_is_true_only_for_runs_that_had_not_passed_it(simulator, request, long):
    if long:
        request.getfixturevalue("in_pieces")

    def code(patch):
        async def body(name: str):
            await perdure.receive("first")
            if patch and await perdure.patched("audit"):
                await other(f"audit {name}")
            await do(name)
            await perdure.receive("second")

        return version(body)

    def scenario(simulator):
        old = code(patch=False)
        past, before = simulator.start(old("past")), simulator.start(old("before"))
        past.signal("first")
        simulator.replace(old, code(patch=True))
        before.signal("first")
        for run in (past, before):
            run.signal("second")
            run.result()

    simulator.crash_test(scenario, effects=done)

    assert values() == ["past", "audit before", "before"]


def test_a_run_that_has_begun_waits_for_code_that_takes_its_input(simulator):
    async def with_option(express: bool = False):
        await do("first")
        await perdure.receive("go")
        return express

    async def without():
        await do("first")
        await perdure.receive("go")

    new, old = version(with_option), version(without)
    run = simulator.start(new(express=True))
    simulator.replace(new, old)
    run.signal("go")
    assert (run.status, run.reason) == (
        "paused",
        'The input does not fit changing: It has no argument "express". '
        "The run was started for other code, and goes on when a worker has that.",
    )
    simulator.replace(old, new)
    assert run.result() is True
