"""What the next group commit has to do. Claims and services add to it, and the committer takes from it."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable
from typing import Generic, TypeVar

W = TypeVar("W")

_LINGER = 0.003


class CommitQueue(Generic[W]):
    def __init__(self) -> None:
        self._writers: dict[W, None] = {}
        self._wake = asyncio.Event()
        self._quorum = 0  # how many writers end the wait for a fuller batch

    def add(self, writer: W, *, urgent: bool) -> None:
        """Queues a writer. One that is not urgent wakes nobody, and goes with the next batch."""
        self._writers[writer] = None
        if urgent and len(self._writers) >= self._quorum:
            self._wake.set()

    def put_back(self, writers: Iterable[W]) -> None:
        """Queues writers again, ahead of those that were added since."""
        self._writers = dict.fromkeys(writers) | self._writers
        self.flush()

    def flush(self) -> None:
        if self._writers:
            self._wake.set()

    def wake(self) -> None:
        """Asks for a statement even if there is nothing to write."""
        self._wake.set()

    async def take(self) -> Iterable[W]:
        await self._wake.wait()
        self._wake.clear()
        writers, self._writers = self._writers, {}
        return writers

    async def linger(self, quorum: int) -> None:
        """Waits until so many writers have come, but only briefly."""
        if len(self._writers) < quorum:
            self._quorum = quorum
            self._wake.clear()
            timer = asyncio.get_running_loop().call_later(_LINGER, self._wake.set)
            await self._wake.wait()
            timer.cancel()
            self._quorum = 0
