"""Steps that fail together: those of a whole document, or those under a step that may fail."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

R = TypeVar("R")


class Section:
    """After a failure no further step begins, and waits are cancelled. Work that is under way is left to finish."""

    def __init__(self) -> None:
        self.error: Exception | None = None
        # These are dicts and not sets, since a replay after a crash must go through them in the same order.
        self._waiting: dict[asyncio.Task[Any], None] = {}
        self._inner: dict[Section, None] = {}

    def go_on(self) -> None:
        if self.error is not None:
            raise asyncio.CancelledError

    def fail(self, error: Exception) -> None:
        if self.error is None:
            self.error = error
            for task in self._waiting:
                task.cancel()
            for section in self._inner:
                section.fail(error)

    async def wait(self, waiting: Awaitable[R]) -> R:
        task = asyncio.current_task()
        assert task
        self._waiting[task] = None
        try:
            return await waiting
        finally:
            del self._waiting[task]

    @contextmanager
    def inner(self) -> Iterator[Section]:
        """A section that fails with this one, but whose own failure stays inside it."""
        section = Section()
        self._inner[section] = None
        try:
            yield section
        finally:
            del self._inner[section]
