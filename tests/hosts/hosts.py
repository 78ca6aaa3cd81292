"""The two hosts of the engine, behind one interface.

Runs are the hosts' own handles, whose actions have the same names. What differs is how a run is read, how time
passes, and how a test sees and steers the steps.
"""

from types import SimpleNamespace

import perdure
from perdure.testing import Simulator
from tests.hosts import app
from tests.support.waiting import PATIENCE, until


class Host:
    async def result(self, call, **options):
        return await (await self.start(call, **options)).result(PATIENCE)

    async def failed(self, call):
        run = await self.start(call)
        await self.reaches(run, "failed")
        return run

    async def reaches(self, run, status=None, reason="", where=lambda seen: True):
        """Waits until the run has this status and a reason that holds this text, and returns what is seen of it."""
        seen = None

        async def look():
            nonlocal seen
            seen = await self.look(run)
            return status in (None, seen.status) and reason in (seen.reason or "") and where(seen)

        await self.until(look, lambda: f"the status {status} with the reason {reason!r}: {seen}")
        return seen

    async def has_done(self, name):
        async def done():
            return name in self.done()

        await self.until(done, lambda: f"the step {name}")

    async def child_of(self, run):
        await self.until(lambda: self.children(run), lambda: "a child")
        return (await self.children(run))[0]


class Workers(Host):
    """A workspace of its own, on a worker that all scenarios share."""

    def __init__(self, cluster, effects, workspace):
        self.client = perdure.Client(cluster.url, workspace=workspace)
        self.start, self.emit, self.clear = self.client.start, self.client.emit, self.client.clear
        self._cluster, self._effects, self._workspace = cluster, effects, workspace

    until = staticmethod(until)

    async def look(self, run):
        while (info := await (await run.latest()).info()).continued_as:  # it has continued in between
            pass
        return info

    async def state(self, run):
        return await run.state()

    async def logs(self, run):
        return await run.logs()

    async def children(self, run):
        return [self.client.run(child.id) for child in reversed(await self.client.runs(parent=run.id))]

    async def open(self, gate):
        self._effects.open(gate)

    def done(self):
        return [effect.name for effect in self._effects.all() if effect.workspace == self._workspace]

    async def ledger(self):
        return await self._cluster.sql("SELECT ARRAY(SELECT cents FROM ledger WHERE workspace = $1)", self._workspace)

    async def close(self):
        while (await self.client.cancel_many()).cancelled:
            pass
        await self.client.close()
        for gate in self._effects.folder.glob("gate-*"):
            gate.unlink()


class Simulated(Host):
    def __init__(self, monkeypatch):
        self._simulator = simulator = Simulator()
        self.start, self.emit, self.clear = simulator.start, simulator.emit, simulator.clear
        self._done, self._open, self._ledger = [], set(), []

        async def gate(name):
            while name not in self._open:
                await simulator.sleep(0.01)

        monkeypatch.setattr(app, "effect", lambda name, workspace: self._done.append(name))
        monkeypatch.setattr(app, "is_open", self._open.__contains__)
        monkeypatch.setattr(app, "gate", gate)
        simulator.replace(app.book, lambda cents: self._ledger.append(cents) or cents)

    async def until(self, condition, what):
        for _ in range(100):
            if await condition():
                return
            await self._simulator.advance(0.01)
        raise AssertionError(f"gave up waiting for {what()}")

    async def look(self, run):
        names = ("status", "reason", "error", "tags", "spent", "steps", "waits")
        return SimpleNamespace(**{name: getattr(run, name) for name in names})

    async def state(self, run):
        return run.state

    async def logs(self, run):
        return run.logs

    async def children(self, run):
        return run.children

    async def open(self, gate):
        self._open.add(gate)

    def done(self):
        return self._done

    async def ledger(self):
        return self._ledger

    async def close(self):
        self._simulator.close()
