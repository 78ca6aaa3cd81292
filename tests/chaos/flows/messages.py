"""Keyed signals, asks, changes of state, and a flow's own signals and events."""

import dataclasses

import perdure
from tests.chaos.flows.tokens import SIGNALS, link, ordinary, walk


@dataclasses.dataclass
class Till:
    entries: list[str] = dataclasses.field(default_factory=list)


def enter(till, entry: str) -> int:
    till.entries.append(entry)
    return len(till.entries)


@ordinary(state=Till)
async def auditor(name: str) -> list[str]:
    """Returns the signals that it got, and then the events."""
    events = []
    while (event := await perdure.wait_for_event("paid", {"teller": name}))["entry"]:
        events.append(event["entry"])
    return (await perdure.state()).entries + events


@ordinary(state=Till)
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
