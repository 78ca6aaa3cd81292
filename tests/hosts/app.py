"""The flows of the scenarios. A real worker loads this file, and the simulator imports it."""

import asyncio
from dataclasses import dataclass, field

import perdure
from perdure import flow, step
from tests.support.effects import effect, gate, is_open


@step
async def note(name: str) -> None:
    effect(name, workspace=perdure.context().workspace)


@step
async def hold(name: str) -> None:
    """Stays in flight until the test opens the gate of this name."""
    effect(name, workspace=perdure.context().workspace)
    await gate(name)


@step
async def needs(name: str) -> None:
    if not is_open(name):
        raise perdure.StepError(f"{name} is down.", code="DOWN")


@step
async def price() -> int:
    return 250 if is_open("dearer") else 100


@perdure.transaction
async def book(conn, cents: int) -> int:
    await conn.execute("INSERT INTO ledger VALUES ($1, $2)", perdure.context().workspace, cents)
    return cents


@flow
async def double(n: int) -> int:
    await note("double")
    return 2 * n


@flow
async def held(name: str = "first") -> str:
    await hold(name)
    await note("after")
    return name


@flow
async def held_then_waiting() -> int:
    await hold("first")
    return await perdure.receive("go", type=int)


@flow
async def collect(count: int, after_gate: bool = False) -> list[int]:
    if after_gate:
        await hold("first")
    return [await perdure.receive("n", type=int) for _ in range(count)]


@flow
async def impatient() -> str:
    try:
        return await perdure.receive("never", timeout=0.05)
    except TimeoutError:
        return "gave up"


@flow
async def listen(match: dict | None = None, count: int = 1) -> list:
    await perdure.receive("listen")
    return [await perdure.wait_for_event("paid", match=match) for _ in range(count)]


@flow
async def ask() -> list:
    decision = await perdure.approval("Go on?")
    return [decision.approved, decision.by, decision.comment]


@flow
async def ask_twice() -> list[bool]:
    return [bool(answer) for answer in await asyncio.gather(perdure.approval("One?"), perdure.approval("Two?"))]


@dataclass
class Address:
    city: str
    floor: int = 0


@flow
async def fill_in() -> Address:
    return await perdure.form(Address, "Where to?")


@dataclass
class Cart:
    items: list[str] = field(default_factory=list)


@flow(state=Cart)
async def shop(size: int, then: int = 0) -> list[str]:
    perdure.tag(f"size-{size}")
    cart = await perdure.wait_until(lambda cart: len(cart.items) >= size)
    if then:
        await perdure.continue_as(shop(then))
    await needs("till")
    return cart.items


@shop.on("add")
def add(cart: Cart, item: str) -> None:
    cart.items.append(item)
    if item == "anvil":
        raise ValueError("Too heavy.")


@flow
async def fragile() -> str:
    await note("before")
    await needs("carrier")
    return str(perdure.uuid())


@flow
async def guardian(child: str) -> str:
    try:
        return str(await {"double": double(4), "fragile": fragile(), "ask": ask()}[child])
    except perdure.RunFailed as failed:
        return f"failed with {failed.error.code}"
    except perdure.RunCancelled as cancelled:
        return f"cancelled: {cancelled.reason}"


@flow
async def grandparent() -> str:
    return await guardian("ask")


@flow
async def spawner(then: str) -> list:
    child = await perdure.spawn(ask())
    if then == "wait":
        await perdure.receive("never")
    elif then == "cancel":
        await child.cancel()
    elif then == "collect":
        await needs("carrier")
        return await child.result()
    return []


@flow
async def racer() -> str:
    return await perdure.race(ask(), perdure.receive("enough"))


@flow
async def chain(left: int, into: str = "collect") -> list:
    if left:
        await perdure.continue_as(chain(left - 1, into))
    await perdure.continue_as({"collect": collect(2), "ask": ask(), "held": held(), "double": double(1)}[into])


@flow
async def event_loop(seen: list[int]) -> list[int]:
    if not seen:
        await perdure.receive("listen")
    try:
        event = await perdure.wait_for_event("paid", timeout=0.5)
    except TimeoutError:
        return seen
    return await perdure.continue_as(event_loop([*seen, event["n"]]))


@flow
async def in_turn(names: list[str], seen: list[int]) -> list[int]:
    if not names:
        return seen
    return await perdure.continue_as(in_turn(names[1:], [*seen, await perdure.wait_for_event(names[0])]))


@flow(max_runs_per_minute=2)
async def looping(left: int) -> str:
    if left:
        await perdure.continue_as(looping(left - 1))
    return "done"


@flow(max_runs_per_minute=2)
async def recursive(depth: int) -> int:
    return 1 + await recursive(depth - 1) if depth else 0


@flow
async def sale(ships: bool = False) -> int:
    booked = await book(await price())
    if ships:
        await needs("carrier")
    return booked


@flow
async def late_sale() -> int:
    await needs("carrier")
    return await book(100)


@flow
async def order(ships: bool = False) -> int:
    return await sale(ships)


@flow
async def descend(path: list[str]) -> str:
    await note(f"level {len(path)}")
    if not path:
        await needs("carrier")
        return "shipped"
    below = descend(path[1:])
    if path[0] == "continue":
        await perdure.continue_as(below)
    return await (below if path[0] == "await" else (await perdure.spawn(below)).result())


@flow
async def pay_then_hold() -> None:
    await note("paid")
    await hold("in flight")


@flow
async def siblings() -> None:
    async def ship():
        await perdure.receive("ship")
        await needs("carrier")

    await asyncio.gather(pay_then_hold(), ship())


@flow
async def early() -> list[int]:
    await hold("first")
    await needs("carrier")
    return [await perdure.receive("n/a") for _ in range(2)]


@flow
async def early_parent() -> list[int]:
    return await early()


@flow
async def refunding() -> None:
    await note("charge")
    try:
        await needs("carrier")
    except perdure.StepError:
        await note.options(name="refund")("refund")
        raise


@flow
async def refunding_in_time() -> None:
    await note("charge")
    try:
        async with asyncio.timeout(0.05):
            await perdure.receive("shipped")
    except TimeoutError:
        await note.options(name="refund")("refund")


@flow
async def refunding_parent() -> None:
    await refunding()


@flow(concurrency=1, concurrency_key="customer")
async def one_at_a_time(customer: str, name: str) -> None:
    await hold(name)


@flow(concurrency=1)
async def one_that_waits() -> int:
    return await perdure.receive("go", type=int)


@flow(rate="2/h")
async def rationed() -> None:
    await perdure.sleep(0.01)


@flow(spend_cap=1)
async def spender(amount: float) -> str:
    perdure.spend(amount)
    await note("spent")
    return "done"


@flow(max_steps=3)
async def lengthy() -> str:
    for _ in range(5):
        await note("step")
    return "done"


@flow(timeout=0.2)
async def slow() -> None:
    await hold("for ever")


@flow
async def paid_late() -> dict:
    await perdure.receive("listen")
    await needs("carrier")
    return await perdure.wait_for_event("paid")
