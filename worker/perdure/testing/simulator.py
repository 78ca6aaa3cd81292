"""Runs flows on the real engine, with no database and a clock of its own."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable, Sequence
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any, Self, TypeVar

from perdure.client import starting
from perdure.engine.flow import Flow, FlowCall
from perdure.engine.scope import FlowError, current
from perdure.engine.steps.attempt import Attempt
from perdure.engine.steps.step import Step
from perdure.model import units
from perdure.model.answers import check_message, encode_message
from perdure.model.documents import InvalidDocument
from perdure.model.errors import InvalidInput, did_you_mean
from perdure.model.files import decode_text
from perdure.model.text import check_name
from perdure.model.triggers import Schedule
from perdure.testing import crashes, operating
from perdure.testing.host import MemoryHost
from perdure.testing.memory_daemon import MemoryDaemon
from perdure.testing.run import SimulatedRun

R = TypeVar("R")

START = datetime(2030, 1, 1, tzinfo=UTC)


def _checked(call: FlowCall[R]) -> FlowCall[R]:
    if not isinstance(call, FlowCall):
        raise InvalidInput(f"Expected a call of a @flow, such as checkout(order_id); got {call!r}.")
    return call


class BaseSimulator:
    """What needs no waiting, and so is the same in sync and async tests."""

    def __init__(self, *, now: datetime = START, seed: int = 0) -> None:
        """The clock starts at `now`. `seed` decides idempotency keys, `uuid()` and `random()`."""
        if not isinstance(now, datetime) or now.utcoffset() is None:
            raise InvalidInput(f"now must be a datetime with a time zone, got {now!r}.")
        self._daemon = MemoryDaemon(units.to_instant(now), seed)

    @classmethod
    def _of(cls, daemon: MemoryDaemon) -> Self:
        simulator = cls()
        simulator._daemon = daemon
        return simulator

    @property
    def now(self) -> datetime:
        """The simulated time, in UTC. `advance` moves it on."""
        return units.to_datetime(self._daemon.clock.now)

    def load(self, document: Path | str, *, steps: Iterable[Step[..., Any]] = ()) -> Flow[..., Any]:
        """A graph flow, from a Path or from its text, with the @steps that it uses. Raises InvalidInput.

        Call it with the trigger's fields. Loading a name again makes its next version, as publishing does.
        """
        from perdure.graph.checking import check
        from perdure.graph.interpreter import build_flow

        file, named = "document", {step.name: step for step in steps}
        if isinstance(document, Path):
            file, document = str(document), decode_text(document.read_bytes(), str(document))
        checked = check(document, file, named)
        if checked.compiled is None:
            raise InvalidDocument(checked.problems)
        version = 1 + sum(flow.name == checked.name for flow in self._daemon.documents)
        flow = build_flow(checked.compiled.document, version, named, checked.compiled.spec)
        self._daemon.documents[flow] = checked.compiled.document
        return flow

    def replace(self, original: Step[..., Any] | Flow[..., Any] | str, stand_in: Callable[..., Any]) -> None:
        """From now on, calls `stand_in` in place of a step or a flow. It may be a plain or an async function.

        It gets the call's arguments, without `self` or a transaction's connection.
        A step may be given by its name, as a document has it.
        To replace a flow with another `@flow` is to deploy that code: unfinished runs replay on it.
        """
        names = [name for flow in self._daemon.documents for name in flow.spec.steps or ()]
        if not isinstance(original, Step | Flow) and original not in names:
            raise InvalidInput(
                "replace takes a @step, a @transaction or a @flow first, or the name of a step in a loaded document; "
                f"got {original!r}.{did_you_mean(str(original), names)}"
            )
        if not callable(stand_in):
            raise InvalidInput(f"A stand-in is a function, such as lambda *args: {stand_in!r}.")
        if isinstance(original, Step | str):
            self._daemon.replace_step(original, stand_in)
        else:
            self._daemon.replace_flow(original, stand_in)

    @staticmethod
    async def sleep(duration: units.Duration) -> None:
        """In a step or its stand-in: takes this much simulated time, and no real time."""
        attempt = current.get()
        if not isinstance(attempt, Attempt) or not isinstance(host := attempt.execution.host, MemoryHost):
            raise FlowError("simulator.sleep works only in a step. In a test, use simulator.advance.")
        await host.nap(attempt, units.seconds(duration, "A sleep"))

    def close(self) -> None:
        """Abandons the runs that are in a step, and lets the app's lifespans end."""
        self._daemon.close()
        self._daemon.lifespans.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Simulator(BaseSimulator):
    """Runs flows in an async test, with no database and with time skipped: `await simulator.run(checkout("A"))`.

    Steps run on the test's own event loop. Use `replace` to stand in for those that reach outside.
    """

    async def start(
        self,
        call: FlowCall[R],
        *,
        key: str | None = None,
        priority: int = 0,
        delay: units.Duration | None = None,
        tags: Sequence[str] = (),
        deadline: units.Duration | None = None,
        debounce: units.Duration | None = None,
    ) -> SimulatedRun[R]:
        """Starts a run, and returns once it has gone as far as it can without time passing.

        The options are those of `Client.start`.
        """
        start = starting.Start(
            _checked(call), key=key, priority=priority, delay=delay, tags=tags, deadline=deadline, debounce=debounce
        )
        run = SimulatedRun[R](self._daemon, self._daemon.start(call, starting.options_of(start)))
        await self._daemon.settle()
        return run

    async def send(
        self, call: FlowCall[R], name: str, payload: Any = None, *, key: str | None = None
    ) -> SimulatedRun[R]:
        """Signals the run that holds the call's exclusive key, or starts one, as `Client.send` does."""
        data, new = check_message(name, payload, key), starting.check_sendable(self._daemon.new_run(_checked(call), {}))
        run = SimulatedRun[R](self._daemon, self._daemon.store.keys.send(call.flow, new, name, data, key))
        await self._daemon.settle()
        return run

    async def run(self, call: FlowCall[R]) -> R:
        """Starts a run, skips time until it ends, and returns its result."""
        __tracebackhide__ = True
        return await (await self.start(call)).result()

    async def advance(self, duration: units.Duration) -> None:
        """Moves the clock on. All that falls due on the way happens, in order."""
        await self._daemon.skip(self._daemon.clock.now + units.micros(units.seconds(duration)))

    async def emit(self, name: str, payload: Any = None) -> None:
        """Emits an event to every run that waits for it, now or later."""
        self._daemon.store.emit(check_name(name, "An event's name"), encode_message(payload, "The event"))
        await self._daemon.settle()

    async def schedule(self, name: str, call: FlowCall[Any], schedule: Schedule) -> None:
        """Starts a run of `call` at each tick that the clock passes, as `Client.schedule` does."""
        self._daemon.schedules.put(name, call, schedule)

    async def unschedule(self, name: str) -> bool:
        """Deletes a schedule that `schedule` made, and returns whether there was one."""
        return self._daemon.schedules.delete(name)

    async def verify(self, path: str | PathLike[str]) -> None:
        """Replays a file from `perdure export` against the code at hand, executing no step. Raises NotDurable."""
        __tracebackhide__ = True
        await operating.verify(self._daemon, path)

    async def clear(self, flow: str) -> int:
        """Ends the safety pause of the flow of this name, and returns how many held runs go on."""
        resumed = self._daemon.store.clear(check_name(flow, "A flow's name"))
        await self._daemon.settle()
        return resumed

    async def connect(self, name: str, token: str) -> None:
        """Provides a connection, of either kind, whose `token()` gives this. Runs that wait for it go on."""
        self._daemon.store.connect(check_name(name, "A connection's name"), token)
        await self._daemon.settle()

    async def disconnect(self, name: str) -> None:
        """As a revoked grant: a step that needs the connection waits for it again."""
        self._daemon.store.connections.pop(name, None)

    async def crash_test(
        self, scenario: FlowCall[R] | Callable[[Simulator], Awaitable[R]], *, effects: crashes.Effects | None = None
    ) -> R:
        """Plays a scenario once whole, then once for each moment at which a worker could die. Raises NotDurable.

        The scenario is a call of a flow, or a function that is given a fresh simulator with this one's
        replacements. `effects` is the list, set or dict in which steps and stand-ins record what they do; it is
        put back before each play. Returns what the scenario returned when nothing crashed.
        """
        __tracebackhide__ = True
        test = crashes.CrashTest(self._daemon, scenario, effects, is_async=True)
        for play in test.plays():
            with play:
                simulator = self._of(play.daemon)
                play.value = await (simulator.run(scenario) if isinstance(scenario, FlowCall) else scenario(simulator))
        result: R = test.conclude()
        return result
