"""Steps, timers, signals, children, transactions, large values and chains."""

import asyncio
import random

import perdure
from perdure import step
from tests.chaos.flows.tokens import SIGNALS, execution, link, ordinary, walk, work

CARGO = 300_000  # bytes; too many to commit in a batch
QUEUED = 20


@step(pure=True)
async def compute(after: list[str]) -> str:
    return execution("compute", after)


@step(retries=1, backoff=0.05)
async def second_try(after: list[str]) -> str:
    token = execution("second_try", after)
    if perdure.context().attempt == 1:
        raise ConnectionError("the first attempt always fails")
    return token


@step
async def bulk(after: list[str]) -> tuple[str, bytes]:
    """Too large for the log, so it goes to S3."""
    return execution("bulk", after), random.randbytes(70_000)


@perdure.transaction(retries=5, backoff=0.05)
async def book(conn, after: list[str]) -> str:
    token, context = execution("book", after), perdure.context()
    await conn.execute("INSERT INTO ledger VALUES ($1, $2, $3)", context.run_id, context.step, token)
    await asyncio.sleep(random.uniform(0, 0.02))
    return token


@ordinary
async def straight() -> str:
    return await walk(3, await second_try([await compute([await walk(3)])]))


@ordinary
async def slow() -> str:
    """It outlasts a lease, so that a worker that was thought dead comes back while its successor is at work."""
    return await walk(12, longest=0.5)


@step
async def in_line() -> str:
    return await work("in_line", [], longest=0.5)


@ordinary(max_parallel_steps=1)
async def queued() -> str:
    """Each step starts as the one before it ends, without waiting for a commit. Only the hold stops the next."""
    return await link(await asyncio.gather(*(in_line() for _ in range(QUEUED))))


@ordinary
async def forked() -> str:
    return await link(await asyncio.gather(*(walk(3) for _ in range(3))))


@ordinary
async def drowsy() -> str:
    token = await walk(1)
    for seconds in (1.2, 0.05):  # the first parks the run
        await perdure.sleep(seconds)
        token = await link([token], slept=seconds)
    return token


@ordinary
async def attentive() -> tuple[str, list[int]]:
    """A sender whose answer was lost sends again, so a number may come twice."""
    token, heard = await walk(1), []
    while len(set(heard)) < SIGNALS:
        heard.append(await perdure.receive("next"))
    return await link([token]), heard


@ordinary
async def child(after: str) -> str:
    return await walk(2, after)


@ordinary
async def parent() -> str:
    token = await walk(1)
    return await link(await asyncio.gather(*(child(token) for _ in range(3))))


@ordinary
async def banker() -> str:
    return await link([await book([await book([await walk(1)])])])


@step
async def this_run() -> str:
    return perdure.context().run_id


@step
async def carrier(down_for: str) -> None:
    if perdure.context().run_id == down_for:
        raise perdure.StepError("The carrier is down.", code="DOWN", retryable=False)


@ordinary
async def shipment(after: str) -> str:
    token = await walk(1, after)
    await carrier(await this_run())
    return await book([token])


@ordinary
async def unlucky() -> str:
    """Its child fails, and gets further in every replay."""
    return await link([await shipment(await walk(1))])


@ordinary
async def hoarder() -> str:
    token, _ = await bulk([await walk(1)])
    await perdure.sleep(1.1)  # so that a replay has to fetch the value
    return await link([token])


def cargo_of(token):
    return random.Random(token).randbytes(CARGO)


@ordinary
async def crate(after: str, cargo: bytes) -> tuple[str, bytes]:
    assert cargo == cargo_of(after), "the input is damaged"
    token = await walk(1, after)
    return token, cargo_of(token)


@ordinary
async def freighter() -> str:
    token = await walk(1)
    crates = await asyncio.gather(*(crate(token, cargo_of(token)) for _ in range(2)))
    assert all(cargo == cargo_of(token) for token, cargo in crates), "a result is damaged"
    return await link([token for token, _ in crates])


@ordinary
async def chain(name: str, after: list[str], heard: list[int]) -> tuple[str, list[int]]:
    """Each of its runs takes one event."""
    event = await perdure.wait_for_event("turn", {"chain": name})
    token, heard = await link(after), [*heard, event["number"]]
    if not event["last"]:
        await perdure.continue_as(chain(name, [token], heard))
    return token, heard


@step
async def keep_watch() -> str:
    token = execution("keep_watch", [])
    await asyncio.sleep(3)
    return token


@ordinary(queue="steady")
async def vigil() -> str:
    """Gives the host with the long lease a step that is under way."""
    return await keep_watch()


@ordinary
async def patient() -> str:
    """Waits from the first fault to the last."""
    token = await walk(1)
    await perdure.receive("wake")
    return await link([token])
