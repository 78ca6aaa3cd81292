"""Which children of a finished run its replay resumes, so that their completed steps are not done again.

Each gets a link in the new run's log: a reusable entry that is not final, whose `ref` is the old child. The engine
finds an awaited child's link by its key and input, and a spawned child's by the id that the flow was given.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator

from msgspec.structs import replace

from perdure.model import codec
from perdure.model.entries import Entry, Kind, Phase, from_reusable
from perdure.model.replay.causes import Causes

# The phases of a link. A spawned child that an earlier replay has resumed may be running or done, and is only awaited.
RESUME, AWAIT = Phase.RETRYING, Phase.WAITING


def spawned_key(run_id: str) -> str:
    return f":spawned:{run_id}"


def is_spawn(entry: Entry) -> bool:
    """Whether it started a child without waiting. An awaited child's entry holds its result."""
    started = entry.kind is Kind.CHILD and entry.phase is Phase.COMPLETED and not entry.value
    return started and not entry.name.startswith("cancel:")


def link_in(entry: Entry) -> Entry | None:
    link = from_reusable(entry)
    return link if link and not link.final else None


def links(log: list[Entry], causes: Causes, cut: int, reused: Collection[Entry]) -> list[Entry]:
    """Links to every child that may have stopped short. `reused` are the outcomes that the replay keeps."""
    inherited = {link.key: link for link in map(link_in, log) if link}
    return [*_awaited(causes, cut, inherited), *_spawned(causes, reused, inherited)]


def _awaited(causes: Causes, cut: int, inherited: dict[str, Entry]) -> Iterator[Entry]:
    ended = {entry.key for n, entry in enumerate(causes.outcomes) if n < cut or entry.phase is Phase.COMPLETED}
    opened = {entry.key: entry for entry in causes.operations if entry.kind is Kind.CHILD and not entry.final}
    for key, entry in opened.items():
        # One that follows from work that is done again is done again too, as a step would be.
        if key not in ended and not entry.name.startswith("result:") and not causes.follows(entry):
            yield replace(entry, phase=RESUME, seen=cut)
    for key, link in inherited.items():
        if key not in opened and link.seen <= cut and not key.startswith(spawned_key("")):
            yield link


def _spawned(causes: Causes, reused: Collection[Entry], inherited: dict[str, Entry]) -> Iterator[Entry]:
    newest = {key: link.ref for key, link in inherited.items()}
    for entry in causes.operations:
        if entry.kind is Kind.CHILD and entry.name.startswith("result:") and entry.input:
            newest[spawned_key(codec.decode(entry.input)["spawned"])] = entry.ref
    # If the flow keeps a child's outcome, or its own cancelling of it, that stands.
    settled = {e.ref for e in reused if e.kind is Kind.CHILD and e.phase is not Phase.CANCELLED and not is_spawn(e)}
    for entry in reused:
        if is_spawn(entry) and entry.name.startswith("spawn:"):
            key = spawned_key(entry.ref)
            if (child := newest.get(key, entry.ref)) not in settled:
                yield Entry(Kind.CHILD, key, RESUME, 0, entry.at, ref=child)
