"""The peak memory of the daemon and the executor, as a run writes, replays and compacts 100 MB and 1 GB of log."""

from pathlib import Path

import psycopg

from benchmarks.engines.perdure_engine import connect, worker
from benchmarks.engines.perdure_flows import write_then_wait
from benchmarks.figures import Figure, Plan, against
from benchmarks.processes import wait_for
from benchmarks.work import BenchmarkError

_RESULT = 60_000  # bytes; a larger one would be stored beside the log
_PATIENCE = 1200.0  # seconds


def run(plan: Plan) -> list[Figure]:
    short, long = (_measure(plan, plan.size(megabytes)) for megabytes in (100, 1000))
    if not plan.quick:  # whose shorter log is hardly more than a worker loads whole
        long = [against(a, b.median, "of the shorter log's", at_most=1.25) for a, b in zip(long, short, strict=True)]
    return [*short, *long]


def _measure(plan: Plan, megabytes: int) -> list[Figure]:
    """One reading of each, on a new worker, since a peak never falls."""
    steps = megabytes * 1_000_000 // _RESULT
    with plan.server.database() as url, worker(url) as daemon, connect(url) as session:
        run = session.wait(session.client.start(write_then_wait(steps, _RESULT)))
        total, executor_kib = session.wait(run.result(_PATIENCE))
        with psycopg.connect(url, autocommit=True) as database:

            def compacted() -> bool:
                return not database.execute("SELECT 1 FROM perdure.unsealed").fetchall()

            wait_for(compacted, "the log to be compacted", every=0.1, timeout=_PATIENCE)
        daemon_kib = int(Path(f"/proc/{daemon.pid}/status").read_text().partition("VmHWM:")[2].split()[0])
    if total != steps * _RESULT:
        raise BenchmarkError(f"Expected {steps * _RESULT} bytes of results, got {total}.")
    return [
        Figure("perdure", f"{who}'s peak, {megabytes:,} MB of log", "MB", [kib * 1024 / 1e6])
        for who, kib in (("daemon", daemon_kib), ("executor", executor_kib))
    ]
