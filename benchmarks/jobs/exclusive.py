"""Other runs' latency with 100,000 runs waiting behind 10,000 exclusive keys, beside that on an empty database."""

import statistics

import perdure
from benchmarks.engines.perdure_engine import Session, connect, worker
from benchmarks.figures import Figure, Plan, against
from benchmarks.jobs import latency
from benchmarks.processes import PATIENCE
from benchmarks.work import BenchmarkError

_KEYS, _BEHIND_EACH = 10_000, 10
_FLAGS = (__name__, "--slots", "32")
_CLAIMED = "SELECT count(*) FROM perdure.runs WHERE flow = 'hold_key' AND epoch > 0"


@perdure.flow(exclusive="key")
async def hold_key(key: int) -> int:
    return await perdure.receive("release")


def run(plan: Plan) -> list[Figure]:
    keys = plan.size(_KEYS)
    with (
        plan.server.database() as url,
        worker(url, *_FLAGS),
        connect(url) as session,
        plan.server.connect(url) as sql,
    ):
        holders = session.start([hold_key(key) for key in range(keys)])
        session.settle(timeout=5 * PATIENCE)
        behind = [session.start([hold_key(key) for key in range(keys)]) for _ in range(_BEHIND_EACH)]

        with plan.server.database() as empty_url, worker(empty_url, *_FLAGS), connect(empty_url) as empty_session:
            empty, full = latency.in_turns(plan, empty_session, session)

        if (claimed := sql.execute(_CLAIMED).fetchone()[0]) != keys:
            raise BenchmarkError(f"Expected one run to have begun for each of {keys:,} keys, found {claimed:,}.")
        _release_in_order(session, [runs[0] for runs in (holders, *behind)])
    figure = Figure("perdure", f"median, {keys * _BEHIND_EACH:,} runs behind {keys:,} keys", "ms", full)
    return [
        Figure("perdure", "median, empty database", "ms", empty),
        against(figure, statistics.median(empty), "as long", at_most=1.2),
    ]


def _release_in_order(session: Session, runs: list[perdure.Run[int]]) -> None:
    """The runs of one key really were waiting for it: each ends once those before it have."""
    for place, run in enumerate(runs):
        session.wait(run.signal("release", place))
        if session.wait(run.result(PATIENCE)) != place:
            raise BenchmarkError("A run that waited for its key got another's signal.")
