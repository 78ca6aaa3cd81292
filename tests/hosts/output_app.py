"""The flows of the scenarios about streams, progress and limits."""

import asyncio

import perdure
from perdure import Limit, flow, step
from tests.hosts import app

ONE = Limit("one", concurrency=1)
HOURLY = Limit("hourly", rate="2/h")
ROOMY = Limit("roomy", rate="1000/s")


@step(retries=1, backoff=0)
async def speak(words: list[str], fail_once: bool = False) -> None:
    for word in words:
        perdure.stream(word)
    perdure.stream({"attempt": perdure.context().attempt}, "aside")
    if fail_once and perdure.context().attempt == 1:
        raise ConnectionError


@step
def speak_in_a_thread(word: str) -> None:
    perdure.stream(word)


@flow
async def speaks(fail_once: bool = False) -> None:
    perdure.stream("begin")
    await speak(["a", "b"], fail_once)
    await speak_in_a_thread("c")
    perdure.stream("end")


@step
async def speak_and_hold() -> None:
    perdure.stream("live")
    await app.gate("speech")


@flow
async def speaks_and_holds() -> None:
    await speak_and_hold()


@flow
async def narrates(rounds: int, parts: int = 1) -> None:
    async def narrate(name: str) -> None:
        for round in range(rounds):
            await app.note(name)
            perdure.stream(f"{name}{round}")

    try:
        await asyncio.gather(narrate("x"), narrate("y"), perdure.receive("go"))
        perdure.stream("waiting")
        await perdure.receive("go")
    finally:
        perdure.stream("finally")
    if parts > 1:
        await perdure.continue_as(narrates(0, parts - 1))


@step(retries=1, backoff=0)
async def count_to(total: int, fail_at: int) -> int:
    start = perdure.context().progress or {"done": 0}
    for done in range(start["done"] + 1, total + 1):
        perdure.progress({"done": done})
        if done == fail_at:
            raise ConnectionError
    await app.gate("count")
    return start["done"]


@flow
async def counts(total: int, fail_at: int) -> int:
    return await count_to(total, fail_at)


@step(stall=0.3)
async def go_quiet() -> None:
    perdure.progress("begun")
    await app.gate("never")


@flow
async def stalls() -> None:
    await go_quiet()


@step(limit=ONE)
async def hold_one(name: str) -> None:
    await app.hold(name)


@flow
async def holds_one(name: str, timeout: float | None = None) -> None:
    await hold_one.options(timeout=timeout)(name)


@flow
async def holds_many(names: list[str]) -> None:
    await asyncio.gather(*(hold_one(name) for name in names))


@flow
async def gives_up() -> str:
    waiting = asyncio.ensure_future(hold_one("unwanted"))
    await perdure.receive("stop")
    waiting.cancel()
    return await perdure.receive("go")


@step(limit=HOURLY, retries=5, backoff=0)
async def call_hourly(name: str, failures: int) -> None:
    await app.note(name)
    if perdure.context().attempt <= failures:
        raise ConnectionError


@flow
async def calls_hourly(name: str, failures: int = 0, waits: int = 0) -> None:
    await call_hourly(name, failures)
    for _ in range(waits):
        await perdure.receive("go")


@step(limit=ROOMY)
async def call_roomy(name: str, retry_after: float | None) -> None:
    await app.note(name)
    if retry_after:
        raise perdure.StepError("Slow down.", retry_after=retry_after)


@flow
async def calls_roomy(name: str, retry_after: float | None = None) -> None:
    await call_roomy(name, retry_after)
