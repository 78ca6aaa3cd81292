"""The users: they start runs, signal, cancel and replay them through the client, and note what they were told."""

import asyncio
import random
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

import perdure
from tests.chaos.app import SIGNALS


class Kind(NamedTuple):
    share: int
    steps: int = 0  # that its output must lead back to, its children's included. A chain has one for each event
    children: int = 0
    fails_with: str | None = None


KINDS = {
    "straight": Kind(40, steps=8),
    "slow": Kind(6, steps=12),
    "forked": Kind(20, steps=10),
    "drowsy": Kind(20, steps=3),
    "attentive": Kind(40, steps=2),
    "parent": Kind(20, steps=8, children=3),
    "graph": Kind(15, steps=5),
    "banker": Kind(15, steps=4),
    "hoarder": Kind(8, steps=3),
    "versioned": Kind(14, steps=2),
    "evolving": Kind(20, steps=2),
    "chain": Kind(10),
    "teller": Kind(8, steps=1 + SIGNALS, children=1),
    "freighter": Kind(2, steps=4, children=2),
    "crasher": Kind(1, fails_with="CRASHED"),
    "blocker": Kind(1, fails_with="TIMEOUT"),
    "unlucky": Kind(10, fails_with="DOWN"),
    "replay": Kind(0, steps=4, children=1),  # of an unlucky run
    "patient": Kind(0, steps=2),
}
_BACKLOG = 200


@dataclass
class Order:
    """A run that the engine has accepted."""

    flow: str
    run: perdure.Run
    key: str | None = None
    version: int | None = None  # as it was reported before the run could have ended
    sent: Counter = field(default_factory=Counter)  # tries, by signal
    emitted: dict = field(default_factory=dict)  # by its number, whether the try to emit an event was answered
    answers: list = field(default_factory=list)  # to its asks, each of which was made twice
    state: dict | None = None  # at its end
    cancelled: bool = False
    first_seen_finished: perdure.RunInfo | None = None


async def insist(call):
    """As a caller that rides out an outage."""
    while True:
        try:
            return await call()
        except perdure.Unavailable:
            await asyncio.sleep(0.2)


async def whole_info(run):
    while (info := await insist(run.info)).log_error and "Cannot" in info.log_error:
        await asyncio.sleep(0.2)
    return info


class Load:
    def __init__(self, cluster, seed, newest_release=lambda: 1):
        self._cluster = cluster
        self._newest_release = newest_release
        self._chance = random.Random(f"load {seed}")
        self._open = set()
        self._failures = []
        self._last_end = time.monotonic()
        self.started = 0
        self.orders = []

    async def prepare(self):
        await self._cluster.sql("CREATE TABLE ledger (run text, step text, token text)")
        await self._cluster.client.publish(Path(__file__).with_name("graph.yaml").read_text())
        await self._cluster.client.configure(replays_per_minute=1_000_000)

    async def keep_up(self, per_second, go_on):
        """One of each kind, and then the mix."""
        due, shares = [name for name in KINDS if KINDS[name].share], [kind.share for kind in KINDS.values()]
        next_start = time.monotonic()
        while go_on():
            if len(self._open) < _BACKLOG:
                flow = due.pop() if due else self._chance.choices(list(KINDS), shares)[0]
                task = asyncio.create_task(self._see_through(self.start(flow), random.Random(self._chance.random())))
                self._open.add(task)
                task.add_done_callback(self._ended)
            next_start = max(next_start + 1 / per_second, time.monotonic() - 1)
            await asyncio.sleep(next_start - time.monotonic())

    def _ended(self, task):
        self._open.discard(task)
        self._last_end = time.monotonic()
        if not task.cancelled() and task.exception():
            self._failures.append(task.exception())

    def stuck_for(self):
        return time.monotonic() - self._last_end if self._open else 0

    async def drain(self, patience):
        """Waits for the open runs, until none has ended for so long."""
        self._last_end = time.monotonic()
        while self._open and self.stuck_for() < patience:
            await asyncio.sleep(0.1)
        for task in self._open:
            task.cancel()
        if self._failures:
            raise self._failures[0]

    async def start(self, flow):
        self.started += 1
        key = f"order-{self.started}"
        start = partial(self._cluster.client.start, flow, key=key, tags=[key] * (flow == "unlucky"))
        if flow == "evolving":
            run = await self._with_the_newest_option(start)
        else:
            inputs = {"chain": {"name": key, "after": [], "heard": []}, "teller": {"name": key}}
            run = await insist(partial(start, inputs.get(flow)))
        order = Order(flow, run, key)
        self.orders.append(order)
        if flow == "versioned":
            order.version = (await insist(lambda: order.run.info(steps=False))).version
        return order

    async def _with_the_newest_option(self, start):
        """After a rollback no live build has it, and the user falls back on the one before."""
        for release in range(self._newest_release(), 1, -1):
            with suppress(perdure.InvalidInput):
                return await insist(partial(start, {f"option_{release}": True}))
        return await insist(partial(start, {"option_1": True}))

    async def _see_through(self, starting, chance):
        order = await starting
        if order.flow == "attentive":
            await self._signal(order, chance, "next", gap=0.05)  # so that some land while the run parks
        elif order.flow == "evolving":
            await self._signal(order, chance, "visit", gap=1)  # so that they meet different builds
        elif order.flow == "chain":
            await self._drive(order, chance)
        elif order.flow == "teller":
            await self._ask(order)
        elif order.flow in ("slow", "forked") and chance.random() < 0.1:
            await asyncio.sleep(chance.uniform(0, 0.5))
            order.cancelled = True
            await _unless_finished(order.run.cancel)
        await self.await_end(order)
        if order.flow == "unlucky" and order.first_seen_finished:
            await self._replay(order, times=chance.choice((1, 2, 2)))

    async def _replay(self, order, times):
        """A caller whose answer was lost asks again, so the replays are found by the tag that they inherit."""
        client, (tag,) = self._cluster.client, order.first_seen_finished.tags
        await asyncio.gather(*(insist(partial(order.run.replay, from_failed=True)) for _ in range(times)))
        made = await insist(partial(client.runs, tag=tag))
        replays = [Order("replay", client.run(run.id)) for run in made if run.replay_of]
        self.orders += replays
        await asyncio.gather(*map(self.await_end, replays))

    async def await_end(self, order):
        try:
            await insist(order.run.result)
        except perdure.NotFound:
            return  # the checker will say that it is lost
        except (perdure.RunFailed, perdure.RunCancelled):
            pass
        if order.flow in ("evolving", "teller"):
            order.state = await insist(order.run.state)
        order.first_seen_finished = await whole_info(order.run)

    async def _signal(self, order, chance, name, gap):
        async def send(number):
            order.sent[number] += 1
            await order.run.signal(name, number)

        await asyncio.sleep(chance.uniform(0, 0.3))
        for number in range(SIGNALS):
            await asyncio.sleep(chance.uniform(0, gap))
            await _unless_finished(partial(send, number))

    async def _ask(self, order):
        """Sends everything twice, and again after each outage, always with its key."""
        with suppress(perdure.Refused, perdure.NotFound):  # the checker will miss the answers
            for key in map(str, range(SIGNALS)):
                for _ in range(2):
                    await insist(partial(order.run.signal, "enter", f"signal {key}", key=f"signal {key}"))
                    order.answers.append(await insist(partial(order.run.ask, "enter", f"ask {key}", key=key)))
                    order.answers.append(await insist(partial(order.run.ask, "pay", f"pay {key}", key=key)))

    async def _drive(self, order, chance):
        """Emits a chain's events faster than it takes them, and controls it by its first id once it has gone on."""

        async def emit(last):
            number = len(order.emitted)
            order.emitted[number] = False
            await self._cluster.client.emit("turn", {"chain": order.key, "number": number, "last": last})
            order.emitted[number] = True

        for _ in range(3):
            await insist(partial(emit, last=False))
        while not (await insist(partial(order.run.info, steps=False))).status.finished:
            await asyncio.sleep(0.3)
        if chance.random() < 0.3:
            order.cancelled = True
            await _unless_finished(order.run.cancel)
        else:
            await _unless_finished(order.run.pause)  # it is also refused while the live run waits
            await insist(partial(emit, last=True))
            await _unless_finished(order.run.resume)


async def _unless_finished(call):
    try:
        await insist(call)
    except (perdure.Refused, perdure.NotFound):
        return
