"""An `ask` of a parked run, which its state's handler answers, beside a start to its result."""

import statistics
from dataclasses import dataclass

import perdure
from benchmarks.engines.perdure_engine import connect, worker
from benchmarks.figures import Figure, Plan, against
from benchmarks.jobs import latency
from benchmarks.processes import PATIENCE
from benchmarks.work import Value, advance

_RUNS = 100


@dataclass
class Counter:
    count: int = 0


@perdure.flow(state=Counter)
async def keep_count() -> None:
    await perdure.wait_until(lambda counter: counter.count < 0)


@keep_count.on("advance")
def advance_counter(counter: Counter, seed: int) -> Value:
    counter.count = seed + 1
    return advance(seed)


def run(plan: Plan) -> list[Figure]:
    runs = plan.size(_RUNS)
    start, ask = Figure("perdure", "start to result, median", "ms"), Figure("perdure", "ask, median", "ms")
    with plan.server.database() as url, worker(url, __name__), connect(url) as session:
        # Each is asked once in a round, since a run that has just answered may still be in its process.
        parked = session.start([keep_count()] * (latency.WARM_UP_RUNS + runs))

        def answer(seed: int) -> Value:
            return session.wait(parked[seed].ask("advance", seed, timeout=PATIENCE))

        for _ in range(plan.rounds):
            session.settle()
            start.readings.append(statistics.median(latency.sample(session, runs)))
            ask.readings.append(statistics.median(latency.timed(answer, runs)))
    return [start, against(ask, start.median, "as long", at_most=1.5)]
