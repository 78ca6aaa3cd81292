"""Flows whose steps an operator retries and resolves."""

import asyncio

import pydantic

import perdure
from perdure import flow, step
from tests.hosts import app


class Receipt(pydantic.BaseModel):
    cents: int

    @pydantic.field_validator("cents")
    @classmethod
    def from_euros(cls, euros):
        if euros < 0:
            raise ValueError("it must not be negative")
        return euros * 100


@step(retries=2, backoff="1h")
async def charge(name: str = "charge") -> Receipt:
    app.effect(name, workspace=perdure.context().workspace)
    if not app.is_open("bank"):
        raise perdure.StepError("The bank answered 503.", code="DOWN")
    return Receipt(cents=1)


@step
async def hang() -> int:
    app.effect("hang", workspace=perdure.context().workspace)
    await app.gate("never")
    return 0


@flow
async def pay(linger: bool = False) -> int:
    try:
        receipt = await charge()
    except perdure.StepError as error:
        await app.note(f"{error.code}: {error}")
        return -1
    if linger:
        await perdure.receive("go")
    return receipt.cents


@flow
async def pay_twice() -> list[int]:
    return [receipt.cents for receipt in await asyncio.gather(charge("first"), charge("second"))]


@step
async def look_up() -> str:
    return await perdure.Connection("crm").token()


@flow
async def unconnected() -> None:
    await look_up()
    await perdure.receive("go")


@flow
async def stuck() -> int:
    return await hang()


@flow(isolation="shared")
async def stuck_among_others() -> int:
    return await hang()


@flow
async def patient() -> list[str]:
    heard = await perdure.receive("go", type=str)
    await perdure.sleep("1h")
    return [heard]
