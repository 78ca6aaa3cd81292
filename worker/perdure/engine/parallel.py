"""`each`, `race` and `pages`: ordinary flow code, built on tasks and scopes."""

from __future__ import annotations

import asyncio
import inspect
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextvars import copy_context
from typing import Any, TypeVar

from perdure.engine.groups import group
from perdure.engine.scope import Scope, current, flow_scope
from perdure.model import units
from perdure.model.errors import InvalidInput

T = TypeVar("T")
R = TypeVar("R")

_END: Any = object()


async def each(
    items: Iterable[T] | AsyncIterable[T],
    fn: Callable[[T], Awaitable[R]],
    parallel: int = 8,
    *,
    name: str | None = None,
) -> list[R]:
    """Awaits `fn(item)` for each item, `parallel` at a time, and returns the results in order.

    After a failure no further item is begun; those under way finish, and then the first failure is raised.
    An async iterable is read only as far as is needed. With a `name`, the loop shows as a step.
    """
    scope = flow_scope("perdure.each")
    units.count(parallel, "parallel")
    if isinstance(items, set | frozenset):
        raise InvalidInput("A set has no fixed order, so replay could not follow it. Pass sorted(items).")
    todo = items if isinstance(items, AsyncIterable) else list(items)
    if name is None:
        return await each_with_index(todo, lambda item, _: fn(item), parallel, f"{scope.key('each')}/")
    shown = {"items": todo} if isinstance(todo, list) else None
    return await group(name, lambda: each_with_index(todo, lambda item, _: fn(item), parallel), input=shown)


async def each_with_index(
    items: list[T] | AsyncIterable[T], fn: Callable[[T, int], Awaitable[R]], parallel: int, path: str | None = None
) -> list[R]:
    """An item's keys begin with `path`, by default the caller's, and its index."""
    caller = flow_scope("perdure.each")
    execution, path = caller.execution, path or caller.path
    results: list[Any] = []
    errors: list[Exception] = []
    listed, streamed = (iter(items), None) if isinstance(items, list) else (iter(()), aiter(items))
    reading = asyncio.Lock()

    async def read(stream: AsyncIterator[T]) -> Any:
        async with reading:
            # The steps behind the stream get the same keys whichever worker task asks for the next item.
            current.set(caller)
            return _END if errors else await anext(stream, _END)

    async def work() -> None:
        try:
            while not errors:
                item = next(listed, _END) if streamed is None else await read(streamed)
                if item is _END or errors:
                    return
                index = len(results)
                results.append(None)
                current.set(Scope(execution, f"{path}{index}/"))
                result = fn(item, index)
                results[index] = await result if inspect.isawaitable(result) else result
        except Exception as error:
            errors.append(error)

    count = min(parallel, len(items)) if isinstance(items, list) else parallel
    workers = [execution.loop.start(work(), Scope(execution, f"{path}{n}/"), copy_context()) for n in range(count)]
    await _join(workers, errors)
    return results


async def together(bodies: Iterable[Callable[[], Awaitable[R]]]) -> list[R]:
    """Awaits all at once, to their ends, and then raises the first failure.

    Their keys are not nested under numbers, as those of tasks are, so no two may use the same name.
    """
    scope = flow_scope("Running steps together")
    execution = scope.execution
    errors: list[Exception] = []

    async def run(body: Callable[[], Awaitable[R]]) -> R:
        try:
            return await body()
        except Exception as error:
            errors.append(error)
            raise

    tasks = [execution.loop.start(run(body), Scope(execution, scope.path), copy_context()) for body in bodies]
    return await _join(tasks, errors)


async def _join(tasks: Sequence[asyncio.Future[R]], errors: list[Exception]) -> list[R]:
    await _wait(tasks, asyncio.ALL_COMPLETED)
    if errors:
        raise errors[0]
    return [task.result() for task in tasks]


async def race(*contenders: Awaitable[T]) -> T:
    """The result, or the exception, of the first to finish. The others are cancelled before it returns."""
    flow_scope("perdure.race")
    if not contenders:
        raise InvalidInput("race needs something to wait for.")
    tasks = [asyncio.ensure_future(contender) for contender in contenders]
    finished: list[asyncio.Future[T]] = []
    for task in tasks:
        task.add_done_callback(finished.append)
    await _wait(tasks, asyncio.FIRST_COMPLETED)
    return finished[0].result()


async def _wait(tasks: Sequence[asyncio.Future[Any]], until: str) -> None:
    """Waits for tasks, and leaves none of them running, also when cancelled itself."""
    try:
        if tasks:
            await asyncio.wait(tasks, return_when=until)
    finally:
        if unfinished := [task for task in tasks if task.cancel()]:
            await asyncio.wait(unfinished)


async def pages(fetch: Callable[[Any], Awaitable[tuple[T, Any]]], cursor: Any = None) -> AsyncIterator[T]:
    """Yields the items of each page. `fetch(cursor)` is a step that returns `(items, next_cursor)`.

    It starts at `cursor`, and ends when the next one is None.
    """
    flow_scope("perdure.pages")
    while True:
        items, cursor = await fetch(cursor)
        yield items
        if cursor is None:
            return
