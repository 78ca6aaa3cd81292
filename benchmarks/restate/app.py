"""The app that Restate calls, served by granian."""

from datetime import timedelta

import restate
from restate.serde import JsonSerde

from benchmarks.work import Value, advance, outcome

# With no serde of its own, each step would inspect the function's signature.
_STEP = restate.RunOptions(serde=JsonSerde())

runs = restate.Service("runs")
keyed = restate.VirtualObject("keyed")
parked = restate.Workflow("parked")


async def _advance(count: int) -> Value:
    return advance(count)


async def _count(context: restate.Context, seed: int, steps: int) -> Value:
    first = last = await context.run_typed("advance", _advance, _STEP, seed)
    for _ in range(steps - 1):
        last = await context.run_typed("advance", _advance, _STEP, last["count"])
    return outcome(first, last)


@runs.handler()
async def count(context: restate.Context, params: dict) -> dict:
    return await _count(context, **params)


@runs.handler()
async def fan_out(context: restate.Context, children: int) -> list:
    calls = [context.service_call(count, {"seed": seed, "steps": 1}) for seed in range(children)]
    return [(await call)["count"] for call in calls]


@keyed.handler()
async def count_in_turn(context: restate.ObjectContext, params: dict) -> dict:
    return await _count(context, **params)


# A run that waits is suspended after this long. The default is a minute, which the benchmark would have to wait out.
@parked.main(inactivity_timeout=timedelta(seconds=1))
async def count_when_told(context: restate.WorkflowContext) -> dict:
    return await _count(context, await context.promise("seed").value(), 1)


@parked.handler()
async def tell(context: restate.WorkflowSharedContext, seed: int) -> None:
    await context.promise("seed").resolve(seed)


app = restate.app([runs, keyed, parked])
