"""Where code is running: in a scope of a flow, in an attempt of a step, or outside both."""

from __future__ import annotations

import contextvars
import decimal
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import msgspec

from perdure.model.errors import PerdureError

if TYPE_CHECKING:
    from perdure.engine.execution import Execution
    from perdure.engine.steps.attempt import Attempt


class FlowError(PerdureError, RuntimeError):
    """Code did something that cannot be replayed, or used a flow's primitive outside a flow."""

    code = "FLOW_ERROR"


class Scope:
    """Gives out keys. Each task has its own scope, so that how tasks interleave changes no key."""

    __slots__ = ("_occurrences", "_tasks", "execution", "path")

    def __init__(self, execution: Execution, path: str = "") -> None:
        self.execution = execution
        self.path = path
        self._occurrences: dict[str, int] = {}
        self._tasks = 0

    def key(self, name: str) -> str:
        occurrence = self._occurrences[name] = self._occurrences.get(name, 0) + 1
        return self.path + name if occurrence == 1 else f"{self.path}{name}#{occurrence}"

    def for_task(self) -> Scope:
        self._tasks += 1
        return Scope(self.execution, f"{self.path}{self._tasks}/")


current: ContextVar[Scope | Attempt | None] = ContextVar("perdure", default=None)


class Context(msgspec.Struct, frozen=True, kw_only=True):
    """What `perdure.context()` returns."""

    run_id: str
    workspace: str
    flow: str
    version: int
    epoch: int  # differs between claims, so flow code must not branch on it
    step: str | None  # the step's key; None in flow code
    attempt: int
    idempotency_key: str  # the same in every attempt of one step, and after a crash
    progress: Any = None  # what an earlier attempt of the step saved with `perdure.progress`


def context() -> Context:
    """Tells which run, step and attempt the calling code is part of.

    In a step, pass its `idempotency_key` to the service that you call: it is the same in every attempt.
    """
    place = current.get()
    if place is None:
        raise FlowError("perdure.context() works only in a running flow or step. In tests, use perdure.testing.")
    run = place.execution.run
    step, attempt = (None, 1) if isinstance(place, Scope) else (place.key, place.number)
    return Context(
        run_id=run.run_id,
        workspace=run.workspace,
        flow=run.flow,
        version=run.version,
        epoch=run.epoch,
        step=step,
        attempt=attempt,
        idempotency_key=place.execution.derive("" if isinstance(place, Scope) else place.identity),
        progress=None if isinstance(place, Scope) else place.progress,
    )


def fork_context(context: contextvars.Context) -> contextvars.Context:
    """A copy for a run or an attempt. Decimal's settings are changed in place, so it gets its own of those."""
    forked = context.copy()
    forked.run(_own_decimal_context)
    return forked


def _own_decimal_context() -> None:
    decimal.setcontext(decimal.getcontext().copy())


def flow_scope(what: str) -> Scope:
    place = current.get()
    if isinstance(place, Scope):
        return place
    if place is None:
        raise FlowError(
            f"{what} works only in a running flow. Start the flow with Client.start, `perdure run` or perdure.testing."
        )
    raise FlowError(f'{what} works only in flow code, and this is the step "{place.key}". Move it to the flow.')


def qualified(kind: str, name: str) -> str:
    """A name for a key that holds a user's text, which must not look like a scope or an occurrence."""
    return f"{kind}:{name.replace('%', '%25').replace('/', '%2F').replace('#', '%23')}"
