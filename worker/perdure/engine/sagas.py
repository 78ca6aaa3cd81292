"""`perdure.saga`: ordinary flow code that takes back a block's work if the block does not get to its end."""

from __future__ import annotations

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from contextvars import copy_context
from functools import partial
from types import TracebackType
from typing import Any, ParamSpec, Self

from perdure.engine.cleanup import enclosing
from perdure.engine.flow import Flow
from perdure.engine.run_logging import log
from perdure.engine.scope import FlowError, Scope, flow_scope
from perdure.engine.steps.step import Step
from perdure.model import failures
from perdure.model.entries import Entry, Kind, Phase
from perdure.model.errors import InvalidInput
from perdure.model.replay.undone import Span, undone_mark

P = ParamSpec("P")


class Saga:
    """A block of flow code whose steps can be undone. `perdure.saga()` makes one."""

    def __init__(self) -> None:
        self._undos: list[tuple[str, Callable[[], Awaitable[object]]]] = []
        self._entered = self._open = False

    def undo(self, step: Callable[P, Awaitable[object]], /, *args: P.args, **kwargs: P.kwargs) -> None:
        """Registers `step(*args, **kwargs)`, to be called if the block raises or the run is cancelled.

        It may also be a flow, which runs as a child, or an async function of flow code.
        """
        flow_scope("saga.undo")
        if not self._open:
            raise FlowError("saga.undo works only inside its `async with perdure.saga() as saga` block.")
        if isinstance(step, Step | Flow):
            name = step.name
            step.signature.bind(args, kwargs)
        elif inspect.iscoroutinefunction(step) or isinstance(step, partial) or _is_lambda(step):
            name = getattr(step, "__name__", "undo")
        else:
            if inspect.iscoroutine(step):
                step.close()
            raise InvalidInput(
                f"saga.undo takes a @step and then its arguments, as in saga.undo(refund, receipt); got {step!r}."
            )
        self._undos.append((name, partial(step, *args, **kwargs)))

    async def __aenter__(self) -> Self:
        self._scope = flow_scope("perdure.saga")
        if self._entered:
            raise FlowError("A saga is for one block. Call perdure.saga() again for another.")
        self._entered = self._open = True
        self._cleanup = self._scope.execution.cleanup_needed()
        self._block, self._outer = self._cleanup.open_block(), enclosing.get()
        self._before = _counts(self._scope)
        enclosing.set((*self._outer, self._block))
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        execution = self._scope.execution
        if execution.closed:
            return  # the run is only parking
        enclosing.set(self._outer)
        try:
            if error is not None or self._cleanup.told > self._block.after_cancel:
                await self._unwind(error)
        finally:
            self._open = False
            self._cleanup.close_block(self._block)

    async def _unwind(self, error: BaseException | None) -> None:
        """The undo steps run in a task that nothing cancels. A cancel that comes meanwhile is raised afterwards."""
        execution, context = self._scope.execution, copy_context()
        self._block.stopped_at = execution.delivered
        strays = [task for task, its in execution.loop.tasks.items() if self._block in its.get(enclosing, ())]
        context.run(enclosing.set, ())
        scope = Scope(execution, f"{self._scope.key('undo')}/")
        undoing = execution.main.start_protected(self._undo_all(strays, scope, error), scope, context)
        cancellation = asyncio.CancelledError() if error is None else None
        while not undoing.done():
            try:
                await asyncio.wait([undoing])
            except asyncio.CancelledError as cancelled:
                if execution.closed:
                    raise
                cancellation = cancelled
        undoing.result()
        if cancellation:
            raise cancellation

    async def _undo_all(self, strays: list[asyncio.Task[Any]], scope: Scope, cause: BaseException | None) -> None:
        # Tasks that the block began, as with gather, may be about to register more.
        for task in strays:
            if not task.cancelling():
                task.cancel()
        if strays:
            await asyncio.wait(strays)
        if self._undos:
            self._mark(scope, cause)
        while self._undos:
            name, undo = self._undos.pop()
            try:
                await undo()
            except Exception as error:
                problem = f'The undo "{name}" failed: {failures.describe(error).message}'
                self._cleanup.report(problem)
                log.error(problem)

    def _mark(self, undo_scope: Scope, cause: BaseException | None) -> None:
        """Logs which keys belong to the block, so that a replay from the failed step can do it afresh."""
        scope, execution = self._scope, self._scope.execution
        name, now = scope.key("saga"), execution.host.now()
        counts = {part: (self._before.get(part, 0), last) for part, last in _counts(scope).items()}
        span = Span(scope.path, {part: ends for part, ends in counts.items() if ends[0] < ends[1]}, undo_scope.path)
        mark = undone_mark(span, execution.run.epoch, now)
        if not execution.replay.has_mark(mark.key):
            execution.record(mark, decisive=True)
        if isinstance(cause, Exception) and execution.main.failed_step(cause) is None:
            # The flow's own code raised it, so the block stands for the failed step.
            failure = failures.encode_error(failures.describe(cause, name))
            execution.main.remember_failure(cause, Entry(Kind.MARK, name, Phase.FAILED, 0, now, value=failure))


def _is_lambda(function: object) -> bool:
    """One that calls a step does no harm. Any other plain function is probably a step that lacks its decorator."""
    return getattr(function, "__name__", "") == "<lambda>"


def _counts(scope: Scope) -> dict[str, int]:
    """How many keys of each name the scope has given out, and under "" how many tasks it has begun."""
    return scope._occurrences | {"": scope._tasks}


def saga() -> Saga:
    """Begins a block that is undone if it raises, or if the run is cancelled in it: `async with saga() as saga`.

    After each step, register what takes it back with `saga.undo(step, *args)`. Those steps run last first, each once,
    and one that fails does not stop the others. Then the exception goes on.
    """
    return Saga()
