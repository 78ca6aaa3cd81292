"""One worker with 10,000 shared runs, each inside a step that sleeps for longer than a lease (one reading each)."""

import os
import tempfile
import time

from benchmarks import cpu
from benchmarks.engines import perdure_engine
from benchmarks.figures import Figure, Plan, judged
from benchmarks.processes import family, wait_for
from benchmarks.work import BenchmarkError

_RUNS = 10_000
# In seconds. The window is a whole period of the checkpoints, and begins when the steps' start marks are written.
_RAMP, _SETTLING, _WINDOW = 14, 3, 15


def run(plan: Plan) -> list[Figure]:
    runs, window = plan.size(_RUNS), plan.size(_WINDOW)
    with (
        tempfile.NamedTemporaryFile() as tally,
        plan.server.database() as url,
        perdure_engine.session(url, {"shared": True, "shared-slots": runs}) as session,
    ):
        started = session.start([session.flows.nap(tally.name, _RAMP + _SETTLING + window)] * runs)
        wait_for(lambda: os.path.getsize(tally.name) >= runs, "every run to be in its step", every=0.2)
        time.sleep(_SETTLING)

        parties = {"the worker": session.daemon_pid, "Postgres": plan.server.pid}
        memory = [_megabytes(session.daemon_pid)]
        before = {who: cpu.of_tree(pid) for who, pid in parties.items()}
        time.sleep(window)
        shares = {who: 100 * (cpu.of_tree(pid) - before[who]) / window for who, pid in parties.items()}
        memory.append(_megabytes(session.daemon_pid))
        measured = time.time()

        results = session.results(started)
    if min(result["ended"] for result in results) < measured:
        raise BenchmarkError(f"The runs took over {_RAMP} s to begin, so the first woke before all were measured.")
    return [
        judged(Figure("perdure, shared", f"memory of all processes, {runs:,} runs", "MB", [max(memory)]), at_most=512),
        *(Figure("perdure, shared", f"CPU of {who}", "% of a core", [share]) for who, share in shares.items()),
        judged(Figure("perdure, shared", "CPU of both", "% of a core", [sum(shares.values())]), at_most=20),
        judged(Figure("perdure, shared", "leases lost", "", [sum(r["epoch"] for r in results) - runs]), at_most=0),
    ]


def _megabytes(pid: int) -> float:
    """By the proportional set size, which counts once a page that several processes share."""
    return sum(process.memory_full_info().pss for process in family(pid)) / 1e6
