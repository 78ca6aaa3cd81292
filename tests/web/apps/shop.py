"""Flows that give the page and the API something of each kind to show."""

import asyncio
import enum
from dataclasses import dataclass, field
from datetime import date
from typing import Annotated, Any

import msgspec

import perdure
from perdure import flow, step
from perdure.data import sql
from tests.support.effects import effect, gate, is_open


@step
async def reserve(order: str) -> dict:
    effect("reserve")
    return {"order": order, "warehouse": "Rotterdam"}


@step
async def price(line: int) -> int:
    return 250 + line


@step(retries=1, backoff=0.01)
async def charge(order: str, cents: int) -> str:
    print(f"charging {cents} cents")
    if not is_open(f"pay-{order}"):
        raise perdure.StepError("Too many requests", code="RATE_LIMIT", provider_status=429, detail={"quota": "cards"})
    return "ch_1"


@step
async def label(order: str) -> str:
    return f"label-{order}"


@flow
async def ship(order: str) -> str:
    return await label(order)


@flow
async def checkout(order: str, lines: int = 2) -> str:
    await reserve(order)
    cents = sum(await perdure.each(range(lines), price))
    await charge(order, cents)
    return await ship(order)


@flow
async def basket(order: str) -> str:
    return await checkout(order, 0)


@step
async def same(value: Any) -> Any:
    return value


@flow
async def echo(value: Any = None, number: int = 0) -> Any:
    return await same([value, number])


@flow
async def refund(cents: int = 120_000) -> perdure.Decision:
    asking = perdure.approval(f"Refund {cents} cents?")
    await same(f"Please decide at {asking.link}")
    return await asking


class Speed(enum.Enum):
    STANDARD = "standard"
    EXPRESS = "express"


@dataclass
class Address:
    street: str
    floor: int | None = None


@dataclass
class Delivery:
    account: int
    parcels: Annotated[int, msgspec.Meta(ge=1)]
    day: date
    address: Address
    speed: Speed = Speed.STANDARD
    fragile: bool = False
    notes: list[str] = field(default_factory=list)


@flow
async def deliver() -> Delivery:
    return await perdure.form(Delivery, "Where should it go?")


@flow(state=list)
async def listen() -> Any:
    return await perdure.receive("go")


@listen.on("note")
def note(notes: list[str], text: str) -> list[str]:
    return [*notes, text]


@flow
async def paid() -> Any:
    return await perdure.wait_for_event("paid")


@step
async def hold(name: str) -> None:
    effect("held")
    await gate(name)


@flow
async def held(name: str) -> None:
    await hold(name)
    await price(1)


@flow
async def batches(size: int) -> None:
    while await perdure.receive("more"):
        for line in range(size):
            await price(line)


@step
async def bulky() -> str:
    return "x" * 100_000


@flow
async def report() -> int:
    perdure.tag("reports")
    table, _ = await asyncio.gather(
        sql("SELECT range AS n, 'row ' || range AS title FROM range(30)", name="sales"), bulky()
    )
    return table.rows


@flow(spend_cap=1)
async def costly() -> None:
    perdure.spend(2)
    await price(1)


@step
async def move_money(cents: int) -> None:
    pass


@step
async def dispatch() -> None:
    raise perdure.StepError("The carrier is down.", retryable=False)


@flow
async def refunded() -> None:
    await move_money(5)
    try:
        await dispatch()
    except perdure.StepError:
        await move_money.options(name="refund")(-5)
        raise


@flow
async def chatty(text: str) -> None:
    perdure.log.info("got", note=text)
    perdure.log.info(text)


@step(retries=20, backoff="10m")
async def bill(customer: str) -> int:
    effect("bill", customer=customer)
    if customer == "stranger" and not is_open("billing"):
        raise perdure.StepError("No such customer", code="UNKNOWN_CUSTOMER", retryable=False)
    if not is_open("billing"):
        raise perdure.StepError("The billing service is unavailable", code="HTTP_503", provider_status=503)
    return 900


@flow
async def renew(customer: str) -> int:
    await reserve(customer)
    return await bill(customer)


@step(retries=1, backoff=0.01)
async def draft() -> None:
    first = perdure.context().attempt == 1
    perdure.stream("Once" if first else "Twice")
    perdure.stream(" upon")
    perdure.progress({"words": 2})
    effect("drafted")
    await gate("rewrite")
    if first:
        raise perdure.StepError("Not good enough")


@flow(cleanup="1h")
async def narrate() -> None:
    perdure.stream("<img src=x onerror=alert(1)>")
    try:
        await draft()
        request = await perdure.request("double", type=int)
        await request.reply(2 * request.payload)
        await perdure.receive("the end")
    finally:
        await perdure.sleep("30m")


@step(limit=perdure.Limit("crm", rate="1/h"))
async def look_up() -> None:
    pass


@flow(exclusive="account")
async def enrich(account: str) -> None:
    await look_up()
    await look_up()
