"""Flows that go on with continue_as."""

import asyncio
from dataclasses import dataclass, field

import perdure
from perdure import flow, step
from tests.support.effects import effect, gate, is_open


@step
async def held(name: str) -> None:
    effect(name)
    await gate(name)


@step
async def handle(n: int) -> None:
    if n == 2 and not is_open(perdure.context().workspace):
        raise perdure.StepError("Not yet.", retryable=False)


@dataclass
class Address:
    city: str


@flow
async def relay(left: int, then: str = "listen", hold: str = "") -> object:
    """Continues `left` times, and writes a line in each run."""
    print(f"left {left}")
    if hold:
        await held(hold)
    if left:
        await perdure.continue_as(relay(left - 1, then))
    if then == "ask":
        return (await perdure.approval("Go on?")).approved
    if then == "form":
        return (await perdure.form(Address, "Where to?")).city
    if then == "spawn":
        await perdure.spawn(relay(0))
    if then == "work":
        await held(perdure.context().workspace)
        await perdure.sleep(0.01)
    if (word := await perdure.receive("word")) == "again":
        await perdure.continue_as(relay(1))
    return word


@flow
async def parent(hold: str = "", spawns: bool = False) -> str:
    if not spawns:
        return await perdure.race(relay(2, hold=hold), perdure.receive("enough"))
    child = await perdure.spawn(relay(2, hold=hold))
    await perdure.receive("enough")
    await child.cancel()
    return "cancelled it"


@flow
async def consumer(
    count: int, seen: list[int], numbered: bool = False, stop_at: int = -1, fragile: bool = False
) -> list[int]:
    """Takes one event in each run. It waits for the signal `go` once it has `stop_at` of them."""
    if len(seen) == count:
        return seen
    if len(seen) == stop_at:
        await perdure.receive("go")
    event = await perdure.wait_for_event("paid", {"n": len(seen)} if numbered else None)
    if fragile:
        await handle(event["n"])
    return await perdure.continue_as(consumer(count, [*seen, event["n"]], numbered, stop_at, fragile))


@flow
async def script(runs: list[list[str]], seen: list[int]) -> list[int]:
    """Each run takes the events that its list names, and the signal for `go`."""
    for name in runs[0]:
        if name == "go":
            await perdure.receive("go")
        else:
            seen = [*seen, await perdure.wait_for_event(name)]
    return await perdure.continue_as(script(runs[1:], seen)) if runs[1:] else seen


@flow
async def wide(width: int, turns: list[int]) -> list[int]:
    """Takes an event for each of `width` matches, in each of two runs."""
    events = await asyncio.gather(*(perdure.wait_for_event("paid", {"n": n}) for n in range(width)))
    taken = [event["turn"] for event in events]
    return turns + taken if turns else await perdure.continue_as(wide(width, taken))


@dataclass
class Cart:
    items: list[str] = field(default_factory=list)


@dataclass
class Parcel:
    grams: int = 0


@flow(state=Cart)
async def shop() -> None:
    await perdure.continue_as(ship())


@flow(state=Parcel)
async def ship() -> None:
    await perdure.receive("never")


@ship.on("weigh")
def weigh(parcel: Parcel, grams: int) -> None:
    parcel.grams = grams


@flow(max_runs_per_minute=20)
async def looping(left: int, stop_at: int = -1) -> str:
    if left == stop_at:
        await perdure.receive("go")
    return await perdure.continue_as(looping(left - 1, stop_at)) if left else "done"
