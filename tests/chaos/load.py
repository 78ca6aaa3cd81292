"""The load: users who come at a steady rate, and each stay until their runs have ended."""

import asyncio
import random
import time
from pathlib import Path

from tests.chaos.users import FLOWS, KINDS, User

_BACKLOG = 200


class Load:
    def __init__(self, cluster, seed, newest_release=lambda: 1, wanted=()):
        """`wanted` is a list of flows to start next, to which others may add."""
        self._cluster = cluster
        self._chance = random.Random(f"load {seed}")
        self._wanted = wanted
        self._users = 0
        self._open = set()
        self._failures = []
        self._last_end = time.monotonic()
        self.client = cluster.client
        self.newest_release = newest_release
        self.orders = []

    async def prepare(self):
        await self._cluster.sql("CREATE TABLE ledger (run text, step text, token text)")
        await self.client.publish(Path(__file__).with_name("graph.yaml").read_text())
        await self.client.configure(replays_per_minute=1_000_000)

    def user(self, flow):
        self._users += 1
        return User(self, flow, f"order-{self._users}", random.Random(self._chance.random()))

    async def keep_up(self, per_second, go_on, flows=FLOWS):
        """One of each kind, and then the mix."""
        due, shares = list(flows), [KINDS[flow].share for flow in flows]
        next_start = self._last_end = time.monotonic()
        while go_on():
            if self._wanted or len(self._open) < _BACKLOG:
                flow = (self._wanted or due or self._chance.choices(flows, shares)).pop()
                task = asyncio.create_task(self.user(flow).see_through())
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
        """Waits for the open runs, until none has ended for so long. Returns the errors that users got."""
        self._last_end = time.monotonic()
        while self._open and self.stuck_for() < patience:
            await asyncio.sleep(0.1)
        for task in self._open:
            task.cancel()
        return self._failures
