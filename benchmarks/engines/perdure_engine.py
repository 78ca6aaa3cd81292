"""Perdure: its client and its real worker command."""

import asyncio
import http.client
import importlib
import socket
from collections.abc import Iterator
from contextlib import AsyncExitStack, closing, contextmanager
from types import ModuleType
from typing import Any

import uvloop

import perdure
from benchmarks import cpu
from benchmarks.engines import Settings, perdure_flows
from benchmarks.processes import PATIENCE, Process, wait_for
from benchmarks.work import Value

DRAIN_RUNS = 2000

_FLAGS = ("slots", "shared-slots", "shared-processes")


class Session:
    def __init__(self, runner: asyncio.Runner, client: perdure.Client, settings: Settings, pid: int | None) -> None:
        # `runner.run` swaps signal handlers around each call, which no async program pays for a start.
        self.wait = runner.get_loop().run_until_complete
        self.client = client
        self.flows = _app(settings)
        self.daemon_pid = pid
        self._flow = self.flows.count_purely if settings.get("pure") else self.flows.count

    def run_many(self, runs: int, steps: int) -> list[Value]:
        return self.results(self.start([self._flow(seed, steps) for seed in range(runs)]))

    def start_many(self, runs: int, steps: int) -> list[str]:
        return [run.id for run in self.start([self._flow(seed, steps) for seed in range(runs)])]

    def run_one(self, seed: int) -> Value:
        return self.wait(self._run(self._flow(seed, 1)))

    def fan_out(self, children: int) -> list[int]:
        return self.wait(self._run(self.flows.fan_out(children)))

    def park(self, runs: int) -> list[perdure.Run[Value]]:
        started = self.start([self.flows.count_when_told()] * runs)
        self.settle()
        return started

    def wake(self, run: perdure.Run[Value], seed: int) -> Value:
        async def round_trip() -> Value:
            await run.signal("seed", seed)
            return await run.result(timeout=PATIENCE)

        return self.wait(round_trip())

    def run_keyed(self, runs: int, steps: int, keys: int) -> list[Value]:
        return self.results(self.start([self.flows.count_in_turn(seed % keys, seed, steps) for seed in range(runs)]))

    def cpu(self) -> dict[str, float]:
        daemon = cpu.of_process(self.daemon_pid)
        return {"executors": cpu.of_tree(self.daemon_pid) - daemon, "daemon": daemon}

    def start(self, calls: list[Any]) -> list[perdure.Run[Any]]:
        return self.wait(self.client.start_many(calls))

    def results(self, runs: list[perdure.Run[Any]]) -> list[Any]:
        """The last is awaited first, so that the client is quiet while the workers are busy."""
        return [self.wait(run.result(timeout=5 * PATIENCE)) for run in reversed(runs)][::-1]

    def settle(self, timeout: float = PATIENCE) -> None:
        """Wait until every run has parked or ended."""

        def settled() -> bool:
            return not any(self.wait(self.client.runs(status=s, limit=1)) for s in ("pending", "running"))

        wait_for(settled, "the runs to park", every=0.2, timeout=timeout)

    async def _run(self, call: Any) -> Any:
        run = await self.client.start(call)
        return await run.result(timeout=PATIENCE)


def _app(settings: Settings) -> ModuleType:
    # A module of their own, so that the workers of the other jobs have no shared flow to provide for.
    return (
        importlib.import_module("benchmarks.engines.perdure_shared_flows") if settings.get("shared") else perdure_flows
    )


@contextmanager
def session(url: str, settings: Settings) -> Iterator[Session]:
    flags = [f"--{flag}={settings[flag]}" for flag in _FLAGS if flag in settings]
    with worker(url, _app(settings).__name__, *flags) as daemon, connect(url, settings, daemon.pid) as connected:
        yield connected


@contextmanager
def connect(url: str, settings: Settings | None = None, daemon_pid: int | None = None) -> Iterator[Session]:
    with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
        stack = AsyncExitStack()
        client = runner.run(stack.enter_async_context(perdure.Client(url)))
        try:
            yield Session(runner, client, settings or {}, daemon_pid)
        finally:
            runner.run(stack.aclose())


@contextmanager
def worker(url: str, *flags: str, env: dict[str, str] | None = None) -> Iterator[Process]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    arguments = [perdure_flows.__name__, "--database-url", url, "--metrics", f"127.0.0.1:{port}", *flags]
    with Process("perdure", "worker", *arguments, env=env) as process:
        process.wait_until(lambda: _is_ready(port))
        yield process


def _is_ready(port: int) -> bool:
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=5)) as connection:
        try:
            connection.request("GET", "/readyz")
            return connection.getresponse().status == 200
        except (OSError, http.client.HTTPException):
            return False
