"""One daemon with 500 slots, each in a step that sleeps for longer than a lease."""

import os
import tempfile

from benchmarks.engines.perdure_engine import connect, worker
from benchmarks.engines.perdure_flows import nap
from benchmarks.figures import Figure, Plan, judged
from benchmarks.processes import PATIENCE, family, wait_for
from benchmarks.work import BenchmarkError

_SLOTS, _SLEEP = 500, 20.0
_CONNECTIONS = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()"


def run(plan: Plan) -> list[Figure]:
    slots, connections, private = plan.size(_SLOTS), [], []
    with (
        tempfile.NamedTemporaryFile() as tally,
        plan.server.database() as url,
        worker(url, "--slots", str(slots)) as daemon,
        plan.server.connect(url) as sql,
    ):
        with connect(url) as session:
            ids = [run.id for run in session.start([nap(tally.name, _SLEEP)] * slots)]

        def finished() -> bool:
            connections.append(sql.execute(_CONNECTIONS).fetchone()[0])
            if os.path.getsize(tally.name) >= slots and not private:
                private.append(sum(process.memory_full_info().uss for process in family(daemon.pid)))
            return not sql.execute("SELECT count(*) FROM perdure.runs WHERE finished_at IS NULL").fetchone()[0]

        wait_for(finished, "the runs to end", every=0.5)
        with connect(url) as session:
            epochs = [session.wait(session.client.run(id).result(PATIENCE))["epoch"] for id in ids]
    if not private:
        raise BenchmarkError("The slots were never all in their step at once.")
    return [
        judged(Figure("perdure", f"private memory, {slots} slots", "MB a slot", [private[0] / slots / 1e6]), at_most=8),
        judged(Figure("perdure", "most connections", "", [max(connections)]), at_most=8),
        judged(Figure("perdure", "leases lost", "", [sum(epochs) - slots]), at_most=0),
    ]
