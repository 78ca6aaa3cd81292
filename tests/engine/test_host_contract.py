"""The engine against a host that the test works by hand: one that is slow to commit, has no lease or was away."""

import asyncio
import gc

import pytest

import perdure
from perdure import flow, step
from perdure.engine.execution import Execution
from perdure.model import claims, codec
from perdure.model.effects import Consume
from perdure.model.entries import Phase
from perdure.model.errors import Damaged, Unavailable
from perdure.model.inbox import INBOX_PAGE, InboxPage, Message
from perdure.model.pointers import Pointer
from tests.engine.steps import do, values

HOUR = 3_600_000_000


class Hand:
    linger = 1.0

    def __init__(self, flow, log=(), *, clock=HOUR, inbox=()):
        self.clock, self.inbox, self.leased = clock, list(inbox), True
        self.log, self.queued, self.sequence = list(log), [], 0
        self.ending = self.clean = self.trouble = None
        run = claims.Assignment("run", flow.name, 1, 1, bytes(16), codec.encode({}))
        self.execution = Execution(flow, run, list(log), self)

    async def turn(self):
        """Lets all happen that needs no commit. No step here waits for anything real."""
        self.execution.advance()
        for _ in range(20):
            await asyncio.sleep(0)
        return self

    async def acknowledge(self):
        while self.queued:
            entry, effects = self.queued.pop(0)
            self.log += [entry] if entry else []
            consumed = [message for effect in effects if isinstance(effect, Consume) for message in effect.messages]
            self.inbox = [message for message in self.inbox if message.id not in consumed]
        self.execution.committed(self.sequence)
        await self.turn()

    async def finish(self):
        await self.turn()
        while self.queued:
            await self.acknowledge()
        return self

    def write(self, entry, effects=(), urgent=False):
        self.queued.append((entry, effects))
        self.sequence += 1
        return self.sequence

    def end(self, ending, *, clean):
        self.ending, self.clean = ending, clean

    def now(self):
        return self.clock

    def may_start(self):
        return self.leased

    def body_of(self, step):
        return step.function

    async def read_inbox(self, wanted):
        return InboxPage(
            len(self.inbox), [message for message in self.inbox if message.topic in wanted.inbox][:INBOX_PAGE]
        )

    async def store(self, value):
        return Pointer("hand", "value", len(value), b"").encode()

    async def fetch(self, pointer):
        raise self.trouble

    def ignore(self, *arguments):
        pass

    send = commit = went_live = set_idle = ignore


def word(value, at, number=1):
    return Message("signal:word", at, codec.encode(value), number)


async def link():
    return perdure.approval("Go?").link


@flow
async def two_steps():
    return [await do("first"), await do("second")]


@flow
async def listen():
    try:
        return await perdure.receive("word", timeout="1h")
    except TimeoutError:
        return "timed out"


async def test_a_flow_gets_no_result_before_it_is_committed():
    got = []

    @flow
    async def eager():
        got.append(await do("first"))

    hand = await Hand(eager).turn()
    assert (values(), got) == (["first"], [])

    await hand.acknowledge()
    assert got == ["first"]


async def test_pure_steps_run_ahead_and_are_committed_before_one_that_is_not():
    @step(pure=True)
    async def compute(number):
        return await do(number)

    @flow
    async def mixed():
        await do(f"total {await compute(1) + await compute(2)}")

    hand = await Hand(mixed).turn()
    assert values() == [1, 2]

    await hand.acknowledge()
    assert values() == [1, 2, "total 3"]


@pytest.mark.parametrize("decide", [perdure.now, lambda: perdure.patched("new"), link])
async def test_no_step_acts_on_a_time_a_patch_or_a_link_that_a_crash_could_change(decide):
    @flow
    async def decisive():
        await do(await decide())

    hand = await Hand(decisive).turn()
    assert values() == []

    await hand.acknowledge()
    assert len(values()) == 1


async def test_no_step_starts_while_the_lease_may_have_expired():
    hand = await Hand(two_steps).turn()
    hand.leased = False
    await hand.finish()
    assert (values(), hand.ending) == (["first"], None)

    hand.leased = True
    await hand.finish()
    assert values() == ["first", "second"]


async def test_a_stopped_run_is_released_at_its_next_step_boundary():
    hand = await Hand(two_steps).turn()
    hand.execution.stop(claims.Released("released"))
    await hand.finish()
    assert (values(), hand.ending) == (["first"], claims.Released("released"))

    resumed = await Hand(two_steps, hand.log).finish()
    assert (codec.decode(resumed.ending.output), resumed.execution.replay.replayed) == (["first", "second"], 1)


@pytest.mark.parametrize(("sent", "outcome"), [(2 * HOUR - 1, "in time"), (2 * HOUR + 1, "timed out")])
async def test_a_signal_and_a_timeout_that_no_worker_saw_count_in_the_order_they_came(sent, outcome):
    parked = await Hand(listen).finish()
    assert (parked.ending.topics, parked.ending.until) == (["signal:word"], 2 * HOUR)

    woken = await Hand(listen, parked.log, clock=9 * HOUR, inbox=[word("in time", sent)]).finish()

    assert codec.decode(woken.ending.output) == outcome


async def test_the_inbox_is_not_read_again_until_a_consumed_signal_is_gone_from_it():
    @flow
    async def twice():
        return [await perdure.receive("word"), await perdure.receive("word")]

    hand = await Hand(twice, inbox=[word("only", HOUR)]).finish()

    assert isinstance(hand.ending, claims.Parked)


async def test_the_state_holds_every_signal_sent_so_far_even_if_they_take_several_reads():
    @flow(state=list)
    async def count():
        return len(await perdure.state())

    @count.on("word")
    def keep(words, word):
        words.append(word)

    inbox = [word("one", at=number, number=number) for number in range(1, INBOX_PAGE + 11)]
    hand = await Hand(count, inbox=inbox).finish()

    assert codec.decode(hand.ending.output) == INBOX_PAGE + 10


async def test_a_short_wait_stays_in_the_process_and_hears_of_a_signal():
    @flow
    async def brief():
        return await perdure.receive("word", timeout=0.5)

    hand = await Hand(brief).finish()
    assert hand.ending is None

    hand.inbox.append(word("quick", HOUR))
    hand.execution.wake()
    await hand.finish()
    assert codec.decode(hand.ending.output) == "quick"


@pytest.mark.parametrize(("trouble", "ending"), [(Unavailable, claims.Released), (Damaged, claims.Halted)])
async def test_a_result_that_cannot_be_fetched_is_never_made_again(trouble, ending):
    @flow
    async def bulky():
        await do("x" * 100_000)
        await perdure.sleep("1h")

    hand = Hand(bulky, (await Hand(bulky).finish()).log)
    hand.trouble = trouble("The store is in trouble.")
    await hand.turn()

    assert isinstance(hand.ending, ending)
    assert hand.queued == []


async def test_a_flow_that_resists_parking_runs_no_step_even_when_it_is_collected():
    caught = []

    @flow
    async def stubborn():
        while len(caught) < 1000:
            try:
                await perdure.sleep("1h")
            except BaseException as error:
                caught.append(type(error))
            try:
                await do("after the sleep")
            except BaseException as error:
                caught.append(type(error))

    hand = await Hand(stubborn).finish()
    assert (type(hand.ending), hand.clean) == (claims.Parked, False)
    assert [entry.phase for entry in hand.log] == [Phase.WAITING]

    del hand
    gc.collect()
    assert (values(), set(caught)) == ([], {asyncio.CancelledError})


async def test_a_step_counts_as_running_until_the_host_has_its_outcome():
    """Until then another thread may be passing on what the step's subprocess printed."""
    running = []

    class Watching(Hand):
        def write(self, entry, effects=(), urgent=False):
            if entry.final:
                running.extend(attempt.key for attempt in self.execution.steps.running)
            return super().write(entry, effects)

    @flow
    async def once():
        await do("only")

    await Watching(once).finish()
    assert running == ["do"]
