"""The simulator for tests that are not async: the same methods, on an event loop of its own."""

from __future__ import annotations

import asyncio
import functools
import weakref
from collections.abc import Callable, Coroutine, Iterator, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, Self, TypeVar

from perdure.engine.flow import FlowCall
from perdure.model.errors import InvalidInput
from perdure.testing import crashes, output
from perdure.testing.run import RunView, SimulatedRun
from perdure.testing.simulator import START, BaseSimulator, Simulator

if TYPE_CHECKING:
    from perdure.model.output import StreamItem
    from perdure.model.units import Duration
    from perdure.testing.memory_daemon import MemoryDaemon
    from perdure.testing.stored_run import StoredRun

P = ParamSpec("P")
R = TypeVar("R")


class _Loop:
    """The simulator's own event loop.

    It is made on first use, is never the thread's current loop, and is closed when nothing holds it any more.
    """

    @functools.cached_property
    def _runner(self) -> asyncio.Runner:
        runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        self._closer = weakref.finalize(self, _close_quietly, runner)
        return runner

    def wait(self, work: Coroutine[Any, Any, R]) -> R:
        __tracebackhide__ = True
        if asyncio._get_running_loop():
            work.close()
            raise InvalidInput("A SyncSimulator cannot be used from async code. Use Simulator, and await its methods.")
        return self._runner.run(work)

    def close(self) -> None:
        if runner := vars(self).pop("_runner", None):
            self._closer.detach()
            runner.close()


def _close_quietly(runner: asyncio.Runner) -> None:
    """Garbage may be collected while another loop runs, so this one cannot be run to wind down."""
    runner.get_loop().close()


def _blocking(method: Callable[Concatenate[Any, P], Coroutine[Any, Any, R]]) -> Callable[Concatenate[Any, P], R]:
    @functools.wraps(method)
    def call(self: SyncSimulator | SyncSimulatedRun[Any], /, *args: P.args, **kwargs: P.kwargs) -> R:
        __tracebackhide__ = True
        return self._loop.wait(method(self._twin, *args, **kwargs))

    return call


class SyncSimulatedRun(RunView, Generic[R]):
    """The methods of `SimulatedRun`, for tests that are not async. `SyncSimulator.start` makes these."""

    def __init__(self, daemon: MemoryDaemon, run: StoredRun, loop: _Loop) -> None:
        super().__init__(daemon, run)
        self._twin = SimulatedRun[R](daemon, run)
        self._loop = loop

    def _sibling(self, run: StoredRun) -> Self:
        return type(self)(self._daemon, run, self._loop)

    def result(self, timeout: Duration | None = None) -> R:
        """Skips time until it ends. Raises RunFailed, RunCancelled, Stuck, or TimeoutError after simulated time."""
        __tracebackhide__ = True
        return self._loop.wait(self._twin.result(timeout))

    def latest(self) -> Self:
        """Returns this handle, which follows the run through `continue_as` as it is."""
        return self

    def stream(self, name: str = "default", *, after: str | None = None) -> Iterator[StreamItem]:
        """Yields a stream's items until the run ends, skipping time whenever there is no next one. Raises Stuck."""
        while page := self._loop.wait(output.next_page(self._daemon, self._run, name, after)):
            yield from page
            after = page[-1].cursor

    signal = _blocking(SimulatedRun.signal)
    ask = _blocking(SimulatedRun.ask)
    approve = _blocking(SimulatedRun.approve)
    reject = _blocking(SimulatedRun.reject)
    submit = _blocking(SimulatedRun.submit)
    pause = _blocking(SimulatedRun.pause)
    resume = _blocking(SimulatedRun.resume)
    retry = _blocking(SimulatedRun.retry)
    resolve = _blocking(SimulatedRun.resolve)
    cancel = _blocking(SimulatedRun.cancel)

    def replay(self, *, from_failed: bool = False, from_step: str | None = None) -> Self:
        """Makes a new run from this finished one: from the start, or reusing what came before a step."""
        return self._sibling(self._loop.wait(self._twin.replay(from_failed=from_failed, from_step=from_step))._run)


class SyncSimulator(BaseSimulator):
    """The methods of `Simulator`, for tests that are not async: `simulator.run(checkout("A"))`."""

    def __init__(self, *, now: datetime = START, seed: int = 0) -> None:
        super().__init__(now=now, seed=seed)
        self._loop = _Loop()

    @property
    def _twin(self) -> Simulator:
        return Simulator._of(self._daemon)

    def start(
        self,
        call: FlowCall[R],
        *,
        key: str | None = None,
        priority: int = 0,
        delay: Duration | None = None,
        tags: Sequence[str] = (),
        deadline: Duration | None = None,
        debounce: Duration | None = None,
    ) -> SyncSimulatedRun[R]:
        """Starts a run, and returns once it has gone as far as it can without time passing."""
        run = self._loop.wait(
            self._twin.start(
                call, key=key, priority=priority, delay=delay, tags=tags, deadline=deadline, debounce=debounce
            )
        )
        return SyncSimulatedRun(self._daemon, run._run, self._loop)

    def send(self, call: FlowCall[R], name: str, payload: Any = None, *, key: str | None = None) -> SyncSimulatedRun[R]:
        """Signals the run that holds the call's exclusive key, or starts one, as `Client.send` does."""
        run = self._loop.wait(self._twin.send(call, name, payload, key=key))
        return SyncSimulatedRun(self._daemon, run._run, self._loop)

    def run(self, call: FlowCall[R]) -> R:
        """Starts a run, skips time until it ends, and returns its result."""
        __tracebackhide__ = True
        return self.start(call).result()

    advance = _blocking(Simulator.advance)
    emit = _blocking(Simulator.emit)
    schedule = _blocking(Simulator.schedule)
    unschedule = _blocking(Simulator.unschedule)
    verify = _blocking(Simulator.verify)
    clear = _blocking(Simulator.clear)
    connect = _blocking(Simulator.connect)
    disconnect = _blocking(Simulator.disconnect)

    def crash_test(
        self, scenario: FlowCall[R] | Callable[[SyncSimulator], R], *, effects: crashes.Effects | None = None
    ) -> R:
        """As `Simulator.crash_test`, with a scenario that is a plain function."""
        __tracebackhide__ = True
        test = crashes.CrashTest(self._daemon, scenario, effects, is_async=False)
        for play in test.plays():
            with play:
                simulator = SyncSimulator._of(play.daemon)
                simulator._loop = self._loop
                play.value = simulator.run(scenario) if isinstance(scenario, FlowCall) else scenario(simulator)
        result: R = test.conclude()
        return result

    def close(self) -> None:
        """Abandons the runs that are in a step, ends the app's lifespans, and closes the simulator's event loop."""
        super().close()
        self._loop.close()
