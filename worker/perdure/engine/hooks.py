"""`lifespan` and `around_step`: the app's own code around a process's life, and around each attempt."""

from __future__ import annotations

import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    AsyncExitStack,
    asynccontextmanager,
    contextmanager,
)
from typing import Any, TypeVar

from perdure.engine.scope import Context
from perdure.model.errors import InvalidInput

Manager = AbstractContextManager[object] | AbstractAsyncContextManager[object]
StepHook = Callable[[Context], Manager]

L = TypeVar("L", bound=Callable[[], object])
A = TypeVar("A", bound=Callable[[Context], object])
R = TypeVar("R")

lifespans: list[Callable[[], Manager]] = []
step_hooks: list[StepHook] = []  # the first is outermost


def lifespan(function: L) -> L:
    """Runs a generator up to its `yield` before an executor's first run, and the rest before the executor exits.

    It may be async. Several nest in the order in which they are defined.
    """
    _check_parameters(function, "@lifespan", (), "no arguments")
    lifespans.append(_manager_of(function, "@lifespan"))
    return function


def around_step(function: A) -> A:
    """Runs a generator around each real attempt of a step, on the thread that the step's body runs on.

    It is given the attempt's `perdure.context()`. The body's exception is raised at the `yield`; the generator may
    raise another in its place, but cannot swallow it.
    """
    _check_parameters(function, "@around_step", (None,), "one argument, the step's context")
    if inspect.isasyncgenfunction(inspect.unwrap(function)):
        raise InvalidInput(f"@around_step {_name(function)} must be a plain def: it also runs in steps' threads.")
    step_hooks.append(_manager_of(function, "@around_step"))
    return function


def _manager_of(function: Callable[..., Any], decorator: str) -> Callable[..., Manager]:
    if inspect.isasyncgenfunction(function):
        return asynccontextmanager(function)
    if inspect.isgeneratorfunction(function):
        return contextmanager(function)
    inner = inspect.unwrap(function)
    if inspect.isasyncgenfunction(inner) or inspect.isgeneratorfunction(inner):
        return function  # already under @contextmanager, as FastAPI's lifespans are
    raise InvalidInput(f"{decorator} {_name(function)} must be a generator. Put `yield` where the work happens.")


def _check_parameters(function: Callable[..., Any], decorator: str, arguments: tuple[None, ...], what: str) -> None:
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        raise InvalidInput(f"{decorator} {_name(function)} must be a function that takes {what}.") from None


def _name(function: object) -> str:
    return getattr(function, "__name__", repr(function))


@asynccontextmanager
async def enter_lifespans() -> AsyncIterator[None]:
    """Enters the app's lifespans.

    One task must enter and leave it, since anyio's scopes and context variables belong to a task.
    """
    async with AsyncExitStack() as stack:
        for make in lifespans:
            await _enter(stack, make())
        yield


def call_in_hooks(hooks: Sequence[StepHook], context: Context, body: Callable[[], R]) -> R:
    """For a plain step, in its thread."""
    if not hooks:
        return body()
    manager = hooks[0](context)
    assert isinstance(manager, AbstractContextManager)
    with manager:
        try:
            return call_in_hooks(hooks[1:], context, body)
        except BaseException as error:
            swallowed = error
            raise
    raise swallowed


async def await_in_hooks(hooks: Sequence[StepHook], context: Context, body: Callable[[], Awaitable[R]]) -> R:
    """For an async step, on the loop. There an integration's hook may be async."""
    if not hooks:
        return await body()
    async with AsyncExitStack() as stack:
        await _enter(stack, hooks[0](context))
        try:
            return await await_in_hooks(hooks[1:], context, body)
        except BaseException as error:
            swallowed = error
            raise
    raise swallowed


async def _enter(stack: AsyncExitStack, manager: Manager) -> None:
    if isinstance(manager, AbstractContextManager):
        stack.enter_context(manager)
    else:
        await stack.enter_async_context(manager)
