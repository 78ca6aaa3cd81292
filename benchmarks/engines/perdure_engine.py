"""Perdure: its settings, its client and its real worker command."""

import asyncio
import http.client
import socket
from collections.abc import Iterator
from contextlib import AsyncExitStack, closing, contextmanager
from typing import Any

import uvloop

import perdure
from benchmarks.engines import Settings, perdure_flows
from benchmarks.processes import PATIENCE, Process
from benchmarks.work import Value

DRAIN_RUNS = 4000

BEST: dict[str, Settings] = {"drain": {"slots": 32}, "cloud": {"slots": 32}, "chain": {}, "latency": {}}
CHOICES: dict[str, dict[str, list[Any]]] = {}


class Session:
    def __init__(self, runner: asyncio.Runner, client: perdure.Client, pure: bool) -> None:
        # `runner.run` swaps signal handlers around each call, which no async program pays for a start.
        self.wait = runner.get_loop().run_until_complete
        self.client = client
        self._flow = perdure_flows.count_purely if pure else perdure_flows.count

    def run_many(self, runs: int, steps: int) -> list[Value]:
        async def run() -> list[Value]:
            handles = await self.client.start_many([self._flow(seed, steps) for seed in range(runs)])
            return [await handle.result(timeout=5 * PATIENCE) for handle in reversed(handles)][::-1]

        return self.wait(run())

    def start_many(self, runs: int, steps: int) -> list[str]:
        return [run.id for run in self.wait(self.client.start_many([self._flow(seed, steps) for seed in range(runs)]))]

    def run_one(self, seed: int) -> Value:
        async def run() -> Value:
            handle = await self.client.start(self._flow(seed, 1))
            return await handle.result(timeout=PATIENCE)

        return self.wait(run())


@contextmanager
def session(url: str, settings: Settings) -> Iterator[Session]:
    flags = ["--slots", str(settings["slots"])] if "slots" in settings else []
    with worker(url, *flags), connect(url, pure=settings.get("pure", False)) as connected:
        yield connected


@contextmanager
def connect(url: str, pure: bool = False) -> Iterator[Session]:
    with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
        stack = AsyncExitStack()
        client = runner.run(stack.enter_async_context(perdure.Client(url)))
        try:
            yield Session(runner, client, pure)
        finally:
            runner.run(stack.aclose())


@contextmanager
def worker(url: str, *flags: str, env: dict[str, str] | None = None) -> Iterator[Process]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    arguments = [perdure_flows.__file__, "--database-url", url, "--metrics", f"127.0.0.1:{port}", *flags]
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
