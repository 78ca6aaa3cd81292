"""Start worker processes, wait for things with a deadline, and leave nothing running."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Self, TypeVar

import psutil

from benchmarks.work import BenchmarkError

T = TypeVar("T")

ROOT = Path(__file__).resolve().parent.parent
PATIENCE = 120.0  # seconds


def isolate_environment() -> None:
    """Drop variables that would change an engine's defaults or point it at a cloud service."""
    for name in list(os.environ):
        if name.startswith(("PERDURE_", "DBOS_", "ABSURD_", "RESTATE_", "GRANIAN_", "OTEL_")):
            del os.environ[name]
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


def wait_for(probe: Callable[[], T | None], what: str, every: float = 0.02, timeout: float = PATIENCE) -> T:
    deadline = time.monotonic() + timeout
    while not (found := probe()):
        if time.monotonic() > deadline:
            raise BenchmarkError(f"Waited {timeout:g} s for {what}.")
        time.sleep(every)
    return found


def family(pid: int) -> list[psutil.Process]:
    """A process, and then all its descendants."""
    return [root := psutil.Process(pid), *root.children(recursive=True)]


class Process:
    """`python -m module arguments…`, whose output is shown only if the measurement fails. `under` goes before it."""

    def __init__(
        self, module: str, *arguments: str, env: dict[str, str] | None = None, under: Sequence[str] = ()
    ) -> None:
        self._module = module
        self._log = tempfile.TemporaryFile("a+b")  # noqa: SIM115 (closed on exit)
        self._child = subprocess.Popen(
            [*under, sys.executable, "-m", module, *arguments],
            cwd=ROOT,
            env={**os.environ, "PYTHONPATH": str(ROOT), **(env or {})},
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=subprocess.STDOUT,
        )
        self.pid = self._child.pid

    def output(self) -> str:
        self._log.seek(0)
        return self._log.read().decode(errors="replace")

    def wait_until(self, ready: Callable[[], bool]) -> None:
        def probe() -> bool:
            if self._child.poll() is not None:
                raise BenchmarkError(f"{self._module} exited with {self._child.returncode} as it started.")
            return ready()

        wait_for(probe, f"{self._module} to be ready")

    def send_signal(self, number: int) -> None:
        self._child.send_signal(number)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._child.terminate()
        try:
            self._child.wait(15)
        except subprocess.TimeoutExpired:
            self._child.kill()
            self._child.wait()
        if isinstance(error, Exception):
            print(f"--- {self._module} ({self.pid}) wrote:\n{self.output()[-3000:]}", file=sys.stderr)
        self._log.close()
