"""The client for code that is not async: the same methods, run on an event loop in a thread of its own."""

from __future__ import annotations

import functools
from collections.abc import Callable, Coroutine, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, Self, TypeVar

from perdure.client import joining, messages
from perdure.client.client import Client
from perdure.client.run import Run
from perdure.client.starting import Start
from perdure.client.streams import StreamReader
from perdure.client.threads import CallingThread, LoopThread
from perdure.model.units import Duration

if TYPE_CHECKING:
    from perdure.engine.flow import FlowCall
    from perdure.model.output import StreamItem

P = ParamSpec("P")
R = TypeVar("R")


class _Mirror:
    def __init__(self, target: Any, thread: LoopThread) -> None:
        self._target = target
        self._thread = thread

    def _wait(self, work: Coroutine[Any, Any, R]) -> R:
        return self._thread.wait(work, CallingThread())


def _blocking(method: Callable[Concatenate[Any, P], Coroutine[Any, Any, R]]) -> Callable[Concatenate[Any, P], R]:
    @functools.wraps(method)
    def call(self: _Mirror, /, *args: P.args, **kwargs: P.kwargs) -> R:
        return self._wait(method(self._target, *args, **kwargs))

    return call


def _giving_a_run(
    method: Callable[Concatenate[Any, P], Coroutine[Any, Any, Run[Any]]],
) -> Callable[Concatenate[Any, P], SyncRun[Any]]:
    @functools.wraps(method)
    def call(self: _Mirror, /, *args: P.args, **kwargs: P.kwargs) -> SyncRun[Any]:
        return SyncRun(_blocking(method)(self, *args, **kwargs), self._thread)

    return call


class SyncRun(_Mirror, Generic[R]):
    """A handle on one run, with the methods of `Run` for code that is not async. `SyncClient` makes these."""

    _target: Run[R]

    @property
    def id(self) -> str:
        """The run's id, which `SyncClient.run` takes."""
        return self._target.id

    @property
    def warnings(self) -> list[str]:
        """On a handle that `replay` returned: why the replay may be unwise."""
        return self._target.warnings

    def __repr__(self) -> str:
        return repr(self._target)

    def result(self, timeout: Duration | None = None) -> R:
        """Waits for the end, also through `continue_as`. Raises RunFailed, RunCancelled or TimeoutError."""
        return self._wait(self._target.result(timeout))

    def signal(self, name: str, payload: Any = None, *, key: str | None = None, connection: Any = None) -> None:
        """Sends a signal, as `Run.signal` does. With `connection`, it commits or rolls back with your transaction."""
        caller = CallingThread()
        joined = joining.from_thread(connection, caller)
        self._thread.wait(messages.signal(self._target._session, self.id, name, payload, key, joined), caller)

    def stream(self, name: str = "default", *, after: str | None = None) -> Iterator[StreamItem]:
        """Yields the items of one of its streams as they arrive, until the run ends, as `Run.stream` does."""
        reader = StreamReader(self._target._session, self.id, name, after)
        return chain.from_iterable(iter(lambda: self._wait(reader.next_page()), []))

    latest = _giving_a_run(Run.latest)
    info = _blocking(Run.info)
    history = _blocking(Run.history)
    output_of = _blocking(Run.output_of)
    logs = _blocking(Run.logs)
    state = _blocking(Run.state)
    query = _blocking(Run.query)
    ask = _blocking(Run.ask)
    approve = _blocking(Run.approve)
    reject = _blocking(Run.reject)
    submit = _blocking(Run.submit)
    pause = _blocking(Run.pause)
    resume = _blocking(Run.resume)
    retry = _blocking(Run.retry)
    resolve = _blocking(Run.resolve)
    cancel = _blocking(Run.cancel)
    replay = _giving_a_run(Run.replay)


class SyncClient(_Mirror):
    """The methods of `Client`, for code that is not async.

    It starts nothing until it is used, and threads and forked processes may share one.
    """

    _target: Client

    def __init__(self, dsn: str | None = None, *, workspace: str | None = None) -> None:
        super().__init__(Client(dsn, workspace=workspace), LoopThread())

    def __enter__(self) -> Self:
        try:
            self._wait(self._target.__aenter__())
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Closes its connections and ends its thread. Leaving a `with` block does this too."""
        self._thread.close(self._target.close)

    def start(
        self,
        flow: FlowCall[R] | str,
        input: Mapping[str, Any] | None = None,
        *,
        key: str | None = None,
        priority: int = 0,
        delay: Duration | None = None,
        tags: Sequence[str] = (),
        version: int | None = None,
        deadline: Duration | None = None,
        debounce: Duration | None = None,
        connection: Any = None,
    ) -> SyncRun[R]:
        """Starts a run, as `Client.start` does. With `connection`, it commits or rolls back with your transaction."""
        start = Start(
            flow,
            input,
            key=key,
            priority=priority,
            delay=delay,
            tags=tags,
            version=version,
            deadline=deadline,
            debounce=debounce,
        )
        return self.start_many([start], connection=connection)[0]

    def start_many(self, starts: Iterable[FlowCall[Any] | Start], *, connection: Any = None) -> list[SyncRun[Any]]:
        """Starts all of them or none, and returns their runs in order."""
        caller = CallingThread()
        joined = joining.from_thread(connection, caller)
        runs = self._thread.wait(self._target._start_many(list(starts), joined), caller)
        return [SyncRun(run, self._thread) for run in runs]

    def send(
        self,
        flow: FlowCall[R] | str,
        name: str,
        payload: Any = None,
        *,
        key: str | None = None,
        input: Mapping[str, Any] | None = None,
        connection: Any = None,
    ) -> SyncRun[R]:
        """Signals the run that holds the call's exclusive key, starting one if there is none, as `Client.send` does."""
        caller = CallingThread()
        joined = joining.from_thread(connection, caller)
        run = self._thread.wait(self._target._send(Start(flow, input), name, payload, key, joined), caller)
        return SyncRun(run, self._thread)

    def run(self, run_id: str) -> SyncRun[Any]:
        """Returns a handle on the run with this id. Nothing is read until you use it, so a wrong id fails then."""
        return SyncRun(self._target.run(run_id), self._thread)

    find = _giving_a_run(Client.find)
    runs = _blocking(Client.runs)
    outcomes = _blocking(Client.outcomes)
    failures = _blocking(Client.failures)
    emit = _blocking(Client.emit)
    waits = _blocking(Client.waits)
    wait_at = _blocking(Client.wait_at)
    answer = _blocking(Client.answer)
    cancel_many = _blocking(Client.cancel_many)
    replay_many = _blocking(Client.replay_many)
    flows = _blocking(Client.flows)
    check = _blocking(Client.check)
    draft = _blocking(Client.draft)
    publish = _blocking(Client.publish)
    document = _blocking(Client.document)
    graphs = _blocking(Client.graphs)
    activate = _blocking(Client.activate)
    disable = _blocking(Client.disable)
    enable = _blocking(Client.enable)
    suspend = _blocking(Client.suspend)
    unsuspend = _blocking(Client.unsuspend)
    schedule = _blocking(Client.schedule)
    unschedule = _blocking(Client.unschedule)
    triggers = _blocking(Client.triggers)
    workers = _blocking(Client.workers)
    leases = _blocking(Client.leases)
    audit = _blocking(Client.audit)
    clear = _blocking(Client.clear)
    create_token = _blocking(Client.create_token)
    tokens = _blocking(Client.tokens)
    revoke_token = _blocking(Client.revoke_token)
    configure = _blocking(Client.configure)
    secrets = _blocking(Client.secrets)
    set_secret = _blocking(Client.set_secret)
    delete_secret = _blocking(Client.delete_secret)
    connections = _blocking(Client.connections)
    connect = _blocking(Client.connect)
    disconnect = _blocking(Client.disconnect)
