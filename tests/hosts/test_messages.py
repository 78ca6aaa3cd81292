"""Signals, events, approvals, forms and state."""

import pytest

import perdure
from tests.hosts import app
from tests.support.waiting import PATIENCE


async def test_signals_are_kept_in_order_and_one_that_does_not_fit_is_passed_over(host):
    run = await host.start(app.collect(3, after_gate=True))
    for payload in (1, "two", 3):
        await run.signal("n", payload)
    await run.signal("other", 9)
    await host.open("first")
    await host.reaches(run, "waiting", 'signal "n"')
    await run.signal("n", 4)
    assert await run.result(PATIENCE) == [1, 3, 4]
    assert [line.level for line in await host.logs(run)] == ["error"]


async def test_a_wait_times_out(host):
    assert await host.result(app.impatient()) == "gave up"


async def test_a_bad_message_is_refused(host):
    run = await host.start(app.collect(1))
    for send in (run.signal, host.emit):
        with pytest.raises(perdure.InvalidInput, match="name must be"):
            await send("")
        with pytest.raises(perdure.InvalidInput, match="limit of 1 MiB"):
            await send("n", "x" * 2**20)


async def test_a_run_sees_each_event_since_it_began_once(host):
    await host.emit("paid", "too early")
    runs = [await host.start(app.listen(count=2)) for _ in range(2)]
    await host.emit("paid", "before the wait")
    await host.emit("other", "another name")
    for run in runs:
        await run.signal("listen")
        await host.reaches(run, "waiting", "paid")
    await host.emit("paid", "during the wait")
    assert [await run.result(PATIENCE) for run in runs] == [["before the wait", "during the wait"]] * 2


@pytest.mark.parametrize(
    ("match", "misses", "hit"),
    [
        ({"n": 1}, [{"n": True}, {"n": "1"}, {"n": [1]}, {}, [{"n": 1}], None], {"n": 1.0, "more": 2}),
        ({"a": {"b": None}}, [{"a": {}}, {"a": None}, {"b": None}], {"a": {"b": None, "c": 1}}),
        ({"tags": ["x", "y"]}, [{"tags": ["x"]}, {"tags": "x"}, {"tags": [["x", "y"]]}], {"tags": ["y", "z", "x"]}),
        ({"text": "a\x00"}, [{"text": "a"}], {"text": "a\x00"}),
    ],
)
async def test_an_event_matches_if_it_contains_the_pattern(host, match, misses, hit):
    run = await host.start(app.listen(match))
    for payload in (*misses, hit):
        await host.emit("paid", payload)
    await run.signal("listen")
    assert await run.result(PATIENCE) == [hit]


@pytest.mark.parametrize("action", ["approve", "reject"])
async def test_an_approval_is_answered_once(host, action):
    run = await host.start(app.ask())
    (wait,) = (await host.reaches(run, where=lambda seen: seen.waits)).waits
    assert (wait.run_id, wait.key, wait.kind, wait.title, wait.until) == (
        run.id,
        "approval",
        "approval",
        "Go on?",
        None,
    )
    with pytest.raises(perdure.Refused, match="has no open form"):
        await run.submit({})
    await getattr(run, action)(by="ada", comment="Seen")
    with pytest.raises(perdure.Refused, match="has no open approval"):
        await run.approve()
    assert await run.result(PATIENCE) == [action == "approve", "ada", "Seen"]


async def test_one_of_several_approvals_must_be_named(host):
    run = await host.start(app.ask_twice())
    waits = (await host.reaches(run, where=lambda seen: len(seen.waits) == 2)).waits
    keys = {wait.title: wait.key for wait in waits}
    with pytest.raises(perdure.InvalidInput, match=r"has 2 open approvals\. Name the step"):
        await run.approve()
    await run.reject(step=keys["Two?"])
    await run.approve()
    assert await run.result(PATIENCE) == [True, False]


async def test_a_form_stays_open_after_an_answer_that_does_not_fit(host):
    run = await host.start(app.fill_in())
    await host.reaches(run, where=lambda seen: seen.waits)
    with pytest.raises(perdure.InvalidInput, match=r'does not fit the form "Where to\?".*city'):
        await run.submit({"floor": 2})
    await run.submit({"city": "Oslo"})
    assert await run.result(PATIENCE) == app.Address("Oslo")


async def test_state_follows_signals_and_a_handler_that_raises_changes_nothing(host):
    await host.open("till")
    assert await host.state(await host.start(app.shop(2), delay="1h")) is None
    run = await host.start(app.shop(2))
    for item in ("pear", "anvil", "plum"):
        await run.signal("add", item)
    assert await run.result(PATIENCE) == ["pear", "plum"]
    assert await host.state(run) == app.Cart(["pear", "plum"])
    assert ["Too heavy" in line.message for line in await host.logs(run)] == [True]
