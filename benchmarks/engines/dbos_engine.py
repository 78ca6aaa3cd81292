"""DBOS: its settings, its client and, run as a module, its worker."""

import asyncio
import json
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy
import uvloop
from dbos import DBOS, DBOSClient, EnqueueOptions, WorkflowHandle

from benchmarks.engines import Settings, peers
from benchmarks.processes import PATIENCE, Process
from benchmarks.work import BenchmarkError, Value, advance, outcome

DRAIN_RUNS = 500

_ONE = {
    "processes": 1,
    "concurrency": None,
    "pool": 20,
    "pre_ping": False,
    "asyncio": False,
    "analyze": False,
}
BEST = {
    "drain": {**_ONE, "processes": 2, "concurrency": 64, "pool": 4, "poll": 0.05},
    "cloud": {**_ONE, "processes": 2, "concurrency": 32, "pool": 20, "poll": 0.05},
    "chain": {**_ONE, "poll": 1.0},
    "latency": {**_ONE, "concurrency": 1, "poll": peers.FAST_POLL},
    "fan_out": {**_ONE, "processes": 2, "concurrency": 64, "pool": 4, "poll": 0.05},
    "signal": {**_ONE, "poll": 0.25},
    "keyed": {**_ONE, "processes": 2, "pool": 4, "poll": 0.05, "partitioned": True},
}
CHOICES: dict[str, dict[str, list[Any]]] = {
    "drain": {
        "analyze": [False, True],
        "asyncio": [False, True],
        "processes": [1, 2, 3, 4],
        "concurrency": [16, 32, 64, 128, None],
        "pool": [2, 4, 8, 20],
        "poll": [0.01, 0.05, 0.2],
        "pre_ping": [False, True],
    },
    "cloud": {"asyncio": [False, True], "processes": [2, 3], "concurrency": [32, 64, 128], "pool": [8, 20, 40]},
    "chain": {"asyncio": [False, True], "analyze": [False, True], "pre_ping": [False, True]},
    "latency": {"asyncio": [False, True], "processes": [1, 2], "concurrency": [None, 1]},
    "fan_out": {"processes": [1, 2, 3], "concurrency": [16, 64, None], "pool": [4, 20], "poll": [0.01, 0.05, 0.2]},
    "signal": {"pool": [4, 20], "poll": [0.25, 1.0]},
    "keyed": {"asyncio": [False, True], "processes": [1, 2, 3], "pool": [4, 20], "poll": [0.005, 0.02, 0.05, 0.2]},
}

_QUEUE = "bench"
_CHILD_POLL = 0.02  # the default is a second


class Session:
    def __init__(
        self, database: sqlalchemy.Engine, client: DBOSClient, workers: list[Process], settings: Settings
    ) -> None:
        self._database = database
        self._workers = workers
        self._client = client
        self._settings = settings
        name = "count_async" if settings["asyncio"] else "count"
        self._options: EnqueueOptions = {"queue_name": _QUEUE, "workflow_name": name}

    def run_many(self, runs: int, steps: int) -> list[Value]:
        return self._run_all([self._options] * runs, steps)

    def run_one(self, seed: int) -> Value:
        return _result(self._client.enqueue(self._options, seed, 1), peers.FAST_POLL)

    def fan_out(self, children: int) -> list[int]:
        return _result(self._client.enqueue({**self._options, "workflow_name": "fan_out"}, children), _CHILD_POLL)

    def park(self, runs: int) -> list[WorkflowHandle[Value]]:
        """DBOS puts nothing to rest: each run waits in a thread of its worker."""
        handles = [self._client.enqueue({**self._options, "workflow_name": "count_when_told"}) for _ in range(runs)]
        time.sleep(peers.SETTLING)
        return handles

    def wake(self, run: WorkflowHandle[Value], seed: int) -> Value:
        self._client.send(run.get_workflow_id(), seed, "seed")
        return _result(run, peers.FAST_POLL)

    def run_keyed(self, runs: int, steps: int, keys: int) -> list[Value]:
        return self._run_all([{**self._options, "queue_partition_key": str(n % keys)} for n in range(runs)], steps)

    def cpu(self) -> dict[str, float]:
        return peers.cpu_of(self._workers)

    def _run_all(self, runs: list[EnqueueOptions], steps: int) -> list[Value]:
        with self._database.begin() as connection:
            handles: list[WorkflowHandle[Value]] = [
                self._client.enqueue_in_transaction(connection, options, seed, steps)
                for seed, options in enumerate(runs)
            ]
            if self._settings["analyze"]:
                connection.exec_driver_sql("ANALYZE")
        return [_result(handle, peers.SLOW_POLL) for handle in reversed(handles)][::-1]


def _result(handle: WorkflowHandle[Any], every: float) -> Any:
    def give_up(*_: object) -> None:
        raise BenchmarkError(f"Waited {PATIENCE:g} s for DBOS's result.")

    # get_result() takes no timeout.
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(int(PATIENCE))
    try:
        return handle.get_result(polling_interval_sec=every)
    finally:
        signal.alarm(0)


@contextmanager
def session(url: str, settings: Settings) -> Iterator[Session]:
    with peers.workers(__name__, url, settings) as workers:
        database = sqlalchemy.create_engine(sqlalchemy.make_url(url).set(drivername="postgresql+psycopg"))
        client = DBOSClient(system_database_engine=database)
        try:
            yield Session(database, client, workers, settings)
        finally:
            client.destroy()
            database.dispose()


@DBOS.step()
def advance_sync(count: int) -> Value:
    return advance(count)


@DBOS.workflow(name="count")
def count(seed: int, steps: int) -> Value:
    first = last = advance_sync(seed)
    for _ in range(steps - 1):
        last = advance_sync(last["count"])
    return outcome(first, last)


@DBOS.workflow(name="fan_out")
def fan_out(children: int) -> list[int]:
    handles = [DBOS.enqueue_workflow(_QUEUE, count, seed, 1) for seed in range(children)]
    return [handle.get_result(polling_interval_sec=_CHILD_POLL)["count"] for handle in handles]


@DBOS.workflow(name="count_when_told")
def count_when_told() -> Value:
    only = advance_sync(DBOS.recv("seed", timeout_seconds=PATIENCE))
    return outcome(only, only)


@DBOS.step()
async def advance_async(count: int) -> Value:
    return advance(count)


@DBOS.workflow(name="count_async")
async def count_async(seed: int, steps: int) -> Value:
    first = last = await advance_async(seed)
    for _ in range(steps - 1):
        last = await advance_async(last["count"])
    return outcome(first, last)


def serve(url: str, settings: Settings) -> None:
    asyncio.set_event_loop_policy(uvloop.EventLoopPolicy())  # for the loop that DBOS makes
    # With no Conductor key and no OTLP, DBOS talks to Postgres alone. It listens on no port.
    DBOS(
        config={
            "name": "bench",
            "system_database_url": url,
            "application_version": "1",
            "executor_id": str(os.getpid()),
            "enable_otlp": False,
            "log_level": "WARNING",
            "sys_db_pool_size": settings["pool"],
            "db_engine_kwargs": {"pool_pre_ping": settings["pre_ping"]},
        }
    )
    DBOS.launch()
    DBOS.register_queue(
        _QUEUE,
        worker_concurrency=settings["concurrency"],
        partition_concurrency=1 if settings.get("partitioned") else None,
        polling_interval_sec=settings["poll"],
    )
    # DBOS looks for new queues once a second; no process may join after the clock has started.
    threading.Timer(1.2, peers.announce_ready).start()
    threading.Event().wait()


if __name__ == "__main__":
    serve(sys.argv[1], json.loads(sys.argv[2]))
