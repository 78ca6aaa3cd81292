"""Flows for the tests of keys and answers on real workers."""

import asyncio
from dataclasses import dataclass, field

import perdure
from perdure import flow


@dataclass
class Tally:
    added: list[str] = field(default_factory=list)


@flow(state=Tally)
async def tally() -> None:
    while await perdure.receive("then") == "continue":
        await perdure.continue_as(tally())


@tally.on("add")
def add(tally: Tally, item: str) -> int:
    tally.added.append(item)
    return len(tally.added)


@flow(state=Tally)
async def clerk(tells: str) -> None:
    while True:
        request = await perdure.request("book", type=str)
        item = request.payload
        count = await perdure.change(lambda tally, item=item: add(tally, item))
        await asyncio.gather(perdure.signal(tells, "add", item), perdure.emit("booked", item), request.reply(count))


clerk.on("add")(add)
shared_clerk = flow(name="shared_clerk", state=Tally, isolation="shared")(clerk.function)
shared_clerk.on("add")(add)


@flow(state=Tally)
async def careless() -> None:
    token = perdure.secret("TOKEN").reveal()
    await perdure.change(lambda tally: tally.added.append(token))
    await (await perdure.request("reply")).reply(f"Bearer {token}")
    await perdure.receive("then")


class Unknown(Exception):
    """The worker has this file under another name than the tests do, so they do not have this class."""


@careless.on("tell")
def tell(tally: Tally, fails: bool) -> str:
    if fails:
        raise Unknown(f"Bearer {tally.added[0]}")
    return f"Bearer {tally.added[0]}"
