"""What a replay must not reuse: the cancel that stopped the old run, and the blocks that its sagas undid.

A saga that undoes its block logs a mark with the block's `Span`. A replay that would go on from inside such a block
begins it again. It gets a mark of its own with that span and a salt, by which the engine gives all the span's keys
new idempotency keys: a provider would take the old ones for the charge that it has since refunded.
"""

from __future__ import annotations

import msgspec

from perdure.model import codec
from perdure.model.entries import Entry, Kind, Phase, from_reusable
from perdure.model.replay.causes import Causes, scope_of
from perdure.model.replay.children import link_in
from perdure.model.units import Micros

CANCEL = ":cancel"  # the key of the entry at which a flow was told that its run is cancelled
AFRESH = ":afresh/"
_UNDONE = ":undone/"


class Span(msgspec.Struct, frozen=True):
    """The keys that one scope gave out during a block, and all that are nested under them."""

    path: str
    # For each name, the occurrence before the block and the last one in it. Under "" are the numbers of tasks.
    ranges: dict[str, tuple[int, int]]
    undo_path: str  # the scope of its undo steps
    salt: str = ""

    def covers(self, key: str) -> bool:
        if not key.startswith(self.path):
            return False
        first, nested, _ = key[len(self.path) :].partition("/")
        name, _, number = ("", "", first) if nested and first.isdecimal() else first.partition("#")
        before, last = self.ranges.get(name, (0, 0))
        return before < int(number or 1) <= last


def span_of(key: str) -> Span:
    """The span of one operation, such as a child."""
    path = scope_of(key)
    name, _, number = key.removeprefix(path).partition("#")
    return Span(path, {name: (int(number or 1) - 1, int(number or 1))}, key)


def undone_mark(span: Span, epoch: int, at: Micros) -> Entry:
    return _mark(_UNDONE + span.undo_path, span, epoch, at)


def afresh_mark(span: Span, salt: str) -> Entry:
    return _mark(f"{AFRESH}{salt}/{span.undo_path}", msgspec.structs.replace(span, salt=salt), 0, 0)


def _mark(key: str, span: Span, epoch: int, at: Micros) -> Entry:
    return Entry(Kind.MARK, key, Phase.COMPLETED, epoch, at, value=codec.encode(msgspec.to_builtins(span)))


def span_in(mark: Entry) -> Span:
    return msgspec.convert(codec.decode(mark.value, reveal=True), Span)


def undone_blocks(log: list[Entry]) -> dict[str, Span]:
    """By the key of each one's mark."""
    return {entry.key: span_in(entry) for entry in log if entry.kind is Kind.MARK and entry.key.startswith(_UNDONE)}


def begun_again(log: list[Entry], kept: list[Entry]) -> list[Span]:
    """The undone blocks that a replay with these first entries does afresh."""
    standing = undone_blocks(kept)
    return [span for key, span in undone_blocks(log).items() if key not in standing]


def rewind(
    log: list[Entry], causes: Causes, target: int, failed_key: str | None, *, is_named: bool
) -> tuple[int, dict[str, Span]]:
    """Moves a replay's target back, to the cancel and out of every undone block. Also returns those blocks.

    A block that was wholly undone before the target stays as it was, since the flow went on from there. And whoever
    names a step of the undoing, or of the clean-up after a cancel, wants that done again, and not the work before it.
    """
    positions = {entry.key: position for position, entry in enumerate(causes.outcomes)}
    end, blocks, afresh = len(positions), undone_blocks(log), {}
    if not is_named or target == end or causes.outcomes[target].seen <= positions.get(CANCEL, end):
        target = min(target, positions.get(CANCEL, end))
    extents = []
    for mark, span in blocks.items():
        places = {key: positions.get(key, end) for key in causes.keys if span.covers(key)}
        undoing = [place for key, place in places.items() if key.startswith(span.undo_path)] or [end]
        ended_the_run = failed_key is not None and span.covers(failed_key)
        last = min(undoing) - 1 if is_named else end if ended_the_run else max(undoing)
        extents.append((last, min(places.values(), default=end), mark))
    for last, first, mark in sorted(extents, reverse=True):
        if last >= causes.start_of(target):
            target, afresh[mark] = min(target, first), blocks[mark]
    return target, afresh


def children_not_reused(log: list[Entry], kept: list[Entry]) -> dict[str, str]:
    """By id, the keys of the children that a replay with these first entries resumes or starts over."""
    settled = {(from_reusable(entry) or entry).key for entry in kept if not link_in(entry)}
    started = (entry for entry in log if entry.kind is Kind.CHILD and entry.ref and entry.key not in settled)
    return {entry.ref: entry.key for entry in started if not entry.name.startswith(("result:", "cancel:"))}


def unfinished_undos(log: list[Entry], spans: list[Span]) -> list[str]:
    """The keys of those blocks' undo steps that were begun and did not complete."""
    paths = tuple(span.undo_path for span in spans)
    last = {entry.key: entry for entry in log if entry.kind in (Kind.STEP, Kind.CHILD) and entry.key.startswith(paths)}
    return [key for key, entry in last.items() if entry.phase is not Phase.COMPLETED]
