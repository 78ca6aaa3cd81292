"""Flows that pass an application's own types around, for real workers and for the simulator."""

import asyncio
from typing import Annotated
from uuid import UUID, uuid4

import httpx
import pandas
import pydantic

import perdure
from perdure import flow, step
from tests.support.effects import effect


class Money:
    def __init__(self, cents, currency):
        self.cents, self.currency = cents, currency

    def __eq__(self, other):
        return vars(self) == vars(other)


perdure.register(Money, encode=lambda m: [m.cents, m.currency], decode=lambda v: Money(*v))


class Cat(pydantic.BaseModel):
    name: str


class Dog(pydantic.BaseModel):
    name: str


class Order(pydantic.BaseModel):
    cents: Annotated[int, pydantic.AfterValidator(lambda euros: euros * 100)]
    pet: Cat | Dog | None = None
    note: str = ""
    _source: str = "unknown"


def an_order():
    order = Order(cents=5, pet=Dog(name="Rex"))
    order._source = "web"
    return order


def is_intact(order):
    return order == an_order() and order.model_fields_set == {"cents", "pet"}


class Basket(pydantic.BaseModel):
    orders: list[Order] = []


@step
async def load() -> Order:
    effect("load")
    return an_order()


@step
def total(order: Order) -> Money:
    return Money(pandas.Series([order.cents, 0]).sum(), "EUR")


@step
async def witness(seen: object) -> None:
    """A replay that saw anything else would diverge here."""
    effect("witness", seen=seen)


@flow
async def hand_back(order: Order) -> Order:
    return order


@flow(state=Basket)
async def everywhere(given: Order) -> tuple[Order, Money]:
    orders = {"input": given, "step": await load(), "child": await hand_back(given)}
    orders["signal"] = await perdure.receive("order", Order)
    orders["state"] = (await perdure.wait_until(lambda basket: len(basket.orders) == 2)).orders[0]
    money = await total(given)
    await witness([place for place, order in orders.items() if is_intact(order)])
    await perdure.receive("go")
    return orders["step"], money


@everywhere.on("add")
def add(basket: Basket, order: Order) -> None:
    basket.orders.append(order)


class Draft(pydantic.BaseModel):
    id: UUID = pydantic.Field(default_factory=uuid4)


@flow
async def drafts(draft: Draft) -> UUID:
    await witness(str(draft.id))
    await perdure.receive("go")
    return draft.id


class Login(pydantic.BaseModel):
    password: pydantic.SecretStr


@step(retries=3, backoff=0)
async def log_in() -> Login:
    effect("log in")
    return Login(password="hunter2")


@flow
async def logs_in() -> None:
    await log_in()


async def raises(error):
    raise error


@step(retries=3, backoff=0)
async def fan_out() -> None:
    effect("fan out")
    async with asyncio.TaskGroup() as group:
        group.create_task(raises(KeyError("sku")))
        group.create_task(raises(perdure.StepError("Declined", code="DECLINED", retryable=False)))


@step
async def fetch() -> None:
    async with httpx.AsyncClient(transport=httpx.MockTransport(lambda _: httpx.Response(404))) as client:
        (await client.get("http://127.0.0.1/")).raise_for_status()


@flow
async def sorts_failures() -> list:
    seen = []
    try:
        await fan_out()
    except* KeyError as group:
        seen.append(repr(group.exceptions))
    except* perdure.StepError as group:
        seen.append(group.exceptions[0].code)
    try:
        await fetch()
    except httpx.HTTPStatusError as error:
        seen.append(error.response.status_code)
    await witness(seen)
    await perdure.receive("go")
    return seen


@flow
async def lets_a_part_escape() -> None:
    try:
        await fan_out()
    except* KeyError:
        pass
