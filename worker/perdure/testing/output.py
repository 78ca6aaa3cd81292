"""A simulated run's streams and progress. The rules are those of `perdure.store_output`."""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from collections.abc import AsyncGenerator
from typing import TYPE_CHECKING

from perdure.model import codec, units
from perdure.model.output import Output, Progress, Publish, Reset, StreamItem, position_of, to_item
from perdure.model.runs import Status
from perdure.model.text import check_name
from perdure.testing.errors import Stuck

if TYPE_CHECKING:
    from perdure.testing.memory_daemon import MemoryDaemon
    from perdure.testing.stored_run import StoredRun


class StoredOutput:
    """It is shared by the runs of a chain, and `part` is the id of one of them."""

    def __init__(self) -> None:
        self._streams: defaultdict[str, list[tuple[int, str, bytes | None]]] = defaultdict(list)
        self._count = 0
        self._places: set[tuple[str, str]] = set()
        self._unreset: defaultdict[tuple[str, str], dict[str, None]] = defaultdict(dict)  # the streams of each step
        self._progress: dict[tuple[str, str], tuple[bytes, units.Micros]] = {}

    def apply(self, part: str, effect: Output, now: units.Micros) -> None:
        if isinstance(effect, Publish):
            if effect.place is None:
                self._unreset[part, effect.step][effect.name] = None
            elif (part, effect.place) in self._places:
                return
            else:
                self._places.add((part, effect.place))
            self._add(effect.name, effect.step, effect.value)
        elif isinstance(effect, Reset):
            for name in self._unreset.pop((part, effect.step), ()):
                self._add(name, effect.step, None)
        elif effect.value is None:
            self._progress.pop((part, effect.step), None)
        else:
            self._progress[part, effect.step] = effect.value, now

    def _add(self, name: str, step: str, value: bytes | None) -> None:
        self._count += 1
        self._streams[name].append((self._count, step, value))

    def read(self, name: str, after: str | None) -> list[StreamItem]:
        items = self._streams.get(check_name(name, "A stream's name"), [])
        return [to_item(*item) for item in items[bisect_right(items, position_of(after), key=lambda item: item[0]) :]]

    def saved(self, part: str, step: str) -> bytes:
        return self._progress.get((part, step), (b"", 0))[0]

    def progress(self, part: str) -> list[Progress]:
        return [
            Progress(step, codec.decode(value), units.to_datetime(at))
            for (owner, step), (value, at) in self._progress.items()
            if owner == part
        ]


async def next_page(daemon: MemoryDaemon, run: StoredRun, name: str, after: str | None) -> list[StreamItem]:
    """Skips time until the stream has more. An empty page is its end."""
    read = run.output.read
    await daemon.skip(None, lambda: bool(read(name, after)) or run.status.finished or run.status is Status.PAUSED)
    if not (page := read(name, after)) and not run.status.finished:
        why = run.shown_reason or ""
        raise Stuck(f'The stream "{name}" has no more items, and the run of {run.flow.name} cannot end. {why}'.strip())
    return page


async def follow(
    daemon: MemoryDaemon, run: StoredRun, name: str, after: str | None
) -> AsyncGenerator[StreamItem, None]:
    while page := await next_page(daemon, run, name, after):
        for item in page:
            yield item
        after = page[-1].cursor
