"""Doing a verb's work: as a step in flow code, and directly anywhere else."""

from __future__ import annotations

import asyncio
import functools
from collections.abc import Callable, Coroutine
from importlib.util import find_spec
from typing import Any, ParamSpec, TypeVar

from perdure.actions.call_context import current_attempt
from perdure.engine.steps.step import Step
from perdure.model.errors import AppError, InvalidInput, Refused, StepError

P = ParamSpec("P")
R = TypeVar("R")


def require_extra() -> None:
    if find_spec("duckdb") is None:
        raise AppError("Tables need DuckDB. Install it with: pip install 'perdure[data]'")


def work(function: Callable[P, Coroutine[Any, Any, R]]) -> Callable[P, Coroutine[Any, Any, R]]:
    """Puts `function` on the loop that talks to the daemon, and spares retries that could not help."""

    @functools.wraps(function)
    async def call(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            require_extra()
            doing, attempt = function(*args, **kwargs), current_attempt()
            # A plain `def` step gets here through `asyncio.run`, in its thread.
            if attempt and attempt.execution.outer is not asyncio.get_running_loop():
                return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(doing, attempt.execution.outer))
            return await doing
        except (InvalidInput, Refused, AppError) as error:
            raise StepError(str(error), code=error.code, retryable=False) from None

    return call


def data_step(function: Callable[P, Coroutine[Any, Any, R]], *, pure: bool = False) -> Step[P, R]:
    return Step(work(function), pure=pure)


def count_rows(rows: int) -> int:
    """Shows the number on the step, which may write more than once."""
    if attempt := current_attempt():
        attempt.count_rows(rows)
    return rows
