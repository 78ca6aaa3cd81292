"""A document's `exclusive`, `overlap`, `deadline` and `on_failure`."""

import pytest

import perdure
from tests.support.waiting import PATIENCE, until

WAITS = "input: {order: string}\nsteps: [{name: wait, use: receive, with: {signal: go}}]\n"


@pytest.mark.parametrize(
    ("option", "cure"),
    [
        ("exclusive: ordr", "Did you mean order"),
        ("exclusive: 5", "names an argument"),
        ("overlap: skip", "overlap needs a key"),
        ("exclusive: order\noverlap: skp", "Did you mean skip"),
        ("deadline: soon", "deadline"),
        ("on_failure: [a]", "on_failure"),
        ("cleanup: 1m", "cleanup"),
    ],
)
def test_a_wrong_option_is_refused_with_its_line(simulator, option, cure):
    with pytest.raises(perdure.InvalidInput, match=cure) as raised:
        simulator.load(f"name: sample\n{WAITS}{option}")
    assert [problem.line for problem in raised.value.problems] == [4 + option.count("\n")]


async def test_a_published_document_holds_its_key_and_reports_its_deadline(cluster):
    await cluster.worker("asks")
    client = cluster.client
    await client.publish("name: alert\nsteps: [{name: say, use: value, with: {value: '{{ trigger.error.code }}'}}]")
    await client.publish(f"name: one\n{WAITS}exclusive: order\noverlap: skip")
    await client.publish(f"name: late\n{WAITS}deadline: 0.1\non_failure: alert")

    first, same, other = [await cluster.start("one", order=order) for order in "aab"]
    assert first.id == same.id != other.id
    assert (await first.info()).exclusive == "a"

    await cluster.start("late", order="a")
    (alert,) = await until(lambda: client.runs(flow="alert"))
    assert await client.run(alert.id).result(PATIENCE) == "DEADLINE"
