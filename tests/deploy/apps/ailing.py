"""Flows that are ill in each of the ways that an alert should notice."""

import perdure
from perdure import flow, step
from perdure.triggers import Schedule


@step
async def charge(ok: bool) -> None:
    if not ok:
        raise perdure.StepError("Declined", code="DECLINED", retryable=False)


@step(retries=5, backoff=3600)
async def send() -> None:
    raise perdure.StepError("Service unavailable", code="HTTP_503", retryable=True)


@flow
async def pay(ok: bool) -> None:
    await charge(ok)


@flow
async def notify() -> None:
    await send()


@flow(trigger=Schedule(every=1, overlap="skip"))
async def stuck() -> None:
    await perdure.receive("never")


@flow(trigger=Schedule(every=1))
async def doomed() -> None:
    await charge(False)
