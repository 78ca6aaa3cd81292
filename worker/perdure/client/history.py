"""A run's log in pages: as steps, as a tree of bars, as a lane for each claim, and as lines."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import TYPE_CHECKING, Literal, TypeVar

import msgspec

from perdure.client import reading, timeline
from perdure.client.log_index import LogIndex, Node
from perdure.model import codec, failures, units
from perdure.model.entries import Entry, Kind, Phase
from perdure.model.errors import InvalidInput, NotFound
from perdure.model.pointers import is_pointer
from perdure.model.runs import (
    Attempt,
    Bar,
    ClaimInfo,
    Lane,
    LogLine,
    Page,
    Share,
    Status,
    StepDetail,
    StepInfo,
    Timeline,
)

if TYPE_CHECKING:
    from perdure.client.session import Session

Part = Literal["from_log", "executed", "in_flight"]
T = TypeVar("T")

_LANE_STEPS = 12


async def read_history(session: Session, run_id: str) -> History:
    row = await session.about(run_id, "run_standing")
    index = await session.log_cache.get(session.checked_id(run_id), row["entries"])
    blamed = failures.decode_error(row["error"]).step if row["error"] else None
    return History(index, Status(row["status"]), reading.claims(row), blamed)


async def read_output(session: Session, run_id: str, key: str) -> object:
    history = await read_history(session, run_id)
    last = history._step_node(key).entries[-1]
    if last.phase is Phase.COMPLETED and is_pointer(last.value):
        return codec.decode(await session.logs.get_value(last.value))
    return history.step(key).output


class History:
    """A run's log, read in pages. `Run.history` makes one.

    A page costs the same whatever the log's length. For the next page, pass the last one's `next` as `cursor`.
    """

    def __init__(self, index: LogIndex, status: Status, claims: list[ClaimInfo], blamed: str | None) -> None:
        self._index = index
        self._status = status
        self._claims = claims
        self._blamed = blamed

    def steps(self, *, cursor: str | None = None, limit: int = 100) -> Page[StepInfo]:
        """Returns a page of the run's steps, in the order in which they began."""
        nodes = _page(self._index.steps, cursor, limit)
        return Page(self._describe(nodes.items), nodes.next)

    def step(self, key: str) -> StepDetail:
        """Returns the step with this key, with each of its attempts."""
        node = self._step_node(key)
        (step,) = self._describe([node])
        latest = {(entry.epoch, entry.attempt): entry for entry in node.entries if entry.kind is Kind.STEP}
        return StepDetail(**msgspec.structs.asdict(step), tries=[_attempt(entry, step) for entry in latest.values()])

    def lines(self, *, step: str | None = None, cursor: str | None = None, limit: int = 100) -> Page[LogLine]:
        """Returns a page of the lines that the run printed and logged, or only those of the step with this key."""
        lines = _page(self._index.lines if step is None else self._index.lines_of.get(step, []), cursor, limit)
        return Page([timeline.line(entry) for entry in lines.items], lines.next)

    def timeline(
        self, *, parent: str = "", around: str | None = None, cursor: str | None = None, limit: int = 100
    ) -> Timeline:
        """The bars directly under `parent`. With `around`, the page that leads to that key."""
        index = self._index
        failed_step = self._blamed if self._blamed in index.nodes else index.first_failed
        if not parent and not index.nodes:
            return Timeline([], previous=None, parent=None, failed_step=None)
        node = self._node(parent)
        if cursor is None and (target := index.nodes.get(around or "")):
            while target and target.parent is not node:
                target = target.parent
            cursor = str(target.place - target.place % units.count(limit, "limit")) if target else None
        page, first = _page(node.children, cursor, limit), _position(cursor)
        return Timeline(
            [self._bar(_unwrapped(child)) for child in page.items],
            page.next,
            previous=str(max(0, first - limit)) if first else None,
            parent=self._bar(node),
            failed_step=failed_step,
        )

    def lanes(self, *, cursor: str | None = None, limit: int = 20) -> Page[Lane]:
        """The claims, newest first, each with the first page of each part."""
        older = [claim for claim in reversed(self._claims) if cursor is None or claim.epoch < _position(cursor)]
        claims = older[: units.count(limit, "limit")]
        lanes = [
            Lane(
                **msgspec.structs.asdict(claim),
                from_log=self._share(claim, "from_log", None, _LANE_STEPS),
                executed=self._share(claim, "executed", None, _LANE_STEPS),
                in_flight=self._share(claim, "in_flight", None, _LANE_STEPS),
            )
            for claim in claims
        ]
        return Page(lanes, str(claims[-1].epoch) if len(older) > limit else None)

    def lane(self, epoch: int, part: Part, *, cursor: str | None = None, limit: int = 100) -> Share:
        """Returns a further page of one part of a claim's lane: "from_log", "executed" or "in_flight"."""
        for claim in self._claims:
            if claim.epoch == epoch:
                return self._share(claim, part, cursor, limit)
        raise NotFound(f"The run has no claim {epoch}.")

    def _share(self, claim: ClaimInfo, part: Part, cursor: str | None, limit: int) -> Share:
        entries: list[Entry]
        bar: Callable[[Entry], Bar]
        if part == "in_flight":
            entries = list(self._index.in_flight.get(claim.epoch, {}).values())
            places, bar = range(len(entries)), lambda entry: _in_flight(entry, claim)
        else:
            entries, bar = self._index.outcomes, lambda entry: self._bar(self._index.nodes[entry.key])
            first, end = (bisect_left(entries, claim.epoch + more, key=attrgetter("epoch")) for more in (0, 1))
            # A claim that did not get to the end of the log cannot say how far it got.
            places = range(first, end) if part == "executed" else range(0 if claim.replayed is None else first)
        page = _page(places, cursor, limit)
        return Share([bar(entries[place]) for place in page.items], page.next, count=len(places))

    def _node(self, key: str) -> Node:
        if key not in self._index.nodes:
            raise NotFound(f'The run has no step "{key}".')
        return self._index.nodes[key]

    def _step_node(self, key: str) -> Node:
        if not (node := self._node(key)).entries:
            raise NotFound(f'"{key}" holds steps, and is none itself.')
        return node

    def _describe(self, nodes: list[Node]) -> list[StepInfo]:
        return timeline.steps([entry for node in nodes for entry in node.entries], self._claims, self._status)

    def _bar(self, node: Node) -> Bar:
        bar = Bar(
            key=node.key,
            kind="scope",
            status=self._scope_status(node),
            started_at=units.to_datetime(node.began),
            duration_ms=None if node.unfinished else (node.ended - node.began) / 1000,
            nested=len(node.children),
            steps=node.steps,
            unfinished=node.unfinished,
            failed=node.failed,
        )
        if node.entries:
            bare = [_without_payloads(entry) for entry in node.entries]
            (step,) = timeline.steps(bare, self._claims[-1:], self._status)
            for field in ("kind", "status", "started_at", "duration_ms", "attempts", "child_id", "rows", "resolved_by"):
                setattr(bar, field, getattr(step, field))
            bar.retrying = node.entries[-1].phase is Phase.RETRYING and not self._status.finished
        return bar

    def _scope_status(self, node: Node) -> str:
        if node.failed:
            return "failed"
        if node.unfinished:
            return "cancelled" if self._status.finished else self._status.value
        return "completed"


def _unwrapped(node: Node) -> Node:
    """A scope with one thing in it is shown as that thing."""
    while not node.entries and len(node.children) == 1:
        node = node.children[0]
    return node


def _without_payloads(entry: Entry) -> Entry:
    return msgspec.structs.replace(entry, input=b"", value=b"" if entry.phase is Phase.COMPLETED else entry.value)


def _attempt(entry: Entry, step: StepInfo) -> Attempt:
    failed = entry.phase in (Phase.FAILED, Phase.RETRYING)
    status = "failed" if failed else entry.phase.name.lower()
    if unended := entry.phase is Phase.STARTED:
        status = "interrupted" if entry.epoch in step.interrupted_in else step.status
    return Attempt(
        number=entry.attempt,
        epoch=entry.epoch,
        status=status,
        started_at=units.to_datetime(entry.at),
        duration_ms=None if unended else entry.duration / 1000,
        error=failures.decode_error(entry.value) if failed else None,
    )


def _in_flight(entry: Entry, claim: ClaimInfo) -> Bar:
    return Bar(
        key=entry.key,
        kind=entry.kind.name.lower(),
        status="interrupted" if claim.ended else "running",
        started_at=units.to_datetime(entry.at),
        duration_ms=None,
        attempts=entry.attempt,
    )


def _position(cursor: str | None) -> int:
    if cursor is not None and not (cursor.isascii() and cursor.isdigit() and len(cursor) < 19):
        raise InvalidInput(f"The cursor {cursor!a} is not one that a page gave.")
    return int(cursor or 0)


def _page(items: Sequence[T], cursor: str | None, limit: int) -> Page[T]:
    end = (first := _position(cursor)) + units.count(limit, "limit")
    return Page(list(items[first:end]), str(end) if end < len(items) else None)
