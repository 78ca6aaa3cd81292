"""An app that is written against the release and never edited. The release's workers begin its runs, ours end them."""

import asyncio
import enum
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Literal
from uuid import UUID

from pydantic import BaseModel, ConfigDict, Field, field_validator

import perdure
from perdure import data, flow, step
from tests.support.effects import effect, gate, is_open


class Size(enum.Enum):
    SMALL = "s"
    LARGE = "l"


class Line(BaseModel):
    sku: str
    price: Decimal
    size: Size = Size.SMALL


class Card(BaseModel):
    kind: Literal["card"] = "card"
    last4: str


class Transfer(BaseModel):
    kind: Literal["transfer"] = "transfer"
    iban: str


class Order(BaseModel):
    model_config = ConfigDict(populate_by_name=True)

    id: UUID = Field(alias="orderId")
    lines: list[Line]
    payment: Card | Transfer
    placed: datetime
    note: str | None = None
    labels: set[str] = set()


class Receipt(BaseModel):
    order: Order
    total: Decimal
    due: date | None = None


class Basket(BaseModel):
    lines: list[Line] = []
    coupon: str | None = None


class Cents(BaseModel):
    """The release validates a stored model again, so the steps after it were given the wrong amount."""

    amount: int

    @field_validator("amount")
    @classmethod
    def from_euros(cls, euros):
        return euros * 100


@dataclass
class Parcel:
    line: Line
    grams: int


class OutOfStock(Exception):
    def __init__(self, sku: str, line: Line):
        super().__init__(f"{sku} is out of stock")
        self.sku, self.line = sku, line


TEA, POT = Line(sku="tea", price=Decimal("4.50")), Line(sku="pot", price=Decimal(20), size=Size.LARGE)
ORDER = Order(
    orderId=UUID(int=17),
    lines=[TEA, POT],
    payment=Transfer(iban="DE02"),
    placed=datetime(2024, 2, 29, 12, tzinfo=UTC),
    labels={"gift", "fragile"},
)


def executed(name="step"):
    effect(name, package=perdure.__path__[0])


@step
async def echo(value):
    executed()
    return value


@step
async def note(value) -> None:
    executed()


@step
async def bill(order: Order) -> Receipt:
    executed()
    return Receipt(order=order, total=sum(line.price for line in order.lines))


@step
def pack(lines: list[Line]) -> dict[str, Parcel]:
    executed()
    return {line.sku: Parcel(line, 100) for line in lines}


@step
async def fee() -> Cents:
    executed()
    return Cents(amount=5)


@step
async def reserve(how: str) -> None:
    executed()
    raise {
        "own": OutOfStock("tea", TEA),
        "builtin": KeyError("tea"),
        "coded": perdure.StepError("Declined.", code="DECLINED", provider_status=402, retryable=False),
        "perdure's": perdure.NotFound("No such customer."),
        "group": ExceptionGroup("both", [KeyError("tea"), ValueError("pot")]),
    }[how]


@step(timeout=0.05)
async def hang() -> None:
    executed()
    await asyncio.Event().wait()


@step
async def held() -> None:
    executed("held")
    await gate("upgraded")


@step
async def declined() -> None:
    if not is_open("upgraded"):
        raise perdure.StepError("The card was declined.", code="DECLINED")


@step(retries=1000, backoff=1.5, max_backoff=1.5)
async def flaky() -> str:
    if not is_open("upgraded"):
        raise ConnectionError("Try again.")
    return "at last"


@step
async def sign(key: perdure.Secret) -> str:
    executed()
    return f"Bearer {key.reveal()}"


@step
async def backwards(text: str) -> str:
    executed()
    return text[::-1]


@perdure.transaction
async def book(connection, cents: int) -> int:
    executed()
    return await connection.fetchval("INSERT INTO ledger VALUES ($1) RETURNING cents", cents)


async def go() -> int:
    return await perdure.receive("go", type=int)


@flow
async def plain(n: int) -> int:
    return await echo(n) + 1


@flow
async def signalled() -> int:
    return await echo(1) + await go()


@flow
async def checkout(order: Order) -> Receipt:
    """Each model is given to a later step too, whose fingerprint then holds what the flow saw."""
    receipt = await bill(order)
    parcels = await pack([*receipt.order.lines, Line(sku="card", price=Decimal(0))])
    await note([receipt, parcels, await fee()])
    extra = await perdure.receive("line", type=Line)
    await note(extra)
    await go()
    return await bill(receipt.order.model_copy(update={"lines": [parcels["tea"].line, extra]}))


@flow
async def billed(order: Order) -> Receipt:
    return await bill(order)


@flow(state=Basket)
async def basket() -> Basket:
    await note(await perdure.wait_until(lambda basket: basket.lines))
    return await perdure.wait_until(lambda basket: len(basket.lines) == 3)


@basket.on("add")
def add(basket: Basket, line: Line) -> None:
    basket.lines.append(line)


@flow
async def killed() -> int:
    """Its worker is killed in `held`, once the steps before that are in a checkpoint."""
    total = sum([await echo(n) for n in range(10)]) + await book(100)
    await held()
    return total + await echo(1000)


@flow
async def caught() -> list[str]:
    seen = []
    try:
        await reserve("own")
    except OutOfStock as error:
        seen.append(f"{error}: {error.line.price}")
    for how in ("builtin", "coded", "perdure's", "group"):
        try:
            await reserve(how)
        except Exception as error:
            seen.append(f"{type(error).__name__} {getattr(error, 'code', '')}".strip())
    for late in (hang, lambda: perdure.receive("never", timeout=0.01)):
        try:
            await late()
        except TimeoutError:
            seen.append("late")
    try:
        await failing()
    except perdure.RunFailed as error:
        seen.append(error.error.code)
    await note(seen)
    await go()
    return seen


@flow
async def concurrent() -> list[int]:
    async with asyncio.TaskGroup() as group:
        first = group.create_task(echo(1))
        for _ in range(300):
            await asyncio.sleep(0)
        second = group.create_task(asyncio.wait_for(echo(2), 3600))
    values = [first.result(), second.result(), *await asyncio.gather(echo(3), echo(4))]
    values += await perdure.each([5, 6], echo)
    try:
        async with asyncio.timeout(0.01):
            await perdure.receive("never")
    except TimeoutError:
        await note([await perdure.now(), perdure.uuid(), perdure.random(), await perdure.patched("audit")])
    async with asyncio.timeout(3600):
        return [*values, await go()]


@flow
async def failing() -> int:
    value = await echo(8)
    await declined()
    return value


@flow
async def retrying() -> str:
    await echo(1)
    return await flaky()


@flow
async def large() -> int:
    text = await echo("7" * 200_000)
    return await go() + len(text)


@flow
async def tabular() -> int:
    table = await data.sql("SELECT range AS n FROM range(100)")
    more = await go()
    (row,) = await (await data.sql("SELECT sum(n)::int AS total FROM t", tables={"t": table})).to_rows()
    return row["total"] + more


@flow
async def secretive() -> list[str]:
    header = await sign(perdure.secret("API_KEY"))
    await go()
    return [await backwards(header), await backwards(await sign(perdure.secret("API_KEY")))]


@flow
async def approved(order: Order) -> bool:
    await bill(order)
    return bool(await perdure.approval("Ship it?"))


@flow
async def parent() -> list[Decimal | bool]:
    return [(await billed(ORDER)).total, await approved(ORDER)]


@flow
async def listening() -> int:
    return await echo(6) + (await perdure.wait_for_event("paid"))["n"]


@flow
async def chained(left: int) -> int:
    await echo(left)
    if left:
        await perdure.continue_as(chained(left - 1))
    return await go()
