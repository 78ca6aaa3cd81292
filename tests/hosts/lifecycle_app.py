"""Flows that clean up, undo their work and hold keys. A real worker loads this file, and the simulator imports it."""

import asyncio

import perdure
from perdure import flow, step
from tests.hosts import app
from tests.hosts.app import hold, needs, note


def _done(name: str) -> None:
    app.effect(name, workspace=perdure.context().workspace)


# Clean-up


@flow(cleanup="10m")
async def tidy(name: str = "tidy", then: str = "note") -> None:
    try:
        await note(f"{name} began")
        await perdure.receive("never")
    finally:
        if then == "hold":
            await hold(f"{name} cleaning")
        elif then == "raise":
            raise ValueError("The drawer is stuck")
        await note(f"{name} cleaned")


@flow(cleanup="10m")
async def busy() -> str:
    try:
        await hold("work")
        await note("after")
    except asyncio.CancelledError as cancel:
        await note(str(cancel))
        await perdure.sleep(0.01)
        await perdure.spawn(survivor())
    return "swallowed"


@flow
async def survivor() -> str:
    return await perdure.receive("go", type=str)


@flow(cleanup=0.3)
async def stubborn() -> None:
    try:
        await hold("work")
    finally:
        await hold("for ever")


@flow(cleanup="10m")
async def family() -> None:
    await perdure.spawn(tidy("spawned", "hold"))
    try:
        await tidy("awaited", "hold")
    finally:
        await note("parent cleaned")


@flow
async def careless() -> None:
    await tidy("child")


# Sagas


@step
async def charge() -> str:
    _done("charge")
    return perdure.context().idempotency_key


@step
async def refund(receipt: str) -> str:
    _done("refund")
    if app.is_open("refunds are down"):
        raise perdure.StepError("No refunds today.", code="DOWN")
    return perdure.context().idempotency_key


@flow
async def purchase(wait: bool = False, after: bool = False) -> str:
    await note("validate")
    async with perdure.saga() as saga:
        await note("reserve")
        saga.undo(note, "release")
        receipt = await charge()
        saga.undo(refund, receipt)
        if wait:
            await perdure.receive("ship")
        await needs("shipping")
    if after:
        await perdure.receive("review")
    return receipt


@flow
async def wholesale() -> str:
    return await purchase()


@flow
async def tender() -> str:
    await note("quote")
    return await wholesale()


@flow
async def slow_undo() -> None:
    async with perdure.saga() as saga:
        saga.undo(note, "last")
        saga.undo(hold, "undoing")
        saga.undo(note, "first")
        await needs("shipping")


# Deadlines and failures


@flow
async def alert(run_id: str, error: perdure.ErrorInfo) -> None:
    await note(f"alert {error.code} {run_id}")


@flow(on_failure=alert)
async def watched(how: str = "fail") -> None:
    await (needs("supply") if how == "fail" else perdure.receive("never") if how == "wait" else note("fine"))


@flow(on_failure=alert, timeout=0.2)
async def too_slow() -> None:
    await hold("for ever")


@flow(on_failure=alert)
async def broken_alert(run_id: str, error: dict) -> None:
    await note(f"fields {sorted(error)}")
    await needs("pager")


@flow(on_failure=broken_alert)
async def badly_watched() -> None:
    await needs("supply")


@flow(deadline=0.3)
async def hurried() -> None:
    await perdure.continue_as(survivor())


@flow
async def with_options(key: str | None = None) -> str:
    perdure.tag("added")
    return await survivor().options(key=key, priority=7, tags=["child"])


@flow
async def impatient_parent() -> str:
    try:
        return await survivor().options(deadline=0.2, delay="1h")
    except perdure.RunFailed as failed:
        return failed.error.code


# Keys


@flow(exclusive="account")
async def turn(account: str, name: str = "", parts: int = 1) -> str:
    await note(f"{name} in")
    said = await perdure.receive("go", type=str | None)
    if said == "fail":
        await needs("luck")
    if parts > 1:
        await perdure.continue_as(turn(account, name, parts - 1))
    await note(f"{name} out")
    return name


@flow(exclusive="account")
async def mover(account: str, to: str | None = None) -> None:
    await perdure.receive("go")
    if to:
        await perdure.continue_as(mover(to))


@flow(exclusive=True, overlap="skip")
async def single(name: str) -> str:
    await note(name)
    await perdure.receive("go")
    return name


@flow
async def wants_single() -> str:
    return await single("child")


@flow(exclusive="page", overlap="replace", cleanup="10m")
async def render(page: str, name: str) -> str:
    try:
        await note(f"{name} in")
        await perdure.receive("go")
        return name
    except asyncio.CancelledError:
        await hold(f"{name} cleaning")
        raise


@flow(exclusive="account")
async def nested(account: str, inner: str | None = None) -> str:
    return await between(inner) if inner else account


@flow
async def between(account: str) -> str:
    try:
        return await nested(account)
    except perdure.RunFailed as failed:
        return failed.error.code


@flow
async def takes_turn(name: str) -> str:
    return await turn("a", name)


@flow(exclusive="user")
async def cart(user: str, items: int = 1) -> None:
    for _ in range(items):
        await note(await perdure.receive("add", type=str))
    await hold("closing")


@flow(exclusive="user")
async def deaf(user: str) -> None:
    await note("deaf")


@flow(exclusive="page")
async def index(page: str, text: str) -> str:
    await hold("indexing")
    return text
