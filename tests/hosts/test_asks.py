"""Keys, answers, changes of state, and the messages that flows send."""

import uuid
from pathlib import Path

import pytest

import perdure
from tests.hosts import asks_app as app
from tests.hosts.conftest import serving
from tests.support.waiting import PATIENCE


@pytest.fixture(scope="module")
def shared_worker(postgres, tmp_path_factory):
    yield from serving(Path(app.__file__), postgres, tmp_path_factory)


async def unread(run):
    signals = (await run.info()).unread if isinstance(run, perdure.Run) else run.unread
    return [(signal.name, signal.payload, signal.asked) for signal in signals]


async def test_a_repeated_key_is_dropped_across_continue_as_and_after_the_end(host):
    run = await host.start(app.cart())
    await run.signal("add", "pear", key="1")
    await run.signal("add", "plum", key="1")
    await run.signal("then", "continue", key="1")  # another name, so no repeat
    await run.signal("ad", "misspelt")
    await run.ask("add", "fig", timeout=PATIENCE)
    await run.signal("add", "pear", key="1")
    await run.signal("then", "end", key="2")
    assert await run.result(PATIENCE) == ["pear", "fig"]
    await run.signal("then", "end", key="2")
    with pytest.raises(perdure.Refused, match="completed"):
        await run.signal("then", "end", key="3")
    assert await unread(run) == [("ad", "misspelt", False)]


async def test_an_ask_gets_what_the_handler_returned_and_the_same_key_gets_it_again(host):
    run = await host.start(app.cart())
    first = await run.ask("add", "pear", key="1", timeout=PATIENCE)
    assert first == [app.Line("pear")] == (await host.state(run)).lines
    assert await run.ask("add", "fig", timeout=PATIENCE) == [app.Line("pear"), app.Line("fig")]
    assert await run.ask("then", "end", timeout=PATIENCE) is None
    assert await run.result(PATIENCE) == ["pear", "fig"]
    assert await run.ask("add", "pear", key="1", timeout=PATIENCE) == first
    with pytest.raises(perdure.Refused, match="completed, so it cannot be asked"):
        await run.ask("add", "pear", key="2")


async def test_an_ask_gets_the_handlers_error_and_changes_nothing(host):
    run = await host.start(app.cart())
    for item in ("truffle", "pear"):
        with pytest.raises(KeyError, match="truffle"):
            await run.ask("add", item, key="1", timeout=PATIENCE)
    with pytest.raises(perdure.InvalidInput, match='does not fit "add"'):
        await run.ask("add", 5, timeout=PATIENCE)
    with pytest.raises(perdure.InvalidInput, match=r"The answer is 1\.1 MiB, past the limit of 1 MiB"):
        await run.ask("spoil", "answer", timeout=PATIENCE)
    with pytest.raises(perdure.InvalidInput, match="total"):
        await run.ask("spoil", "state", timeout=PATIENCE)
    assert await host.state(run) == app.Cart()

    await run.signal("add", "pear", key="2")
    with pytest.raises(perdure.Refused, match="as a signal"):
        await run.ask("add", "pear", key="2", timeout=PATIENCE)
    with pytest.raises(perdure.InvalidInput, match="key must be"):
        await run.ask("add", "pear", key="")


async def test_a_flow_replies_after_a_wait_and_an_ask_that_timed_out_is_still_answered(host):
    run = await host.start(app.desk())
    with pytest.raises(perdure.InvalidInput, match='does not fit "do"'):
        await run.ask("do", 5, timeout=PATIENCE)
    await run.signal("do", "unasked")
    with pytest.raises(TimeoutError, match='key "1"'):
        await run.ask("do", "slowly", key="1", timeout=0.05)
    await host.reaches(run, "waiting", '"go"')
    await run.signal("go")
    assert await run.ask("do", "slowly", key="1", timeout=PATIENCE) == "SLOWLY"
    assert host.done() == ["unasked", "slowly"]


async def test_a_reply_does_not_wait_for_the_steps_after_it(host):
    run = await host.start(app.busy_desk())
    assert await run.ask("do", timeout=PATIENCE) == "at once"


async def leave_open(run, payload):
    with pytest.raises(TimeoutError):
        await run.ask("do", payload, key=payload, timeout=0)


async def test_continue_as_refuses_a_taken_request_and_carries_the_others_over(host):
    run = await host.start(app.desk())
    await leave_open(run, "continue")
    await leave_open(run, "next")
    await run.signal("go")
    with pytest.raises(perdure.Refused, match='went on with continue_as before it answered "do"'):
        await run.ask("do", key="continue", timeout=PATIENCE)
    assert await run.ask("do", key="next", timeout=PATIENCE) == "NEXT"


async def test_an_ask_that_is_open_when_the_run_ends_is_refused(host):
    run = await host.start(app.desk())
    with pytest.raises(perdure.Refused, match="completed before it answered"):
        await run.ask("do", "end", timeout=PATIENCE)

    run = await host.start(app.desk())
    await leave_open(run, "slowly")
    await leave_open(run, "never")
    await host.reaches(run, "waiting", '"go"')
    await run.cancel()
    for key in ("slowly", "never"):
        with pytest.raises(perdure.Refused, match="was cancelled before it answered"):
            await run.ask("do", key=key, timeout=PATIENCE)
    assert await unread(run) == [("do", "never", True)]


@pytest.mark.parametrize("where", [{"from_failed": True}, {"from_step": "note"}])
async def test_a_replay_answers_the_request_that_was_open_and_not_one_that_was_refused_unread(host, where):
    run = await host.start(app.desk())
    await leave_open(run, "slowly")
    await leave_open(run, "ship")
    await leave_open(run, "never")
    await run.signal("go", key="1")
    await host.reaches(run, "failed")
    await host.open("carrier")
    new = await run.replay(**where)
    await new.signal("go", key="1")
    assert await new.ask("do", key="ship", timeout=PATIENCE) == "SHIP"
    assert await new.ask("do", key="slowly", timeout=PATIENCE) == "SLOWLY"
    assert await new.ask("do", "last", timeout=PATIENCE) == "LAST"
    assert "never" not in host.done() and await unread(new) == []
    with pytest.raises(perdure.Refused, match="failed before it answered"):
        await run.ask("do", key="ship", timeout=PATIENCE)


async def test_a_key_keeps_its_answer_although_a_replay_replies_otherwise(host):
    run = await host.start(app.quoter())
    assert await run.ask("quote", key="1", timeout=PATIENCE) == 100
    await host.reaches(run, "failed")
    await host.open("carrier")
    await host.open("dearer")
    new = await run.replay(from_step="price")
    assert (await new.result(PATIENCE), await new.ask("quote", key="1", timeout=PATIENCE)) == (250, 100)


async def test_a_flow_signals_a_run_by_its_id_or_its_key_and_hears_if_it_cannot(host):
    run = await host.start(app.cart(), key="ada")
    assert await host.result(app.sender(run.id, ["a", "b", "a"])) == "sent"
    assert await host.result(app.sender("ada", ["c"])) == "sent"
    await run.signal("then", "end")
    assert await run.result(PATIENCE) == ["a", "b", "a", "c"]
    assert (
        await host.result(app.sender("ada", ["d"])) == "Refused: Run ada is completed, so it cannot receive a signal."
    )
    for nobody in ("bob", str(uuid.uuid4())):
        assert (await host.result(app.sender(nobody, ["d"]))).startswith(f"NotFound: There is no run {nobody}")


async def test_a_replay_sends_a_signal_or_an_event_again_only_if_it_has_changed(host):
    cart, audience = await host.start(app.cart()), await host.start(app.audience())
    run = await host.failed(app.announcer(cart.id))
    await host.open("carrier")
    await host.open("dearer")
    await (await run.replay(from_step="price")).result(PATIENCE)
    await cart.signal("then", "end")
    await host.emit("news", "over")
    assert await cart.result(PATIENCE) == ["fixed", "100", "250"]
    assert await audience.result(PATIENCE) == ["fixed", 100, 250]


async def test_a_replay_takes_back_the_changes_that_it_makes_again(host):
    run = await host.failed(app.till())
    assert (await host.state(run)).total == 10_101
    again = await run.replay(from_step="price")
    await host.reaches(again, "failed")
    assert (await host.state(again)).total == 10_101
    await host.open("carrier")
    await host.open("dearer")
    assert await (await run.replay(from_failed=True)).result(PATIENCE) == 121
    assert await (await again.replay(from_step="price")).result(PATIENCE) == 271


async def test_a_replay_keeps_a_change_that_a_signal_came_after_and_does_not_make_it_twice(host):
    run = await host.start(app.till(waits=True))
    await host.reaches(run, "waiting", "condition")
    await run.signal("add", "pear")
    await host.reaches(run, "failed")
    await host.open("carrier")
    new = await run.replay(from_step="price")
    assert await new.result(PATIENCE) == 10_121
    assert (await host.state(new)).lines == [app.Line("pear")]
    assert [line.level for line in await host.logs(new)] == ["warning"]
