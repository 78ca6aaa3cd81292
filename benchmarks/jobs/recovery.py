"""How long a run is blocked when its worker is stopped and another is up, both at their defaults."""

import signal
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.engines.perdure_engine import connect, worker
from benchmarks.engines.perdure_flows import interrupted
from benchmarks.figures import Figure, Plan, judged
from benchmarks.processes import PATIENCE, Process, family, wait_for
from benchmarks.work import BenchmarkError, Value

_GRACE = 5  # seconds; the default of the worker's --grace
_ENDLESS = 3600.0


def run(plan: Plan) -> list[Figure]:
    # The signal follows the claim at once, when the lease has longest to run: the worst case.
    killed = Figure("perdure", "from kill -9 of all its processes", "s")
    for _ in range(plan.rounds):
        sent, result = _interrupt(plan, _kill, _ENDLESS)
        killed.readings.append(result["began"] - sent)

    sent, result = _interrupt(plan, _terminate, 1.0)
    if result["began"] > sent:
        raise BenchmarkError("A step that ended within the grace was executed again.")
    released = _figure("SIGTERM, from the step's end", result["went_on"] - result["ended"], target=1)

    sent, result = _interrupt(plan, _terminate, _ENDLESS)
    cut_off = _figure("SIGTERM, from the grace's end", result["began"] - sent - _GRACE, target=1)
    return [judged(killed, at_most=2), released, cut_off]


def _kill(daemon: Process) -> None:
    for process in family(daemon.pid):  # the daemon first, so that it sees none of the others die
        with suppress(psutil.NoSuchProcess):
            process.kill()


def _terminate(daemon: Process) -> None:
    daemon.send_signal(signal.SIGTERM)


def _interrupt(plan: Plan, stop: Callable[[Process], None], step_seconds: float) -> tuple[float, Value]:
    """Signal the worker that is in a run's step. Gives the time of the signal and the run's result."""
    with (
        tempfile.TemporaryDirectory() as folder,
        plan.server.database() as url,
        worker(url) as one,
        worker(url) as other,
        connect(url) as session,
    ):
        marker = Path(folder) / "began"
        handle = session.wait(session.client.start(interrupted(str(marker), step_seconds)))
        wait_for(marker.exists, "the step to begin")
        claim = session.wait(handle.info()).claims[-1]
        holder = {one.pid: one, other.pid: other}[int(claim.worker.split(":")[-2])]

        sent = time.time()
        stop(holder)
        result: Value = session.wait(handle.result(timeout=PATIENCE))

        last = session.wait(handle.info()).claims[-1]
        if last.worker == claim.worker or result["epoch"] != last.epoch:
            raise BenchmarkError("The run's next step was not executed by the other worker.")
        return sent, result


def _figure(measure: str, seconds: float, target: float) -> Figure:
    return judged(Figure("perdure", measure, "s", [seconds]), at_most=target)
