"""Flows for the tests of replay. A `fragile` step fails until the gate "mended" is open."""

import asyncio
from dataclasses import dataclass

import perdure
from perdure import flow, step
from tests.support.effects import effect, gate, is_open


@step
async def do(name: str) -> str:
    effect(name)
    return name


@step
async def fragile(name: str = "fragile", after: str | None = None) -> str:
    effect(name)
    if after:
        await gate(after)
    if not is_open("mended"):
        raise perdure.StepError("The provider is down", code="DOWN")
    return name


@step
async def held(name: str) -> str:
    effect(name)
    await gate(name)
    return name


@flow
async def line() -> list[str]:
    perdure.log.info("begun")
    perdure.spend(1)
    return [str(perdure.uuid()), await do("first"), await do("second"), await fragile(), await do("last")]


@flow
async def hopeless() -> None:
    raise ValueError("never")


@flow
async def stuck() -> list[str]:
    return [await do("first"), await held("held"), await do("last")]


@flow
async def undone() -> str:
    await do("charge")
    try:
        return await fragile()
    except perdure.StepError as error:
        await do("refund")
        raise RuntimeError("The order failed") from error


@flow
async def gathered() -> list[object]:
    async def slow():
        return [await held("slow"), await do("after slow")]

    return await asyncio.gather(do("quick"), fragile(after="fail"), slow(), held("cut short"))


@flow
async def items() -> list[str]:
    return await perdure.each(range(8), lambda n: (fragile if n == 2 else do)(f"item {n}"), parallel=3)


@flow
async def child(name: str) -> str:
    return await do(name)


@flow
async def listener() -> str:
    return await perdure.receive("news")


@flow
async def fragile_child() -> list[str]:
    return [await do("in child"), await fragile()]


@flow
async def parent() -> list[str]:
    return [await do("first"), *await fragile_child()]


@flow
async def waits() -> list[object]:
    spawned = await perdure.spawn(listener())
    got = [await child("child"), await perdure.race(perdure.sleep("1h"), perdure.receive("go")), await perdure.now()]
    await do(f"got {got}")
    await fragile()
    return [*got[:2], await spawned.result()]


@flow
async def spawns_aside() -> object:
    async def aside():
        await gated("aside")
        return await perdure.spawn(listener())

    spawned, failure = await asyncio.gather(aside(), fragile(), return_exceptions=True)
    if isinstance(failure, Exception):
        raise failure
    return await spawned.result()


@step
async def gated(name: str) -> None:
    await gate(name)


@perdure.transaction
async def debit(conn) -> None:
    await conn.execute("INSERT INTO debits DEFAULT VALUES")


@flow
async def debtor() -> None:
    await debit()
    await fragile()


@flow
async def creditor() -> None:
    await debtor()


@step
async def price() -> int:
    return 250 if is_open("dearer") else 100


@perdure.transaction
async def book(conn, cents: int) -> list[object]:
    """The table's unique indexes refuse a second row with the same key or id."""
    key = perdure.context().idempotency_key
    await conn.execute("INSERT INTO bookings VALUES ($1, $2, $3)", cents, key, str(perdure.uuid()))
    if is_open("hold"):
        effect("booked")
        await gate("commit")
    return [cents, "x" * 100_000]  # too large for the log


@flow
async def sale() -> object:
    return (await book(await price()))[0]


@flow
async def order() -> object:
    return await sale()


@flow
async def late_sale() -> object:
    await fragile()
    return await sale()


@flow
async def fickle() -> object:
    return await book(250 if is_open("dearer") else 100)


@flow
async def hires() -> object:
    hired = await perdure.spawn(listener())
    await do("hired")
    await fragile()
    return await hired.result()


@flow
async def employer() -> object:
    return await hires()


@flow
async def two_spawned() -> list[str]:
    children = [await perdure.spawn(parent()) for _ in range(2)]
    results = [await child.result() for child in (*children, *children)]
    await perdure.receive("done")
    return [result[-1] for result in results]


@flow
async def expects_payment() -> object:
    await fragile()
    return await perdure.wait_for_event("paid")


@flow
async def asks() -> bool:
    question = perdure.approval("Ship it?")
    await do(f"sent {question.link}")
    await fragile()
    return bool(await question)


@dataclass
class Cart:
    items: int = 0


@flow(state=Cart)
async def shop() -> list[int]:
    before = await perdure.wait_until(lambda cart: cart.items == 2)
    await fragile()
    return [before.items, (await perdure.wait_until(lambda cart: cart.items == 3)).items]


@shop.on("add")
def add(cart: Cart) -> None:
    cart.items += 1


@step
async def blob(name: str) -> bytes:
    effect(name)
    return name.encode() * 100_000


@flow
async def blob_child() -> bytes:
    return await blob("b")


@flow
async def large() -> list[object]:
    both = await blob("a") + await blob_child()
    return [both == b"a" * 100_000 + b"b" * 100_000, await fragile()]


@step
async def bill(name: str) -> str:
    effect(f"bill {name}")
    return f"billed {name}"


async def with_actions() -> list[str]:
    return [await perdure.actions.value("a"), await do.options(name="renamed")("b"), await fragile()]


built_in_1, built_in_2 = (flow(name="built_in", version=version)(with_actions) for version in (1, 2))


@flow(name="line", version=2)
async def line_2() -> list[str]:
    return [await bill("first"), await bill("second"), await fragile(), await bill("last")]


@flow
async def program(tree: list) -> object:
    """Runs a tree of `[how, *parts]`, whose leaves are the names of steps. Those that begin with "!" are fragile."""

    async def run(node):
        if isinstance(node, str):
            return await (fragile if node.startswith("!") else do)(node)
        how, *parts = node
        match how:
            case "sequence":
                return [await run(part) for part in parts]
            case "gather":
                return await asyncio.gather(*map(run, parts))
            case "each":
                return await perdure.each(parts, run, parallel=2)
            case "group":
                async with asyncio.TaskGroup() as group:
                    tasks = [group.create_task(run(part)) for part in parts]
                return [task.result() for task in tasks]
            case "race":
                return await perdure.race(perdure.sleep("1h"), run(["sequence", *parts]))
            case "timeout":
                async with asyncio.timeout(3600):
                    return await run(["sequence", *parts])

    return await run(tree)
