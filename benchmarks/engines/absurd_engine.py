"""Absurd: its settings, its client and, run as a module, its worker."""

import asyncio
import json
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import psycopg
import uvloop
from absurd_sdk import Absurd, AsyncAbsurd, AsyncTaskContext, TaskContext

from benchmarks.engines import Settings, peers
from benchmarks.processes import Process, wait_for
from benchmarks.work import BenchmarkError, Value, advance, outcome

DRAIN_RUNS = 600

# An Absurd client has one connection, which its concurrent tasks share; `clients` is how many a process has.
_ONE = {"processes": 1, "clients": 1, "concurrency": 1, "batch": 1, "asyncio": False, "analyze": False}
BEST = {
    "drain": {**_ONE, "processes": 2, "clients": 4, "batch": 16, "poll": 0.02},
    "cloud": {**_ONE, "processes": 2, "clients": 8, "batch": 4, "poll": 0.02},
    "chain": {**_ONE, "poll": 0.25},
    "latency": {**_ONE, "processes": 2, "poll": peers.FAST_POLL},
    "fan_out": {**_ONE, "processes": 2, "clients": 2, "batch": 16, "poll": 0.02, "parents": True},
    "signal": {**_ONE, "processes": 2, "poll": peers.FAST_POLL},
}
CHOICES: dict[str, dict[str, list[Any]]] = {
    "drain": {
        "analyze": [False, True],
        "asyncio": [False, True],
        "processes": [2, 4, 8],
        "clients": [1, 2, 4],
        "concurrency": [1, 8, 32],
        "batch": [4, 8, 16, 32, 64],
        "poll": [0.005, 0.02, 0.25],
    },
    "cloud": {"asyncio": [False, True], "processes": [2, 4], "clients": [8, 16, 32], "batch": [2, 4, 16]},
    "chain": {"asyncio": [False, True], "analyze": [False, True]},
    "latency": {"asyncio": [False, True], "processes": [1, 2, 4], "concurrency": [1, 4]},
    "fan_out": {"processes": [1, 2, 4], "clients": [1, 2, 4], "batch": [4, 16, 64], "poll": [0.005, 0.02, 0.25]},
    "signal": {"processes": [1, 2, 4], "concurrency": [1, 4]},
}

_PARENTS = "parents"  # a task may await only those of another queue


class Session:
    def __init__(self, connection: psycopg.Connection[Any], workers: list[Process], settings: Settings) -> None:
        self._connection = connection
        self._workers = workers
        self._settings = settings
        self._client = Absurd(connection)

    def run_many(self, runs: int, steps: int) -> list[Value]:
        with self._connection.transaction():
            tasks = [self._spawn(seed, steps) for seed in range(runs)]
            if self._settings["analyze"]:
                self._connection.execute("ANALYZE")
        return [self._result(task, peers.SLOW_POLL) for task in reversed(tasks)][::-1]

    def run_one(self, seed: int) -> Value:
        return self._result(self._spawn(seed, 1), peers.FAST_POLL)

    def fan_out(self, children: int) -> list[int]:
        task = self._client.spawn("fan_out", children, queue=_PARENTS)["task_id"]
        return self._result(task, self._settings["poll"], _PARENTS)

    def park(self, runs: int) -> list[tuple[str, str]]:
        events = [uuid.uuid4().hex for _ in range(runs)]
        tasks = [self._client.spawn("count_when_told", event, queue="default")["task_id"] for event in events]
        time.sleep(peers.SETTLING)
        return list(zip(tasks, events, strict=True))

    def wake(self, run: tuple[str, str], seed: int) -> Value:
        task, event = run
        self._client.emit_event(event, seed)
        return self._result(task, peers.FAST_POLL)

    def cpu(self) -> dict[str, float]:
        return peers.cpu_of(self._workers)

    def _spawn(self, seed: int, steps: int) -> str:
        return self._client.spawn("count", {"seed": seed, "steps": steps}, queue="default")["task_id"]

    def _result(self, task: str, every: float, queue: str = "default") -> Any:
        # await_task_result() backs off from 50 ms, which would be most of Absurd's latency.
        def probe() -> Any:
            snapshot = self._client.fetch_task_result(task, queue)
            if snapshot is None or snapshot.state in ("failed", "cancelled"):
                raise BenchmarkError(f"Absurd's task {task} did not complete: {snapshot}")
            return snapshot.result

        return wait_for(probe, "Absurd's result", every)


@contextmanager
def session(url: str, settings: Settings) -> Iterator[Session]:
    from absurdctl import BUNDLED_SCHEMA_SQL  # large, and the workers have no use for it

    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(BUNDLED_SCHEMA_SQL)
        for queue in ("default", _PARENTS):
            Absurd(connection).create_queue(queue)
        with peers.workers(__name__, url, settings) as workers:
            yield Session(connection, workers, settings)


def count(params: Value, context: TaskContext) -> Value:
    first = last = context.step("advance", partial(advance, params["seed"]))
    for _ in range(params["steps"] - 1):
        last = context.step("advance", partial(advance, last["count"]))
    return outcome(first, last)


def count_when_told(event: str, context: TaskContext) -> Value:
    return count({"seed": context.await_event(event), "steps": 1}, context)


def fan_out(connection: psycopg.Connection[Any], children: int, context: TaskContext) -> list[int]:
    def spawn(seed: int) -> str:
        key = f"{context.task_id}:{seed}"
        return str(client.spawn("count", {"seed": seed, "steps": 1}, queue="default", idempotency_key=key)["task_id"])

    def spawn_all() -> list[str]:
        with connection.transaction():
            return [spawn(seed) for seed in range(children)]

    client = Absurd(connection)
    return [context.await_task_result(task, "default").result["count"] for task in context.step("spawn", spawn_all)]


async def advance_async(count: int) -> Value:
    return advance(count)


async def count_async(params: Value, context: AsyncTaskContext) -> Value:
    first = last = await context.step("advance", partial(advance_async, params["seed"]))
    for _ in range(params["steps"] - 1):
        last = await context.step("advance", partial(advance_async, last["count"]))
    return outcome(first, last)


def serve(url: str, settings: Settings) -> None:
    options = {
        "concurrency": settings["concurrency"],
        "batch_size": settings["batch"],
        "poll_interval": settings["poll"],
    }
    if settings["asyncio"]:
        uvloop.run(_serve_async(url, settings["clients"], options))
        return
    for _ in range(settings["clients"]):
        client = Absurd(url)
        client.register_task("count")(count)
        client.register_task("count_when_told")(count_when_told)
        threading.Thread(target=client.start_worker, kwargs=options).start()
    if settings.get("parents"):
        connection = psycopg.connect(url, autocommit=True)
        client = Absurd(connection, queue_name=_PARENTS)
        client.register_task("fan_out")(partial(fan_out, connection))
        threading.Thread(target=client.start_worker, kwargs={"poll_interval": settings["poll"]}).start()
    peers.announce_ready()
    threading.Event().wait()  # once the main thread ends, thread pools refuse work


async def _serve_async(url: str, clients: int, options: Settings) -> None:
    async with asyncio.TaskGroup() as group:
        for _ in range(clients):
            client = AsyncAbsurd(url)
            client.register_task("count")(count_async)
            group.create_task(client.start_worker(**options))
        peers.announce_ready()


if __name__ == "__main__":
    serve(sys.argv[1], json.loads(sys.argv[2]))
