"""A shop whose bank can be down."""

from dataclasses import dataclass
from datetime import datetime

import perdure
from perdure import flow, step
from perdure.triggers import Schedule
from tests.support.effects import blocking_gate, effect, gate, is_open


@dataclass
class Receipt:
    number: str


@step
async def reserve(order: str) -> None:
    effect("reserve")


@step(retries=5, backoff="1h")
async def charge(order: str) -> Receipt:
    effect("charge")
    if not is_open("bank"):
        raise perdure.StepError("The bank answered 503.", code="BANK_DOWN", provider_status=503)
    return Receipt(f"R-{order}")


@step
async def ship(receipt: Receipt) -> str:
    effect("ship")
    return receipt.number


@flow(queue="payments")
async def checkout(order: str) -> str:
    await reserve(order)
    return await ship(await charge(order))


@flow
async def taken_home(order: str) -> None:
    await reserve(order)
    await charge(order)


@step
async def hold() -> None:
    effect("hold")
    await gate("hold")


@flow(queue="payments")
async def slow() -> None:
    await hold()
    await reserve("after")


@flow(queue="payments", concurrency=1, rate="2/h")
async def limited() -> None:
    await reserve("limited")


@flow
async def quick(n: int = 0) -> int:
    return n


@flow
async def napping() -> None:
    while True:
        await perdure.sleep(1.1)
        await reserve("awake")


@step(retries=1000, backoff=0.3, max_backoff=0.3)
async def knock() -> str:
    effect("knock")
    raise perdure.StepError("Nobody is in.", code="OUT")


@flow
async def knocking() -> str:
    answer = await knock()
    await perdure.receive("go")
    return answer


@step(retries=1, backoff="1h", timeout=0.1)
def freeze() -> None:
    blocking_gate("never")


@flow
async def frozen() -> None:
    try:
        await freeze()
    except TimeoutError:
        await perdure.receive("go")


@flow
async def fragile() -> None:
    await check()


@step
async def check() -> None:
    if not is_open("bank"):
        raise perdure.StepError("The bank answered 503.", code="BANK_DOWN")


@flow
async def nested(depth: int) -> None:
    await (between(depth - 1) if depth else fragile())


@flow
async def between(depth: int) -> None:
    await nested(depth)


@flow
async def listening() -> None:
    await perdure.receive("go")


@flow
async def family() -> None:
    await listening()


@flow(max_runs_per_minute=2)
async def report(customer: str, scheduled_at: datetime | None = None) -> list[str]:
    return [customer, scheduled_at.isoformat()]


@flow(schedule=Schedule("0 9 1 1 *", timezone="Europe/Berlin"))
async def new_year(scheduled_at: datetime) -> str:
    return scheduled_at.isoformat()


@step
async def header() -> str:
    return f"Bearer {perdure.secret('BANK_KEY').reveal()}"


@step
async def size(text: str) -> int:
    return len(text)


@step
async def filler() -> str:
    return "x" * 300_000


@flow
async def audited(note: str) -> None:
    await size(await header())
    await size(note)
    await size(await filler())
    pending = perdure.approval("Go on?")
    await size(pending.link)
    await size("plain")
    await pending
