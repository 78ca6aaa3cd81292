"""The flows of the stored databases. Stored runs replay against them, so a flow here is added and never changed."""

from dataclasses import dataclass, field

import perdure
from perdure import data, flow, step
from tests.support.effects import effect, gate, is_open

GRAPH = """
name: graph
steps:
  - {name: before, use: before, with: {value: "{{ trigger.n }}"}}
  - name: doubled
    loop: "{{ [steps.before, 2] }}"
    steps:
      - {name: twice, use: value, with: {value: "{{ item * 2 }}"}}
  - {name: ask, use: approval, with: {title: "Go on?"}}
output: "{{ steps.doubled }}"
"""


@dataclass
class Cart:
    items: list[str] = field(default_factory=list)


@step
async def before(value: int, times: int = 1) -> str | int:
    """It has completed in every stored run, so it must never be seen again."""
    effect("before")
    return value if times == 1 else str(value) * times


@step
async def in_flight() -> None:
    effect("in flight")
    await gate("go")


@step
async def after(value: int) -> int:
    return value + 1


@step
async def declined() -> None:
    if not is_open("go"):
        raise perdure.StepError("The card was declined.", code="DECLINED")


@flow
async def plain(n: int) -> int:
    return await after(n)


@flow
async def mid_step() -> int:
    value = await before(1)
    await in_flight()
    return await after(value)


@flow
async def sleeping() -> int:
    value = await before(2)
    await perdure.sleep(5)
    return await after(value)


@flow
async def signalled() -> int:
    return await before(3) + await perdure.receive("go", type=int)


@flow
async def approved() -> bool:
    await before(4)
    return bool(await perdure.approval("Go on?"))


@flow
async def parent() -> bool:
    await before(5)
    return await approved()


@flow
async def listening() -> int:
    return await before(6) + (await perdure.wait_for_event("paid"))["n"]


@flow(state=Cart)
async def stateful() -> list[str]:
    return (await perdure.wait_until(lambda cart: len(cart.items) == 2)).items


@stateful.on("add")
def add(cart: Cart, item: str) -> None:
    cart.items.append(item)


@flow
async def large() -> int:
    return len(await before(7, 200_000)) + await perdure.receive("go", type=int)


@flow
async def tabular() -> int:
    table = await data.sql("SELECT range AS n FROM range(100)")
    return await perdure.receive("go", type=int) + sum(row["n"] for row in await table.to_rows())


@flow
async def chained(left: int) -> int:
    if left:
        await perdure.continue_as(chained(left - 1))
    return await perdure.receive("go", type=int)


@flow
async def failing() -> int:
    value = await before(8)
    await declined()
    return await after(value)


# Since 0.2.0

ONE_AT_A_TIME = perdure.Limit("one", concurrency=1, rate="100/s")


@step
async def undo(value: int) -> None:
    effect(f"undone {value}")


@flow(exclusive="order", deadline="36500d")
async def undoing(order: str) -> int:
    async with perdure.saga() as saga:
        saga.undo(undo, await before(1))
        return await perdure.receive("go")


@flow(exclusive="order")
async def in_line(order: str) -> int:
    return await perdure.receive("go")


@flow(state=Cart)
async def answering() -> int:
    await perdure.change(lambda cart: cart.items.append("tea"))
    await (await perdure.request("price", type=str)).reply(await before(5))
    return await perdure.receive("go")


@step(retries=1, backoff="36500d", max_backoff="36500d", limit=ONE_AT_A_TIME)
async def copying() -> int:
    if (done := perdure.context().progress) is None:
        perdure.stream("half")
        perdure.progress(50)
        raise perdure.StepError("The source is down.", code="DOWN")
    perdure.stream("whole")
    return done + 50


@flow(isolation="shared")
async def backing_off() -> int:
    perdure.stream("begun")
    return await copying()
