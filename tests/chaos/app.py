"""The flows that chaos runs.

Every execution of a step makes a fresh token, records it beside the tokens that it was given, and returns it.
So the record shows which execution's result each later step acted on, and a run's output leads back to them all.
"""

import asyncio
import dataclasses
import inspect
import os
import random
import secrets
import time
from datetime import datetime

import perdure
from perdure import flow, step
from tests.support.effects import effect

RELEASE = int(os.environ.get("CHAOS_RELEASE", "1"))
RELEASES = range(1, RELEASE + 1)
SIGNALS = 4
CARGO = 300_000  # bytes; too many to commit in a batch


def execution(name, after, lasts=0.0, **more):
    token = f"token-{secrets.token_hex(6)}"
    effect(name, token=token, after=after, lasts=lasts, **more)
    return token


@step
async def link(after: list[str], longest: float = 0.02, version: int | None = None, slept: float = 0) -> str:
    token = execution("link", after, lasts := random.uniform(0, longest), version=version, slept=slept)
    await asyncio.sleep(lasts)
    return token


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


async def walk(steps, *after, **options):
    for _ in range(steps):
        after = [await link(list(after), **options)]
    return after[0]


@flow
async def straight() -> str:
    return await walk(3, await second_try([await compute([await walk(3)])]))


@flow
async def slow() -> str:
    """It outlasts a lease, so that a worker that was thought dead comes back while its successor is at work."""
    return await walk(12, longest=0.5)


@flow
async def forked() -> str:
    return await link(await asyncio.gather(*(walk(3) for _ in range(3))))


@flow
async def drowsy() -> str:
    token = await walk(1)
    for seconds in (1.2, 0.05):  # the first parks the run
        await perdure.sleep(seconds)
        token = await link([token], slept=seconds)
    return token


@flow
async def attentive() -> tuple[str, list[int]]:
    """A sender whose answer was lost sends again, so a number may come twice."""
    token, heard = await walk(1), []
    while len(set(heard)) < SIGNALS:
        heard.append(await perdure.receive("next"))
    return await link([token]), heard


@flow
async def child(after: str) -> str:
    return await walk(2, after)


@flow
async def parent() -> str:
    token = await walk(1)
    return await link(await asyncio.gather(*(child(token) for _ in range(3))))


@flow
async def banker() -> str:
    return await link([await book([await book([await walk(1)])])])


@step
async def this_run() -> str:
    return perdure.context().run_id


@step
async def carrier(down_for: str) -> None:
    if perdure.context().run_id == down_for:
        raise perdure.StepError("The carrier is down.", code="DOWN", retryable=False)


@flow
async def shipment(after: str) -> str:
    token = await walk(1, after)
    await carrier(await this_run())
    return await book([token])


@flow
async def unlucky() -> str:
    """Its child fails, and gets further in every replay."""
    return await link([await shipment(await walk(1))])


@flow
async def hoarder() -> str:
    token, _ = await bulk([await walk(1)])
    await perdure.sleep(1.1)  # so that a replay has to fetch the value
    return await link([token])


def cargo_of(token):
    return random.Random(token).randbytes(CARGO)


@flow
async def crate(after: str, cargo: bytes) -> tuple[str, bytes]:
    assert cargo == cargo_of(after), "the input is damaged"
    token = await walk(1, after)
    return token, cargo_of(token)


@flow
async def freighter() -> str:
    token = await walk(1)
    crates = await asyncio.gather(*(crate(token, cargo_of(token)) for _ in range(2)))
    assert all(cargo == cargo_of(token) for token, cargo in crates), "a result is damaged"
    return await link([token for token, _ in crates])


@flow
async def chain(name: str, after: list[str], heard: list[int]) -> tuple[str, list[int]]:
    """Each of its runs takes one event."""
    event = await perdure.wait_for_event("turn", {"chain": name})
    token, heard = await link(after), [*heard, event["number"]]
    if not event["last"]:
        await perdure.continue_as(chain(name, [token], heard))
    return token, heard


@dataclasses.dataclass
class Till:
    entries: list[str] = dataclasses.field(default_factory=list)


def enter(till, entry: str) -> int:
    till.entries.append(entry)
    return len(till.entries)


@flow(state=Till)
async def auditor(name: str) -> list[str]:
    """Returns the signals that it got, and then the events."""
    events = []
    while (event := await perdure.wait_for_event("paid", {"teller": name}))["entry"]:
        events.append(event["entry"])
    return (await perdure.state()).entries + events


@flow(state=Till)
async def teller(name: str) -> tuple[str, list[str]]:
    """Takes keyed signals and asks, changes its state, and tells its auditor by a signal and by an event."""
    token, told = await walk(1), await perdure.spawn(auditor(name))
    for _ in range(SIGNALS):
        request = await perdure.request("pay", type=str)
        token, entry = await link([token]), request.payload
        await request.reply(await perdure.change(lambda till, entry=entry: enter(till, entry)))
        await perdure.signal(told.id, "enter", entry)
        await perdure.emit("paid", {"teller": name, "entry": entry})
    await perdure.emit("paid", {"teller": name, "entry": None})
    return token, await told.result()


auditor.on("enter")(enter)
teller.on("enter")(enter)


@flow
async def patient() -> str:
    """Waits from the first fault to the last."""
    token = await walk(1)
    await perdure.receive("wake")
    return await link([token])


@step
async def segfault() -> None:
    os.kill(os.getpid(), 11)


@step(timeout=0.2)
async def block_the_loop() -> None:
    time.sleep(3600)


@flow
async def crasher() -> None:
    await segfault()


@flow
async def blocker() -> None:
    await block_the_loop()


def versioned(version):
    @flow(name="versioned", version=version)
    async def body() -> str:
        token = await link([], version=version)
        await perdure.sleep(1.1)
        return await link([token], version=version)

    return body


# Each release adds a version and keeps those before it.
globals().update({f"versioned_{version}": versioned(version) for version in RELEASES})

# Each release also adds a field to this state, and an argument to its flow.
Guestbook = dataclasses.make_dataclass(
    "Guestbook",
    [("visits", list[tuple[int, int]], dataclasses.field(default_factory=list))]
    + [(f"last_in_{release}", int, -1) for release in RELEASES],
    namespace={"__module__": __name__},
)


def with_an_option_for_each_release(body):
    kind = inspect.Parameter.KEYWORD_ONLY
    options = [inspect.Parameter(f"option_{release}", kind, default=False, annotation=bool) for release in RELEASES]
    body.__signature__ = inspect.signature(body).replace(parameters=options)
    return body


@flow(state=Guestbook)
@with_an_option_for_each_release
async def evolving(**options) -> tuple[str, list[str]]:
    token = await walk(1)
    await perdure.wait_until(lambda book: len(dict(book.visits)) == SIGNALS)
    return await link([token]), [name for name, chosen in options.items() if chosen]


@evolving.on("visit")
def visit(book, number: int):
    book.visits.append((number, RELEASE))
    setattr(book, f"last_in_{RELEASE}", number)


def schedule_of(release):
    return (None, "1s", "2s")[release % 3]


@flow(schedule=schedule_of(RELEASE))
async def ticker(scheduled_at: datetime) -> str:
    return await walk(1)
