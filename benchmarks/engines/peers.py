"""What the peers' adapters share."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from benchmarks import cpu
from benchmarks.engines import Settings
from benchmarks.processes import Process

FAST_POLL = 0.005  # when latency is measured, for the worker and the client alike
SLOW_POLL = 0.25  # when the steps carry the clock, and polling would only take the workers' CPU
SETTLING = 2.0  # seconds in which runs that were just started reach their wait, and are suspended

_READY = "the worker is ready"


def announce_ready() -> None:
    print(_READY, flush=True)


@contextmanager
def workers(module: str, url: str, settings: Settings) -> Iterator[list[Process]]:
    with ExitStack() as stack:
        processes = [
            stack.enter_context(Process(module, url, json.dumps(settings))) for _ in range(settings["processes"])
        ]
        for process in processes:
            process.wait_until(partial(_has_announced, process))
        yield processes


def cpu_of(processes: list[Process]) -> dict[str, float]:
    return {"workers": sum(cpu.of_tree(process.pid) for process in processes)}


def _has_announced(process: Process) -> bool:
    return _READY in process.output()
