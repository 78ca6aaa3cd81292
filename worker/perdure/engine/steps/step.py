"""`@step` and `@transaction`."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar, overload

from perdure.engine.scope import Scope, current
from perdure.engine.signature import Signature
from perdure.engine.steps.call import call_step
from perdure.model import units
from perdure.model.errors import InvalidInput
from perdure.model.permits import Limit, checked_limit
from perdure.model.text import check_identifier
from perdure.model.units import Duration

P = ParamSpec("P")
Q = ParamSpec("Q")
R = TypeVar("R")

# Every step defined in this process, so that a worker can check their annotations when it starts.
defined_steps: list[Step[..., Any]] = []

_QUICK: units.Micros = 5_000


class Step(Generic[P, R]):
    """A function whose result is logged. Outside flow code, calling it just calls the function."""

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        name: str | None = None,
        retries: int = 0,
        backoff: Duration = 1.0,
        max_backoff: Duration = 3600.0,
        timeout: Duration | None = None,
        stall: Duration | None = None,
        limit: Limit | None = None,
        pure: bool = False,
        transactional: bool = False,
    ) -> None:
        if not callable(function):
            raise InvalidInput(f"@step takes its options by keyword, such as name=; got {function!r}.")
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise InvalidInput(f"{function.__name__} is a generator. A step returns one value; see perdure.pages.")
        functools.update_wrapper(self, function, updated=())
        self.function = function
        self._configure(name or function.__name__, retries, backoff, max_backoff, timeout, stall, limit)
        self.pure = pure
        self.transactional = transactional
        self.is_async = inspect.iscoroutinefunction(function)
        if transactional and not self.is_async:
            raise InvalidInput(f"The transaction {self.name} must be an async def: it is given an asyncpg connection.")
        self.signature = Signature(function, f'step "{self.name}"', skip=int(transactional))
        # Whether its last attempt here was too short to be worth a start mark.
        self.quick = False
        defined_steps.append(self)

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> Coroutine[Any, Any, R]:
        if isinstance(current.get(), Scope):
            call: Any = call_step(self, args, kwargs)
            call.__qualname__ = self.name  # for Python's "never awaited" warning
        else:
            call = self.function(*args, **kwargs)
        return call  # type: ignore[no-any-return]

    def options(
        self,
        *,
        name: str | None = None,
        retries: int | None = None,
        backoff: Duration | None = None,
        max_backoff: Duration | None = None,
        timeout: Duration | None = None,
        stall: Duration | None = None,
        limit: Limit | None = None,
    ) -> Step[P, R]:
        """Returns the same step with the given options changed: `await charge.options(retries=5)(order)`."""
        changed = copy.copy(self)
        changed._configure(
            name or self.name,
            self.retries if retries is None else retries,
            self.backoff if backoff is None else backoff,
            self.max_backoff if max_backoff is None else max_backoff,
            self.timeout if timeout is None else timeout,
            self.stall if stall is None else stall,
            self.limit if limit is None else limit,
        )
        return changed

    def _configure(
        self,
        name: str,
        retries: int,
        backoff: Duration,
        max_backoff: Duration,
        timeout: Duration | None,
        stall: Duration | None,
        limit: Limit | None,
    ) -> None:
        self.name = check_identifier(name, "A step's name")
        self.retries = units.count(retries, "retries", least=0)
        self.backoff = units.seconds(backoff, "backoff")
        self.max_backoff = max(self.backoff, units.seconds(max_backoff, "max_backoff"))
        self.timeout = None if timeout is None else units.positive_seconds(timeout, "timeout")
        self.stall = None if stall is None else units.positive_seconds(stall, "stall")
        self.is_timed = timeout is not None or stall is not None
        self.limit = None if limit is None else checked_limit(limit)

    @overload
    def __get__(self, instance: None, owner: type) -> Step[P, R]: ...
    @overload
    def __get__(self: Step[Concatenate[Any, Q], R], instance: object, owner: type) -> Step[Q, R]: ...
    def __get__(self, instance: object, owner: type) -> Step[..., R]:
        """Binds the step as a method. The instance is no part of the step's input, so it may hold clients."""
        if instance is None:
            return self
        return copy.copy(self)._bind(instance, owner, self._method_signature)

    def _bind(self, instance: object, owner: type, signature: Signature) -> Step[P, R]:
        self.function, self.signature = self.function.__get__(instance, owner), signature
        return self

    @functools.cached_property
    def _method_signature(self) -> Signature:
        return Signature(self.function, self.signature.title, skip=1 + self.transactional)

    def _note_duration(self, duration: units.Micros) -> None:
        self.quick = duration < _QUICK

    def delay_after(self, attempt: int, chance: float) -> float:
        """The backoff doubles with each attempt, plus up to a quarter at random so that runs do not retry together."""
        return min(self.backoff * 2.0 ** min(attempt - 1, 64), self.max_backoff) * (1 + chance / 4)

    def __repr__(self) -> str:
        return f"<step {self.name}>"


class _StepDecorator(Protocol):
    @overload
    def __call__(self, function: Callable[P, Coroutine[Any, Any, R]], /) -> Step[P, R]: ...
    @overload
    def __call__(self, function: Callable[P, R], /) -> Step[P, R]: ...


@overload
def step(function: Callable[P, Coroutine[Any, Any, R]], /) -> Step[P, R]: ...
@overload
def step(function: Callable[P, R], /) -> Step[P, R]: ...
@overload
def step(
    *,
    name: str | None = None,
    retries: int = 0,
    backoff: Duration = 1.0,
    max_backoff: Duration = 3600.0,
    timeout: Duration | None = None,
    stall: Duration | None = None,
    limit: Limit | None = None,
    pure: bool = False,
) -> _StepDecorator: ...
def step(function: Any = None, /, **options: Any) -> Any:
    """Makes a function a step: once it has completed, it never runs again in that run.

    A failed attempt is retried up to `retries` times, after `backoff`, doubling up to `max_backoff`.
    `timeout` limits each attempt, and `stall` the time for which it may report no progress and stream nothing. Each
    attempt first waits for a permit of `limit`. A `pure` step has no side effect, so the flow does not wait for its
    commit.
    """
    return functools.partial(Step, **options) if function is None else Step(function, **options)


_Transaction = Callable[Concatenate[Any, P], Awaitable[R]]


@overload
def transaction(function: _Transaction[P, R], /) -> Step[P, R]: ...
@overload
def transaction(
    *,
    name: str | None = None,
    retries: int = 0,
    backoff: Duration = 1.0,
    max_backoff: Duration = 3600.0,
    timeout: Duration | None = None,
    stall: Duration | None = None,
    limit: Limit | None = None,
) -> Callable[[_Transaction[P, R]], Step[P, R]]: ...
def transaction(function: Any = None, /, **options: Any) -> Any:
    """Makes `async def f(conn, ...)` a step whose writes on that asyncpg connection happen exactly once."""
    make: Any = functools.partial(Step[..., Any], transactional=True, **options)
    return make if function is None else make(function)
