"""`@flow`, and the call of a flow, which a client starts or another flow awaits."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Coroutine, Generator, Mapping, Sequence
from typing import Any, Generic, Literal, ParamSpec, TypeVar, overload

from perdure.engine import flow_options
from perdure.engine.signature import Signature
from perdure.engine.waits.children import await_child
from perdure.engine.waits.handlers import Handler
from perdure.model import inputs, typed, units
from perdure.model.effects import NewRun
from perdure.model.errors import AppError, InvalidInput, did_you_mean
from perdure.model.flows import FlowSpec
from perdure.model.inbox import signal_topic
from perdure.model.jsonio import jsonable
from perdure.model.limits import MAX_ROW_VALUE
from perdure.model.roundtrip import RoundTrip
from perdure.model.schemas import schema_of
from perdure.model.starts import start_options
from perdure.model.text import check_identifier, check_name
from perdure.model.triggers import Schedule, Trigger, declared_triggers, stored_triggers
from perdure.model.units import Duration

P = ParamSpec("P")
R = TypeVar("R")
H = TypeVar("H", bound=Callable[..., Any])

# Every flow defined in this process. A worker serves those that importing its app defines.
defined_flows: list[Flow[..., Any]] = []


def _optional(parse: Callable[[Any, str], R], value: Any, what: str) -> R | None:
    return None if value is None else parse(value, what)


def _is_method(function: Callable[..., Any]) -> bool:
    owner = function.__qualname__.rpartition(".")[0] if inspect.isfunction(function) else ""
    first = next(iter(inspect.signature(function).parameters), None)
    return bool(owner) and not owner.endswith("<locals>") and first in ("self", "cls")


class Flow(Generic[P, R]):
    """One version of a flow, as `@flow` returns it. Calling it runs nothing, and gives a FlowCall."""

    in_code = True  # defined in Python and not in a document, so the worker that imports it serves it

    def __init__(
        self,
        function: Callable[P, Coroutine[Any, Any, R]],
        *,
        name: str | None = None,
        version: int = 1,
        timeout: Duration | None = None,
        state: type | None = None,
        queue: str = "default",
        isolation: Literal["process", "shared"] = "process",
        concurrency: int | None = None,
        concurrency_key: str | None = None,
        rate: str | int | tuple[int, Duration] | None = None,
        max_parallel_steps: int = 128,
        max_steps: int = 1_000_000,
        max_runs_per_minute: int | None = 5_000,
        spend_cap: float | None = None,
        spend_period: Duration = "1d",
        schedule: Duration | Schedule | None = None,
        trigger: Trigger | Sequence[Trigger] | None = None,
        exclusive: str | bool | None = None,
        overlap: Literal["wait", "skip", "replace"] = "wait",
        cleanup: Duration | None = None,
        deadline: Duration | None = None,
        on_failure: Flow[..., Any] | str | None = None,
    ) -> None:
        if inspect.isfunction(function) and not inspect.iscoroutinefunction(function):
            raise InvalidInput(f"The flow {function.__name__} must be an async def that returns its result.")
        if not inspect.iscoroutinefunction(function):
            raise InvalidInput(f"@flow goes on an async def, and takes its options by keyword; got {function!r}.")
        if _is_method(function):
            raise InvalidInput(
                f"@flow cannot go on the method {function.__qualname__}: a worker has no instance to call it on. "
                "Make it a function of the module, and pass what it needs as arguments. Its steps may be methods."
            )
        functools.update_wrapper(self, function, updated=())
        self.function: Callable[..., Coroutine[Any, Any, R]] = function
        self.name = check_identifier(name or function.__name__, "A flow's name")
        self.version = units.count(version, "version")
        self.state = state
        self.handlers: dict[str, Handler] = {}
        self.max_parallel_steps = units.count(max_parallel_steps, "max_parallel_steps")
        self.max_steps = units.count(max_steps, "max_steps")
        self.signature = Signature(function, f'flow "{self.name}"')
        self._check_parameters(concurrency_key)
        self.cleanup = _optional(units.positive_seconds, cleanup, "cleanup")
        held = flow_options.exclusive_path(exclusive, overlap)
        if held and self.in_code:
            self._check_argument("exclusive", held)
        if not isinstance(on_failure, Flow | str | None):
            raise InvalidInput(
                f"on_failure takes a @flow or a flow's name, as in on_failure=alert; got {on_failure!r}. "
                "To call a step, put it in a flow that takes run_id and error."
            )
        self.on_failure = on_failure if isinstance(on_failure, Flow) else None
        handler = on_failure.name if isinstance(on_failure, Flow) else on_failure
        if spend_cap is not None and not spend_cap > 0:
            raise InvalidInput(f"spend_cap must be more than 0, got {spend_cap!r}.")
        rate_count, rate_period = (None, None) if rate is None else units.rate(rate)
        self.triggers = declared_triggers(schedule, trigger)
        self._make_spec = functools.partial(
            FlowSpec,
            name=self.name,
            version=self.version,
            queue=check_identifier(queue, "A queue's name"),
            isolation=units.isolation(isolation, "isolation"),
            timeout=_optional(units.positive_seconds, timeout, "timeout"),
            concurrency=_optional(units.count, concurrency, "concurrency") or (1 if concurrency_key else None),
            concurrency_key=concurrency_key,
            rate_count=rate_count,
            rate_period=rate_period,
            max_runs_per_minute=_optional(units.count, max_runs_per_minute, "max_runs_per_minute"),
            spend_cap=None if spend_cap is None else float(spend_cap),
            spend_period=units.positive_seconds(spend_period, "spend_period"),
            triggers=stored_triggers(schedule, trigger),
            exclusive=held,
            overlap=None if held is None else overlap,
            deadline=_optional(units.positive_seconds, deadline, "deadline"),
            on_failure=_optional(check_identifier, handler, "The name of on_failure"),
            on_failure_version=self.on_failure.version if self.on_failure else None,
        )
        if self.in_code:
            defined_flows.append(self)

    def _check_parameters(self, concurrency_key: str | None) -> None:
        parameters = self.signature.parameters
        if any(p.kind in (p.POSITIONAL_ONLY, p.VAR_POSITIONAL) for p in parameters.values()):
            raise InvalidInput(f"The input of {self.name} is stored by name, so it cannot take *args or use /.")
        if concurrency_key is not None:
            self._check_argument("concurrency_key", concurrency_key)

    def _check_argument(self, option: str, path: str) -> None:
        parameters = self.signature.parameters
        if (field := str(path).partition(".")[0]) not in parameters:
            raise InvalidInput(
                f'{option} names an argument of {self.name}, such as "customer" or "order.customer"; '
                f"got {path!r}.{did_you_mean(field, parameters)}"
            )

    @functools.cached_property
    def _named(self) -> dict[str, inspect.Parameter]:
        return {name: p for name, p in self.signature.parameters.items() if p.kind is not p.VAR_KEYWORD}

    @functools.cached_property
    def parameters(self) -> inputs.Parameters:
        return inputs.Parameters(
            self.name,
            {name: self.signature.converter(name) for name in self._named},
            [name for name, p in self._named.items() if p.default is p.empty],
            open_ended=len(self._named) < len(self.signature.parameters),
            annotations=[self.signature.annotation(name) for name in self._named],
        )

    @functools.cached_property
    def spec(self) -> FlowSpec:
        properties = {
            name: schema_of(self.signature.annotation(name))
            | ({} if p.default is p.empty else {"default": jsonable(p.default)})
            for name, p in self._named.items()
        }
        handlers = [signal_topic(name) for name in self.handlers]
        return self._make_spec(input_schema=self.parameters.schema(properties), handlers=handlers)

    @functools.cached_property
    def convert_state(self) -> typed.Converter:
        return typed.converter(self.state)

    @functools.cached_property
    def _states(self) -> RoundTrip:
        return RoundTrip(self.state, self.convert_state, "The state", MAX_ROW_VALUE)

    def encode_state(self, state: Any) -> bytes:
        """Raises InvalidInput for a state that could not be loaded again as it is."""
        return self._states.store(state)[0]

    def check(self) -> None:
        """Raises AppError for what would otherwise only show in a run."""
        _ = self.spec, self.signature.convert_result
        if self.spec.exclusive and self.in_code:
            flow_options.check_exclusive_field(self.name, self.spec.exclusive, self.spec.input_schema)
        if self.on_failure:
            flow_options.check_failure_handler(self.name, self.on_failure.name, self.on_failure.parameters)
        if self.state is not None:
            try:
                self.encode_state(self.state())
            except (TypeError, ValueError) as error:
                raise AppError(
                    f"The state of {self.name} must be a class that can be stored and has a default "
                    f"for every field: {error}"
                ) from None

    def on(self, signal: str) -> Callable[[H], H]:
        """Makes `handler(state, payload)` run for each signal of this name. It changes or returns the state."""

        def register(handler: H) -> H:
            if self.state is None:
                raise InvalidInput(f"A handler changes state, so {self.name} needs @flow(state=SomeClass).")
            if inspect.iscoroutinefunction(handler):
                raise InvalidInput(f"The handler {handler.__name__} must be a plain def: it only changes state.")
            if check_name(signal, "A signal's name") in self.handlers:
                raise InvalidInput(f'{self.name} already has a handler for "{signal}".')
            self.handlers[signal] = Handler(handler, self.state)
            return handler

        return register

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> FlowCall[R]:
        # What is missing or unknown is reported with the types, when the run is started.
        if len(args) > len(self._named) or not kwargs.keys().isdisjoint(list(self._named)[: len(args)]):
            self.signature.bind(args, kwargs)
        return FlowCall(self, dict(zip(self._named, args, strict=False)) | kwargs)

    def __repr__(self) -> str:
        return f"<flow {self.name}@{self.version}>"


class FlowCall(Coroutine[Any, Any, R]):
    """A flow with its arguments: pass it to `Client.start`, or await it in another flow to run it as a child.

    It is a coroutine, so that asyncio's task functions accept it.
    """

    def __init__(
        self, flow: Flow[..., R], arguments: dict[str, Any], start_options: Mapping[str, Any] | None = None
    ) -> None:
        self.flow = flow
        self.arguments = arguments
        self.start_options = dict(start_options or {})

    def options(
        self,
        *,
        key: str | None = None,
        priority: int | None = None,
        delay: Duration | None = None,
        tags: Sequence[str] = (),
        deadline: Duration | None = None,
    ) -> FlowCall[R]:
        """Returns the same call with options of `Client.start`: `await ship(order).options(priority=5)`.

        They are no part of its input, so changing them does not make a replay diverge.
        """
        options = start_options(
            self.start_options, key=key, priority=priority, delay=delay, tags=tags, deadline=deadline
        )
        return FlowCall(self.flow, self.arguments, options)

    def new_run(self, **options: Any) -> NewRun:
        """Raises InvalidInput if the arguments do not fit the flow."""
        return inputs.new_run(self.flow.spec, self.flow.parameters, self.arguments, **self.start_options | options)

    @functools.cached_property
    def _child(self) -> Coroutine[Any, Any, R]:
        return await_child(self)

    def __await__(self) -> Generator[Any, None, R]:
        return self._child.__await__()

    def send(self, value: Any) -> Any:
        return self._child.send(value)

    def throw(self, *exception: Any) -> Any:
        return self._child.throw(*exception)

    def close(self) -> None:
        self._child.close()

    def __repr__(self) -> str:
        return f"<call of {self.flow.name}@{self.flow.version}>"


@overload
def flow(function: Callable[P, Coroutine[Any, Any, R]], /) -> Flow[P, R]: ...
@overload
def flow(
    *,
    name: str | None = None,
    version: int = 1,
    timeout: Duration | None = None,
    state: type | None = None,
    queue: str = "default",
    isolation: Literal["process", "shared"] = "process",
    concurrency: int | None = None,
    concurrency_key: str | None = None,
    rate: str | int | tuple[int, Duration] | None = None,
    max_parallel_steps: int = 128,
    max_steps: int = 1_000_000,
    max_runs_per_minute: int | None = 5_000,
    spend_cap: float | None = None,
    spend_period: Duration = "1d",
    schedule: Duration | Schedule | None = None,
    trigger: Trigger | Sequence[Trigger] | None = None,
    exclusive: str | bool | None = None,
    overlap: Literal["wait", "skip", "replace"] = "wait",
    cleanup: Duration | None = None,
    deadline: Duration | None = None,
    on_failure: Flow[..., Any] | str | None = None,
) -> Callable[[Callable[P, Coroutine[Any, Any, R]]], Flow[P, R]]: ...
def flow(function: Any = None, /, **options: Any) -> Any:
    """Makes an async function a flow. Its code is replayed, so every side effect belongs in a step.

    `timeout` counts executing time, not waiting. `concurrency` limits the runs that execute at once, for each
    value of the argument that `concurrency_key` names; `rate` limits starts, as in "100/m". `max_steps`,
    `max_runs_per_minute` (those that it starts itself) and `spend_cap` trip its safety breaker.
    `schedule` (a cron line or an interval) and `trigger` (see `perdure.triggers`) start it.

    With `exclusive`, one unfinished run holds each value of that argument, and `overlap` says what a further start
    does. With `cleanup`, a cancel raises CancelledError in the flow, which then has that long to exit. `deadline`
    counts from a run's making, waiting included. `on_failure` is a flow that gets `run_id` and `error`.
    With `isolation="shared"` its runs share processes: they are cheaper, and one can hold up the others.
    """
    return functools.partial(Flow, **options) if function is None else Flow(function, **options)
