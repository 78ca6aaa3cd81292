"""Finding the line at which flow code polls in a loop, and so keeps the engine from handing it any result."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable, Iterator
from types import FrameType
from typing import Any

from perdure.engine.scope import FlowError

# How many callbacks flow code may run between two results. The first is a few seconds' worth.
WHILE_AWAITED = 1_000_000  # while a step or a wait is open, which it may be polling
OTHERWISE = 20_000_000  # more likely a long computation that yields
WHILE_CLOSING = 20_000  # in each round of cancelling

_NOT_THE_FLOWS = ("asyncio", "anyio", "perdure", "contextlib", "types")


class Spin(BaseException):
    """Stops flow code that never goes idle. It is no Exception, so that the spinning loop cannot swallow it."""

    def __init__(self, line: str) -> None:
        super().__init__(line)
        self.line = line

    def as_error(self) -> FlowError:
        return FlowError(
            f"Flow code spins at {self.line}. A flow gets the result of a step or a wait only while all its tasks "
            "are waiting, so polling with asyncio.sleep(0) or task.done() never ends. Await the task, use "
            "asyncio.wait, or sleep for more than 0 seconds. A long computation belongs in a @step."
        )


def line_of_frame(frame: FrameType | None) -> str:
    """The innermost line of the flow's own code on this stack."""
    frames = []
    while frame:
        frames.append(frame)
        frame = frame.f_back
    return _first_own(frames) or "an unknown line"


def line_of_callback(functions: Iterable[Any]) -> str:
    """Where the first of these callbacks that runs the flow's own code will go on."""
    for function in functions:
        if isinstance(task := getattr(function, "__self__", None), asyncio.Task):
            if line := _first_own(reversed(list(_awaiting(task.get_coro())))):
                return line
        elif (code := getattr(function, "__code__", None)) and _is_own(function.__module__):
            return f"{code.co_filename}:{code.co_firstlineno}, in {code.co_name}"
    return "an unknown line"


def _awaiting(coroutine: Any) -> Iterator[FrameType]:
    """A suspended coroutine's frame, then that of what it awaits, and so on."""
    while frame := getattr(coroutine, "cr_frame", None):
        yield frame
        coroutine = coroutine.cr_await


def _first_own(frames: Iterable[FrameType]) -> str | None:
    for frame in frames:
        if _is_own(frame.f_globals.get("__name__")):
            return f"{frame.f_code.co_filename}:{frame.f_lineno}, in {frame.f_code.co_name}"
    return None


def _is_own(module: str | None) -> bool:
    return (module or "").partition(".")[0] not in _NOT_THE_FLOWS
