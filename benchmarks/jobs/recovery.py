"""How long a run is blocked when its worker is stopped and another is present (one reading each)."""

import signal
import tempfile
import time
from pathlib import Path

from benchmarks.engines.perdure_engine import connect, worker
from benchmarks.engines.perdure_flows import interrupted
from benchmarks.figures import Figure, Plan, judged
from benchmarks.processes import PATIENCE, wait_for
from benchmarks.work import BenchmarkError, Value

_GRACE = 5  # seconds; the default of the worker's --grace
_ENDLESS = 3600.0


def run(plan: Plan) -> list[Figure]:
    # The signal follows the claim at once, when the lease has longest to run: the worst case.
    sent, result = _interrupt(plan, signal.SIGKILL, _ENDLESS)
    killed = _figure("from kill -9", result["began"] - sent, target=12)

    sent, result = _interrupt(plan, signal.SIGTERM, 1.0)
    if result["began"] > sent:
        raise BenchmarkError("A step that ended within the grace was executed again.")
    released = _figure("SIGTERM, from the step's end", result["went_on"] - result["ended"], target=1)

    sent, result = _interrupt(plan, signal.SIGTERM, _ENDLESS)
    cut_off = _figure("SIGTERM, from the grace's end", result["began"] - sent - _GRACE, target=1)
    return [killed, released, cut_off]


def _interrupt(plan: Plan, number: int, step_seconds: float) -> tuple[float, Value]:
    """Signal the worker that is in a run's step. Gives the time of the signal and the run's result."""
    with (
        tempfile.TemporaryDirectory() as folder,
        plan.server.database() as url,
        worker(url, "--grace", str(_GRACE)) as one,
        worker(url, "--grace", str(_GRACE)) as other,
        connect(url) as session,
    ):
        marker = Path(folder) / "began"
        handle = session.wait(session.client.start(interrupted(str(marker), step_seconds)))
        wait_for(marker.exists, "the step to begin")
        claim = session.wait(handle.info()).claims[-1]
        holder = {one.pid: one, other.pid: other}[int(claim.worker.split(":")[-2])]

        sent = time.time()
        holder.send_signal(number)
        result: Value = session.wait(handle.result(timeout=PATIENCE))

        last = session.wait(handle.info()).claims[-1]
        if last.worker == claim.worker or result["epoch"] != last.epoch:
            raise BenchmarkError("The run's next step was not executed by the other worker.")
        return sent, result


def _figure(measure: str, seconds: float, target: float) -> Figure:
    return judged(Figure("perdure", measure, "s", [seconds]), at_most=target)
