"""The kinds of user. Each starts a run or a few, and signals, cancels or replays them through the client."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import perdure
from perdure.triggers import Schedule
from tests.chaos.flows.lifecycle import DELAY, reminder
from tests.chaos.flows.output import METERED
from tests.chaos.flows.plain import QUEUED
from tests.chaos.flows.tokens import SIGNALS
from tests.chaos.orders import Order, insist, now, unless_finished

_SERVICES = 6  # a frozen worker keeps its permits, so one limit for all would soon hold the whole load back


class User:
    def __init__(self, load, flow, key, chance):
        self.load, self.client = load, load.client
        self.flow, self.key, self.chance = flow, key, chance
        self.came_at = now()
        self.orders = []

    def note(self, run, flow=None):
        order = Order(flow or self.flow, run, self.key, self.came_at)
        self.orders.append(order)
        self.load.orders.append(order)
        return order

    async def start(self, input=None, **options):
        return self.note(await insist(self.client.start, self.flow, input, **{"key": self.key} | options))

    async def dawdle(self, longest):
        await asyncio.sleep(self.chance.uniform(0, longest))

    async def see_through(self):
        await KINDS[self.flow].script(self)
        await asyncio.gather(*(order.see_end() for order in self.orders if not order.first_seen_finished))


async def _cancel(user, order, within):
    await user.dawdle(within)
    order.cancelled = True
    await unless_finished(order.run.cancel)


async def _sometimes_cancel(user):
    order = await user.start()
    if user.chance.random() < 0.1:
        await _cancel(user, order, within=0.5)


async def _always_cancel(user):
    await _cancel(user, await user.start(), within=1.5)


async def _set_a_deadline(user):
    await user.start(deadline=user.chance.uniform(0.1, 1.5))


async def _give_a_name(user):
    return await user.start({"name": user.key})


async def _choose_a_service(user):
    await user.start({"service": f"service {user.chance.randrange(_SERVICES)}"})


async def _note_the_version(user):
    order = await user.start()
    order.version = (await insist(order.run.info, steps=False)).version


async def _signal(user, order, name, gap):
    async def send(number):
        order.sent[number] += 1
        await order.run.signal(name, number)

    await user.dawdle(0.3)
    for number in range(SIGNALS):
        await user.dawdle(gap)
        await unless_finished(send, number)


async def _signal_quickly(user):
    await _signal(user, await user.start(), "next", gap=0.05)  # so that some land while the run parks


async def _use_the_newest_option(user):
    """After a rollback no live build has it, and the user falls back on the one before."""
    order = None
    for release in range(user.load.newest_release(), 1, -1):
        with suppress(perdure.InvalidInput):
            order = await user.start({f"option_{release}": True})
            break
    order = order or await user.start({"option_1": True})
    await _signal(user, order, "visit", gap=1)  # so that they meet different builds


async def _replay(user):
    """A caller whose answer was lost asks again, so the replays are found by the tag that they inherit."""
    order = await user.start(tags=[user.key])
    await order.see_end()
    if order.first_seen_finished:
        times = user.chance.choice((1, 2, 2))
        await asyncio.gather(*(insist(order.run.replay, from_failed=True) for _ in range(times)))
        for run in await insist(user.client.runs, flow=user.flow, tag=user.key):
            if run.replay_of:
                user.note(user.client.run(run.id), "replay")


async def _ask(user):
    """Sends everything twice, and again after each outage, always with its key."""
    order = await _give_a_name(user)
    with suppress(perdure.Refused, perdure.NotFound):  # the checker will miss the answers
        for key in map(str, range(SIGNALS)):
            for _ in range(2):
                await insist(order.run.signal, "enter", f"signal {key}", key=f"signal {key}")
                order.answers.append(await insist(order.run.ask, "enter", f"ask {key}", key=key))
                order.answers.append(await insist(order.run.ask, "pay", f"pay {key}", key=key))


async def _drive_a_chain(user):
    """Emits its events faster than it takes them, and controls it by its first id once it has gone on."""
    order = await user.start({"name": user.key, "after": [], "heard": []})

    async def emit(last):
        number = len(order.emitted)
        order.emitted[number] = False
        await user.client.emit("turn", {"chain": user.key, "number": number, "last": last})
        order.emitted[number] = True

    for _ in range(3):
        await insist(emit, last=False)
    while not (await insist(order.run.info, steps=False)).status.finished:
        await asyncio.sleep(0.3)
    if user.chance.random() < 0.3:
        await _cancel(user, order, within=0)
    else:
        await unless_finished(order.run.pause)
        await insist(emit, last=True)
        await unless_finished(order.run.resume)


async def _contend(user):
    """Starts runs of one exclusive key, at gaps that let some start just as the holder ends."""
    for number in range(3):
        for earlier in user.orders:
            earlier.cancelled = user.flow == "usurper"
        await user.start({"name": user.key, "parks": user.chance.random() < 0.3}, key=f"{user.key}.{number}")
        await user.dawdle(0.3)


async def _send(user):
    """Sends each message twice, with its key."""
    for number in range(SIGNALS):
        for _ in range(2):
            run = await insist(user.client.send, user.flow, "put", number, key=str(number), input={"name": user.key})
        (user.orders[0] if user.orders else user.note(run)).sent[number] += 1
        await user.dawdle(0.1)


async def _debounce(user):
    """Some starts find a run that has not begun, and some one that has."""
    for number in range(SIGNALS):
        run = await insist(user.client.start, user.flow, {"name": user.key, "number": number}, debounce=DELAY)
        (user.orders[0] if user.orders else user.note(run)).answers.append(run.id)
        await user.dawdle(3 * DELAY)


async def _schedule(user):
    """Makes a schedule, makes it again, and deletes it at about its second tick."""
    for _ in range(2):
        await insist(user.client.schedule, user.key, reminder(user.key).options(tags=[user.key]), Schedule(every=1))
    while not (runs := await insist(user.client.runs, tag=user.key)):
        await asyncio.sleep(1)
    order = user.note(user.client.run(runs[0].id))
    await user.dawdle(1)
    await insist(user.client.unschedule, user.key)
    order.unscheduled_at = now()


async def _follow(user):
    order = await user.start()

    async def read():
        async for item in order.run.stream(after=order.streamed[-1].cursor if order.streamed else None):
            order.streamed.append(item)

    await unless_finished(read)


class Kind(NamedTuple):
    share: float
    script: Callable = User.start
    steps: int = 0  # that its output must lead back to, its children's included. A chain has one for each event
    children: int = 0
    fails_with: str | None = None


KINDS = {
    "straight": Kind(40, steps=8),
    "slow": Kind(4, _sometimes_cancel, steps=12),
    "queued": Kind(3, steps=QUEUED + 1),
    "forked": Kind(20, _sometimes_cancel, steps=10),
    "drowsy": Kind(20, steps=3),
    "attentive": Kind(40, _signal_quickly, steps=2),
    "parent": Kind(20, steps=8, children=3),
    "graph": Kind(15, steps=5),
    "banker": Kind(15, steps=4),
    "hoarder": Kind(8, steps=3),
    "versioned": Kind(14, _note_the_version, steps=2),
    "evolving": Kind(20, _use_the_newest_option, steps=2),
    "chain": Kind(10, _drive_a_chain),
    "teller": Kind(5, _ask, steps=1 + SIGNALS, children=1),
    "freighter": Kind(2, steps=4, children=2),
    "crasher": Kind(0.5, fails_with="CRASHED"),
    "blocker": Kind(0.5, fails_with="TIMEOUT"),
    "shared_crasher": Kind(0.5, fails_with="CRASHED"),
    "shared_blocker": Kind(0.5, fails_with="TIMEOUT"),
    "unlucky": Kind(10, _replay, fails_with="DOWN"),
    "failed_trip": Kind(4, fails_with="FULL"),
    "cancelled_trip": Kind(5, _always_cancel),
    "late_trip": Kind(4, _set_a_deadline, fails_with="DEADLINE"),
    "tenant": Kind(5, _contend, steps=2),
    "usurper": Kind(3, _contend, steps=2),
    "mailbox": Kind(4, _send, steps=1),
    "digest": Kind(4, _debounce, steps=1),
    "dispatcher": Kind(3, _give_a_name, steps=3, children=2),
    "reminder": Kind(2, _schedule, steps=1),
    "narrator": Kind(5, _follow, steps=2),
    "hauler": Kind(5, steps=2),
    "metered": Kind(4, _choose_a_service, steps=METERED + 2),
    "replay": Kind(0, steps=4, children=1),  # of an unlucky run
    "patient": Kind(0, steps=2),
}
FLOWS = [name for name, kind in KINDS.items() if kind.share]
