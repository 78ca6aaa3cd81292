"""A worker with nothing to do."""

import time

from benchmarks.cpu import of_tree
from benchmarks.engines.perdure_engine import connect, worker
from benchmarks.figures import Figure, Plan, judged

_SECONDS = 20
# Each statement is a transaction. A backend reports its count when it ends, so the count is over a whole life.
_STATEMENTS = "SELECT xact_commit + xact_rollback FROM pg_stat_database WHERE datname = current_database()"


def run(plan: Plan) -> list[Figure]:
    seconds = plan.size(_SECONDS)
    (baseline, _), (statements, cpu) = _life(plan, 0), _life(plan, seconds)
    return [
        judged(Figure("perdure", "all its processes", "% of a core", [100 * cpu / seconds]), at_most=1),
        judged(Figure("perdure", "queries", "a second", [(statements - baseline) / seconds]), at_most=5),
    ]


def _life(plan: Plan, seconds: float) -> tuple[int, float]:
    with plan.server.database() as url:
        with worker(url) as daemon:
            with connect(url) as session:
                session.run_one(0)
            time.sleep(1)
            before = of_tree(daemon.pid)
            time.sleep(seconds)
            cpu = of_tree(daemon.pid) - before
        time.sleep(0.5)
        with plan.server.connect(url) as sql:
            return sql.execute(_STATEMENTS).fetchone()[0], cpu
