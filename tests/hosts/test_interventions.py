"""Retrying and resolving steps, and pausing a run that waits."""

import random
from contextlib import suppress
from pathlib import Path

import pytest

import perdure
from tests.hosts import interventions_app as app
from tests.hosts.conftest import serving
from tests.support.waiting import PATIENCE


@pytest.fixture(scope="module")
def shared_worker(postgres, tmp_path_factory):
    yield from serving(Path(app.__file__), postgres, tmp_path_factory)


async def backing_off(host, call):
    run = await host.start(call)
    await host.reaches(run, "waiting", "attempt 2 of step")
    return run


async def test_a_retry_makes_one_attempt_now_in_the_same_run(host):
    run = await backing_off(host, app.pay())
    await run.retry()
    await host.reaches(run, "waiting", 'attempt 3 of step "charge"')
    assert host.done() == ["charge"] * 2
    with pytest.raises(perdure.Refused, match='has no step "ship" that is backing off'):
        await run.retry(step="ship")

    await host.open("bank")
    await run.retry(step="charge")
    assert (await run.result(PATIENCE), host.done()) == (100, ["charge"] * 3)
    with pytest.raises(perdure.Refused, match="is completed, so it cannot be retried"):
        await run.retry()


async def test_retries_that_pile_up_while_a_run_is_paused_use_up_one_attempt(host):
    run = await backing_off(host, app.pay())
    await run.pause()
    await run.retry()
    await run.retry()
    assert host.done() == ["charge"]
    await run.resume()
    await host.reaches(run, "waiting", 'attempt 3 of step "charge"')
    assert host.done() == ["charge"] * 2


async def test_an_outcome_that_follows_a_retry_which_has_not_begun_comes_first(host):
    run = await backing_off(host, app.pay())
    await run.pause()
    await run.retry()
    await run.resolve("charge", value={"cents": 5})
    await run.resume()
    assert (await run.result(PATIENCE), host.done()) == (500, ["charge"])


async def test_a_step_that_waits_for_a_connection_is_resolved_and_its_request_is_closed(host):
    run = await host.start(app.unconnected())
    await host.reaches(run, "waiting", where=lambda seen: seen.waits)
    assert await run.resolve("look_up", value="Ada") is True
    assert (await host.reaches(run, "waiting", 'the signal "go"')).waits == []


async def test_a_resolved_step_is_validated_once_and_never_runs_again(host):
    run = await backing_off(host, app.pay(linger=True))
    assert await run.resolve("charge", value={"cents": 5}) is True
    seen = await host.reaches(run, "waiting", 'the signal "go"')
    assert (seen.steps[0].status, seen.steps[0].attempts) == ("completed", 1) and seen.steps[0].resolved_by
    with pytest.raises(perdure.Refused, match="is completed already"):
        await run.resolve("charge", value={"cents": 6})
    with pytest.raises(perdure.Refused, match="only a step can be resolved"):
        await run.resolve(seen.steps[1].key, value=None)
    with pytest.raises(perdure.Refused, match="has no step that is backing off"):
        await run.retry()

    await run.signal("go")
    assert (await run.result(PATIENCE), host.done()) == (500, ["charge"])
    with pytest.raises(perdure.Refused, match="a finished run never changes"):
        await run.resolve("charge", fail="No")


async def test_a_step_that_is_failed_by_hand_raises_in_the_flow_with_no_more_attempts(host):
    run = await backing_off(host, app.pay())
    await run.resolve("charge", fail="The card was stolen.")
    assert (await run.result(PATIENCE), host.done()) == (-1, ["charge", "RESOLVED: The card was stolen."])


async def test_an_outcome_that_does_not_fit_changes_nothing(host):
    run = await backing_off(host, app.pay())
    for outcome, error, words in [
        ({"value": {"cents": "many"}}, perdure.InvalidInput, "cents"),
        ({"value": None}, perdure.InvalidInput, "does not fit"),
        ({"value": {"cents": -1}}, perdure.InvalidInput, "must not be negative"),  # only the worker can tell
        ({"value": {"cents": 1}, "fail": "No"}, perdure.InvalidInput, "either"),
        ({}, perdure.InvalidInput, "either"),
        ({"fail": " "}, perdure.InvalidInput, "is empty"),
    ]:
        with pytest.raises(error, match=words):
            await run.resolve("charge", **outcome)
    with pytest.raises(perdure.NotFound, match="Did you mean charge"):
        await run.resolve("chrage", fail="No")
    await host.reaches(run, "waiting", 'attempt 2 of step "charge"')
    assert host.done() == ["charge"]


async def test_each_of_two_steps_of_one_name_is_resolved_by_its_key(host):
    run = await backing_off(host, app.pay_twice())
    first, second = [step.key for step in (await host.look(run)).steps]
    with pytest.raises(perdure.InvalidInput, match=f"Give the key: {first}, {second}"):
        await run.resolve("charge", value={"cents": 1})
    await run.pause()
    assert await run.resolve(second, value={"cents": 2}) is False
    with pytest.raises(perdure.Refused, match="That takes effect when"):
        await run.resolve(second, fail="No")
    assert await run.resolve(first, value=app.Receipt(cents=3)) is False
    await run.resume()
    assert (await run.result(PATIENCE), host.done()) == ([300, 200], ["first", "second"])


@pytest.mark.parametrize("flow", [app.stuck, app.stuck_among_others], ids=["process", "shared"])
async def test_a_step_that_hangs_is_stopped_and_gets_its_outcome(host, flow):
    run = await host.start(flow())
    await host.reaches(run, "running", where=lambda seen: seen.steps)
    with pytest.raises(perdure.InvalidInput, match="does not fit"):
        await run.resolve("hang", value="seven")
    assert await run.resolve("hang", value=7) is True
    assert (await run.result(PATIENCE), host.done()) == (7, ["hang"])


async def test_a_waiting_run_that_is_paused_keeps_its_signals_and_its_timers(host):
    run = await host.start(app.patient())
    await host.reaches(run, "waiting", 'the signal "go"')
    await run.pause()
    await run.signal("go", "now")
    assert len((await host.reaches(run, "paused", "Paused by user")).steps) == 1
    await run.resume()
    due = (await host.reaches(run, "waiting", "a timer")).steps[1].until

    await run.pause()
    await run.resume()
    assert (await host.reaches(run, "waiting", "a timer")).steps[1].until == due


async def test_a_crash_at_any_moment_loses_no_retry_and_no_outcome(simulator):
    def always_down(name="charge"):
        raise perdure.StepError("The bank answered 503.")

    async def scenario(simulator):
        run = await simulator.start(app.pay(linger=True))
        await run.retry()
        await run.resolve("charge", value={"cents": 5})
        await run.signal("go")
        return await run.result(), run.steps[0].attempts

    simulator.replace(app.charge, always_down)
    assert await simulator.crash_test(scenario) == (500, 2)


@pytest.mark.parametrize("seed", range(20))
async def test_whatever_an_operator_does_a_step_gets_one_outcome_and_no_attempt_after_it(simulator, seed):
    chance, attempts, given = random.Random(seed), [], None

    def down(name="charge"):
        attempts.append(given)
        raise perdure.StepError("The bank answered 503.")

    simulator.replace(app.charge, down)
    simulator.replace(app.app.note, lambda name: None)
    run = await simulator.start(app.pay())
    for cents in range(1, 9):
        with suppress(perdure.Refused):
            match chance.choice(["pause", "resume", "retry", "advance", "resolve"]):
                case "advance":
                    await simulator.advance("90m")
                case "resolve":
                    await run.resolve("charge", value={"cents": cents})
                    given = given or cents
                case action:
                    await getattr(run, action)()
    with suppress(perdure.Refused):
        await run.resume()
    assert await run.result() == (100 * given if given else -1)
    assert set(attempts) == {None} and len(attempts) <= 3
