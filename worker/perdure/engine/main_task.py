"""The flow's own coroutine: starting it, winding down what it leaves, and turning its outcome into an ending."""

from __future__ import annotations

import asyncio
import functools
from collections.abc import AsyncGenerator, Awaitable, Container
from contextlib import suppress
from contextvars import Context, copy_context
from typing import TYPE_CHECKING, Any

import msgspec

from perdure.engine.admission import Admission
from perdure.engine.output import FlowOutput
from perdure.engine.run_logging import Transcript
from perdure.engine.scope import FlowError, Scope, fork_context
from perdure.engine.spinning import Spin
from perdure.model import claims, codec, failures
from perdure.model.errors import ErrorInfo, InvalidInput, RunCancelled, RunFailed
from perdure.model.limits import INLINE_VALUE, MAX_FLOW_OUTPUT

if TYPE_CHECKING:
    from perdure.engine.execution import Execution
    from perdure.model.effects import NewRun
    from perdure.model.entries import Entry

# A flow is closed by cancelling it, once more for each `finally` or `except` that awaits.
_CLOSING_ROUNDS = 50
_LONGEST_CHAIN = 50  # the most linked exceptions to follow, since they may form a cycle


def _never_collect(thing: object) -> None:
    """Keeps a flow's coroutine from ever being garbage collected, even at exit.

    Collecting it would resume it outside its flow, where a step is a plain function call that nothing logs.
    """
    import ctypes

    ctypes.pythonapi.Py_IncRef(ctypes.py_object(thing))


class MainTask:
    def __init__(self, execution: Execution) -> None:
        self._execution = execution
        self._loop = execution.loop
        self._scope = Scope(execution)
        self._context = copy_context()  # the host's, which holds what the app's import and lifespans set
        self.transcript = Transcript(execution, MAX_FLOW_OUTPUT)
        self.admission = Admission(execution)
        self._winding_down = False
        self._protected: set[asyncio.Task[Any]] = set()  # tasks that clean up, and so are not wound down
        self._failures: dict[int, tuple[BaseException | None, Entry]] = {}  # by the exception's id
        self._continuation: NewRun | None = None
        self._continuing: set[asyncio.Task[Any] | None] = set()  # the tasks that called continue_as
        self._task: asyncio.Task[Any] | None = None

    @functools.cached_property
    def output(self) -> FlowOutput:
        return FlowOutput(self._execution)

    async def _call(self, given: Any) -> Any:
        return await self._execution.flow.function(**await self.admission.arguments(given))

    def run_until_idle(self) -> None:
        if self._task is None:
            assert self._execution.run.input is not None
            # Decoded out here, so that a secret which this worker lacks pauses the run and does not fail it.
            given = codec.decode(self._execution.run.input, reveal=True)
            self._task = self._loop.start(self._call(given), self._scope, fork_context(self._context))
        if self._loop.ready:
            self._loop.run_until_idle(self._close_generator)
        if (self._task.done() or self._continuation) and not self._winding_down:
            # As asyncio.run does. Their clean-up may still run steps.
            self._winding_down = True
            # After a cancel, one that has had it already is cleaning up, as when `gather` has passed it on.
            unwinding = [task for task in self._loop.tasks if task.cancelling()] if self._told else ()
            self._cancel_tasks(sparing={*self._protected, *unwinding} - self._continuing)

    def _close_generator(self, generator: AsyncGenerator[Any, Any]) -> None:
        """Closes a dropped generator in a task. Python would close it wherever it is collected, outside any flow."""
        if not self._execution.closed:
            scope = Scope(self._execution, f"{self._scope.key('generator')}/0/")
            self.start_protected(generator.aclose(), scope, fork_context(self._context))

    def start_protected(self, work: Awaitable[None], scope: Scope, context: Context) -> asyncio.Task[None]:
        """Starts a task that may run to its end even if the flow's own task ends first."""
        task = self._loop.start(work, scope, context)
        self._protected.add(task)
        task.add_done_callback(self._protected.discard)
        return task

    def cancel(self, reason: str) -> None:
        """Raises CancelledError in the flow, whose run has been cancelled."""
        assert self._task
        self._task.cancel(reason)

    @property
    def _told(self) -> bool:
        return self._execution.cleanup is not None and self._execution.cleanup.told

    def _cancel_tasks(self, sparing: Container[asyncio.Task[Any]] = ()) -> None:
        for task in list(self._loop.tasks):
            if task not in sparing:
                task.cancel()
        if self._loop.ready:
            self._loop.run_until_idle(self._close_generator)

    @property
    def returned(self) -> bool:
        return self._task is not None and asyncio.Task.done(self._task)

    @property
    def finished(self) -> bool:
        return self._winding_down and not self._loop.tasks

    def close(self) -> bool:
        """Cancels the flow's code. Returns False if some of it keeps running."""
        for _ in range(_CLOSING_ROUNDS):
            if not self._loop.tasks:
                return True
            with suppress(Spin):
                self._cancel_tasks()
        if self._loop.tasks:
            _never_collect(self)
        return not self._loop.tasks

    def continue_as(self, run: NewRun) -> None:
        self._continuation = self._continuation or run
        self._continuing.add(asyncio.current_task())

    def remember_failure(self, error: BaseException | None, entry: Entry) -> None:
        self._failures[id(error)] = error, entry

    def describe_outcome(self) -> str | None:
        if self._task is None or not self._task.done():
            return None
        error = self._error()
        return "returned" if error is None else f"raised {error!r}"

    def finish(self) -> None:
        execution = self._execution
        assert self._task
        self.transcript.flush()
        execution.waits.save_state()
        if self._told:
            return self._end_cancelled(None if self._task.cancelled() else self._task.exception())
        if self._continuation:
            return execution.end(claims.Continued(self._continuation, execution.waits.all_events_taken()))
        if (error := self._error()) is not None:
            return self.fail(error)
        try:
            output, _ = execution.flow.signature.store_result(self._task.result(), must_keep_class=False)
        except InvalidInput as unstorable:
            return self.fail(unstorable)
        if len(output) <= INLINE_VALUE:
            return execution.end(claims.Completed(output))
        execution.in_background(self._complete_by_reference(output))
        return None

    async def _complete_by_reference(self, output: bytes) -> None:
        self._execution.end(claims.Completed(await self._execution.host.store(output)))

    def fail_as_stuck(self) -> None:
        self.fail(
            FlowError(
                "The flow waits for something that nothing will set, such as an asyncio.Event or a lock. "
                "To wait for the outside, use perdure.receive."
            )
        )

    def _error(self) -> BaseException | None:
        assert self._task
        if self._task.cancelled():
            return FlowError("The flow let an asyncio.CancelledError escape.")
        return self._task.exception()

    def fail(self, error: BaseException) -> None:
        if self._told:
            return self._end_cancelled(error)
        info, cleanup = self.explain(error), self._execution.cleanup
        if cleanup and cleanup.note:
            info = msgspec.structs.replace(info, message=f"{info.message.rstrip('.')}. {cleanup.note}")
        return self._execution.end(claims.Failed(failures.encode_error(info)))

    def _end_cancelled(self, error: BaseException | None) -> None:
        cleanup = self._execution.cleanup_needed()
        if error is not None:
            info = self.explain(error)
            cleanup.report(f"Its clean-up failed: {info.code}: {info.message}")
        self._execution.end(claims.Cancelled(cleanup.reason, cleanup.note))

    def explain(self, error: BaseException) -> ErrorInfo:
        """The run's error. If a step's failure led to it, it names that step: `Run.replay` can start there."""
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        if id(error) in self._failures and not isinstance(error, RunFailed | RunCancelled):
            return failures.decode_error(self._failures[id(error)][1].value)
        return msgspec.structs.replace(failures.describe(error), step=self.failed_step(error))

    def failed_step(self, error: BaseException | None) -> str | None:
        """The key of the logged failure that led to this error, if one did."""
        for _ in range(_LONGEST_CHAIN):
            if isinstance(error, BaseExceptionGroup):
                error = error.exceptions[0]
            elif error is None or id(error) in self._failures:
                break
            else:
                error = error.__cause__ or error.__context__
        return self._failures[id(error)][1].key if id(error) in self._failures else None
