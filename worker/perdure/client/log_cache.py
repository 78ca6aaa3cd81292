"""The indexed logs that were read last. A log only grows, so keeping one fresh costs what is new in it."""

from __future__ import annotations

import asyncio
from contextlib import suppress
from weakref import WeakValueDictionary

from perdure.client.log_index import LogIndex
from perdure.model.entries import Entry
from perdure.model.errors import Damaged
from perdure.model.limits import MIB
from perdure.store.logs import Logs

_BUDGET = 256 * MIB
_MOST_LOGS = 200
_TURN = 2000  # entries indexed before other tasks get the loop


class LogCache:
    def __init__(self, logs: Logs) -> None:
        self._logs = logs
        self._kept: dict[str, LogIndex] = {}  # the least recently used first
        self._readers: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def get(self, run_id: str, length: int) -> LogIndex:
        """The run's log, with at least `length` entries. The caller has checked its workspace."""
        async with self._readers.setdefault(run_id, asyncio.Lock()):
            index = self._kept.get(run_id) or LogIndex()
            if index.length < length:
                for count, entry in enumerate(await self._entries(run_id, index.length, length), 1):
                    index.add(entry)
                    if count % _TURN == 0:
                        await asyncio.sleep(0)
            self._keep(run_id, index)
            return index

    def _keep(self, run_id: str, index: LogIndex) -> None:
        self._kept.pop(run_id, None)
        while self._kept and (
            len(self._kept) >= _MOST_LOGS or index.size + sum(kept.size for kept in self._kept.values()) > _BUDGET
        ):
            del self._kept[next(iter(self._kept))]
        self._kept[run_id] = index

    async def _entries(self, run_id: str, known: int, length: int) -> list[Entry]:
        if known:
            with suppress(Damaged):
                if known + len(new := await self._logs.entries_after(run_id, known)) >= length:
                    return new
        # A read of the whole log survives a compaction meanwhile, and otherwise says what is wrong.
        return (await self._logs.load(run_id)).entries()[known:]
