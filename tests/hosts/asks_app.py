"""The flows of the scenarios about keys, answers, changes and the messages that flows send."""

import asyncio
from dataclasses import dataclass, field

import perdure
from perdure import flow
from tests.hosts.app import hold, needs, note, price


@dataclass
class Line:
    item: str
    count: int = 1


@dataclass
class Cart:
    lines: list[Line] = field(default_factory=list)
    total: int = 0


@flow(state=Cart)
async def cart() -> list[str]:
    while await perdure.receive("then") == "continue":
        await perdure.continue_as(cart())
    return [line.item for line in (await perdure.state()).lines]


@cart.on("add")
def add(cart: Cart, item: str) -> list[Line]:
    cart.lines.append(Line(item))
    if item == "truffle":
        raise KeyError(item)
    return cart.lines


@cart.on("spoil")
def spoil(cart: Cart, how: str):
    cart.total = "a lot" if how == "state" else 1
    return "x" * 2**20 if how == "answer" else "fine"


@flow
async def desk() -> None:
    """Each request says what to do with it."""
    while True:
        request = await perdure.request("do", type=str)
        await note(request.payload)
        match request.payload:
            case "end":
                return
            case "continue":
                await perdure.receive("go")
                await perdure.continue_as(desk())
            case "slowly":
                await perdure.receive("go")
            case "ship":
                await needs("carrier")
        await request.reply(request.payload.upper())


@flow
async def quoter() -> int:
    request = await perdure.request("quote")
    await request.reply(cents := await price())
    await needs("carrier")
    return cents


@flow
async def busy_desk() -> None:
    request = await perdure.request("do")
    await request.reply("at once")
    await hold("first")


@flow
async def sender(to: str, items: list[str]) -> str:
    try:
        await asyncio.gather(*(perdure.signal(to, "add", item) for item in items))
    except (perdure.NotFound, perdure.Refused) as error:
        return f"{type(error).__name__}: {error}"
    return "sent"


@flow
async def announcer(to: str) -> None:
    cents = await price()
    await perdure.signal(to, "add", "fixed")
    await perdure.signal(to, "add", str(cents))
    await perdure.emit("news", "fixed")
    await perdure.emit("news", cents)
    await needs("carrier")


@flow
async def audience() -> list:
    heard = []
    while (news := await perdure.wait_for_event("news")) != "over":
        heard.append(news)
    return heard


def raise_total(cart: Cart, cents: int) -> int:
    cart.total += cents
    return cart.total


@flow(state=Cart)
async def till(waits: bool = False) -> int:
    await perdure.change(lambda cart: raise_total(cart, 1))
    cents = await price()
    await perdure.change(lambda cart: raise_total(cart, cents))
    if waits:
        await perdure.wait_until(lambda cart: cart.lines)
    try:
        await needs("carrier")
    except perdure.StepError:
        await perdure.change(lambda cart: raise_total(cart, 10_000))
        raise
    return await perdure.change(lambda cart: raise_total(cart, 20))


till.on("add")(add)
