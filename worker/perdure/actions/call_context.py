"""Where an action is being called from: flow code, the inside of a step, or a plain script."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from perdure.engine.groups import group
from perdure.engine.scope import Scope, current
from perdure.engine.steps.attempt import Attempt

R = TypeVar("R")


def in_flow() -> bool:
    return isinstance(current.get(), Scope)


def current_attempt() -> Attempt | None:
    return attempt if isinstance(attempt := current.get(), Attempt) else None


async def grouped(name: str, body: Callable[[], Awaitable[R]], input: Any) -> R:
    """Runs `body` as a group of steps in flow code, and just awaits it anywhere else."""
    return await (group(name, body, input=input) if in_flow() else body())
