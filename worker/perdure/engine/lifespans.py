"""The app's lifespans, held open by a task while other work comes and goes: in the simulator, and around polls."""

from __future__ import annotations

import asyncio
from contextlib import suppress
from contextvars import Context, copy_context
from typing import Any

from perdure.engine import hooks


class Lifespans:
    def __init__(self) -> None:
        self._task: asyncio.Task[None] | None = None
        self._over = asyncio.Event()

    async def enter(self) -> Context:
        """Returns the context that runs start from."""
        if not hooks.lifespans:
            return copy_context()
        if self._task is None:
            self._entered: asyncio.Future[Context] = asyncio.get_running_loop().create_future()
            self._task = asyncio.create_task(self._hold())
        if not self._entered.done():
            either: list[asyncio.Future[Any]] = [self._entered, self._task]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if not self._entered.done():
            self._task.result()
        return self._entered.result()

    async def _hold(self) -> None:
        async with hooks.enter_lifespans():
            self._entered.set_result(copy_context())
            # A loop that shuts down cancels its tasks, and that is their end too.
            with suppress(asyncio.CancelledError):
                await self._over.wait()

    async def end(self) -> None:
        """Ends them, and waits for that."""
        self.close()
        if self._task:
            await self._task

    def close(self) -> None:
        with suppress(RuntimeError):  # its loop is closed
            self._over.set()
