"""The actions `signal`, `emit` and `receive`."""

import pytest

import perdure
from perdure import step
from tests.support.waiting import PATIENCE

RELAY = """
name: relay
steps:
  - {name: got, use: receive, with: {signal: parcel}}
  - {name: pass_on, use: signal, with: {run: "{{ trigger.to }}", signal: parcel, payload: "{{ steps.got + 1 }}"}}
  - {name: tell, use: emit, with: {event: passed, payload: {by: relay}}}
"""
LAST = """
name: last
steps:
  - {name: got, use: receive, with: {signal: parcel}, timeout: 1h}
  - {name: heard, use: wait_for_event, with: {event: passed, match: {by: relay}}}
output: "{{ steps.got }}"
"""


def test_documents_message_each_other_once_through_any_crash(simulator):
    def scenario(simulator):
        last = simulator.start(simulator.load(LAST)(), key="last")
        simulator.start(simulator.load(RELAY)(to="last")).signal("parcel", 1)
        return last.result(), last.unread

    assert simulator.crash_test(scenario) == (2, [])


async def test_documents_message_each_other_on_a_worker(cluster):
    await cluster.worker("asks")
    for document in (RELAY, LAST):
        await cluster.client.publish(document)
    last = await cluster.client.start("last", key="last")
    await (await cluster.start("relay", to="last")).signal("parcel", 1)
    assert await last.result(PATIENCE) == 2


def test_a_replay_from_before_a_receive_gets_its_signal_again(simulator):
    first = "steps:\n  - {name: first, use: value, with: {value: 1}}"
    run = simulator.start(simulator.load(RELAY.replace("steps:", first))(to="last"))
    run.signal("parcel", 1)
    assert (run.error.code, run.error.step) == ("NOT_FOUND", "pass_on")
    last = simulator.start(simulator.load(LAST)(), key="last")
    run.replay(from_step="first").result()
    assert last.result() == 2


def test_a_receive_times_out(simulator):
    with pytest.raises(perdure.RunFailed, match='Timed out waiting for the signal "parcel"'):
        simulator.run(simulator.load(LAST)())


def test_a_step_that_has_the_name_of_one_of_these_actions_is_still_the_one_that_is_used(simulator):
    @step
    async def emit(text: str) -> str:
        return f"mine: {text}"

    document = "name: own\nsteps: [{name: one, use: emit, with: {text: hello}}]"
    assert simulator.run(simulator.load(document, steps=[emit])()) == "mine: hello"
    with pytest.raises(perdure.InvalidInput, match='needs the argument "event"'):
        simulator.load(document)
