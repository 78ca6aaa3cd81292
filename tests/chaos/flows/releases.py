"""The flows that change with each release."""

import dataclasses
import inspect
from datetime import datetime

import perdure
from perdure import flow
from tests.chaos.flows.tokens import RELEASE, SIGNALS, link, ordinary, walk

RELEASES = range(1, RELEASE + 1)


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


@ordinary(state=Guestbook)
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


@ordinary(schedule=schedule_of(RELEASE))
async def ticker(scheduled_at: datetime) -> str:
    return await walk(1)
