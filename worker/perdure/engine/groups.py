"""Groups: several operations under one name, such as a loop, a paginated request or an agent.

A group's entries are only for readers. Replay executes its body again and follows the entries inside it.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import Any, TypeVar

from msgspec.structs import replace

from perdure.engine.scope import Scope, current, flow_scope
from perdure.model import codec, failures
from perdure.model.entries import Entry, Kind, Phase, name_of
from perdure.model.errors import InvalidInput
from perdure.model.jsonio import preview
from perdure.model.limits import INLINE_INPUT
from perdure.model.text import check_identifier

R = TypeVar("R")

_innermost: ContextVar[str] = ContextVar("perdure group", default="")


async def group(name: str, body: Callable[[], Awaitable[R]], *, input: Any = None) -> R:
    """Awaits `body()` with the keys of its operations nested under `name`."""
    outer = flow_scope(f'The group "{name}"')
    execution, key = outer.execution, outer.key(check_identifier(name, "A step's name"))
    began = execution.replay.groups.get(key) or _note(outer, key, Phase.STARTED, input=_shown(input))
    if salt := _changes(outer, key).get("salt"):
        execution.replay.add_salt(key, salt)

    def end(phase: Phase, value: Callable[[], bytes]) -> None:
        if not began.final and not execution.closed:
            _note(outer, key, phase, began.at, value=value())

    current.set(Scope(execution, f"{key}/"))
    enclosing = _innermost.get()
    _innermost.set(key)
    try:
        result = await body()
    except asyncio.CancelledError:
        end(Phase.CANCELLED, bytes)
        raise
    except Exception as error:
        is_own = execution.main.failed_step(error) is None
        failure = failures.encode_error(failures.describe(error, key) if is_own else execution.main.explain(error))
        if is_own:
            execution.main.remember_failure(error, replace(began, value=failure))
        end(Phase.FAILED, lambda: failure)
        raise
    finally:
        # A flow that resisted parking gets here when it is collected, in some other run's context.
        if not execution.closed:
            current.set(outer)
            _innermost.set(enclosing)
    end(Phase.COMPLETED, lambda: _shown(result))
    return result


def skip(name: str) -> None:
    """Shows a step as one that the flow chose not to take."""
    scope = flow_scope("Skipping a step")
    if (key := scope.key(name)) not in scope.execution.replay.groups:
        _note(scope, key, Phase.SKIPPED)


def override(key: str | None = None) -> dict[str, Any]:
    """The changes, such as another prompt, that `Run.replay` asked for in a group when it made this run.

    With no key, it is the group that the calling code is in.
    """
    changes = _changes(flow_scope("A replay's changes"), key or _innermost.get())
    return {name: value for name, value in changes.items() if name != "salt"}


def _changes(scope: Scope, key: str) -> dict[str, Any]:
    overrides = scope.execution.replay.overrides
    return {
        name: value for target, changes in overrides if target in (key, name_of(key)) for name, value in changes.items()
    }


def _note(scope: Scope, key: str, phase: Phase, began: int | None = None, **fields: Any) -> Entry:
    execution = scope.execution
    now = execution.host.now()
    began = now if began is None else began
    entry = Entry(Kind.GROUP, key, phase, execution.run.epoch, began, max(0, now - began), **fields)
    execution.record(entry)
    return entry


def _shown(value: Any) -> bytes:
    try:
        data = codec.encode_for_readers(value)
        return data if len(data) <= INLINE_INPUT else codec.encode(preview(value))
    except InvalidInput:
        return b""
