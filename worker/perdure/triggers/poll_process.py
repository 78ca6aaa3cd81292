"""The process in which users' poll functions run, one call at a time."""

from __future__ import annotations

import asyncio
import atexit
import inspect
import io
import os
import signal
import socket
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import redirect_stderr, redirect_stdout
from contextvars import Context, copy_context
from functools import partial
from typing import Any

import msgspec

from perdure.engine.lifespans import Lifespans
from perdure.engine.signature import Signature
from perdure.executor import processes
from perdure.executor.app import App, load_app
from perdure.integrations import run_thread_job
from perdure.model import codec, secrets
from perdure.model.errors import AppError, PerdureError
from perdure.model.limits import MAX_LINE, MAX_ROW_VALUE, check_size
from perdure.model.text import readable
from perdure.model.triggers import Poll, function_name
from perdure.triggers.payloads import explain
from perdure.triggers.poll_pool import Answer, Call, frame


def _find(app: App, call: Call) -> Callable[..., Any]:
    flow = app.flows.get((call.flow, call.version))
    own = [one.function for one in (flow.triggers if flow else ()) if isinstance(one, Poll)]
    for function in (*own, *app.steps.values()):
        if callable(function) and function_name(function) == call.function:
            return function
    raise AppError(f"The app has no step {call.function}.")


def _result(app: App, call: Call, runner: asyncio.Runner) -> bytes:
    secrets.current().adopt(call.stored)
    function = _find(app, call)
    signature = Signature(function, f'poll function "{call.function}"')
    cursor = codec.decode(call.cursor, reveal=True)
    if cursor is not None:
        cursor = signature.converter(next(iter(signature.parameters)))(cursor)
    result = function(cursor)
    if inspect.iscoroutine(result):
        result = runner.run(result, context=copy_context())
    match result:
        case tuple([Iterable() as items, following]) if not isinstance(items, str | bytes | Mapping):
            what = f"The result of {call.function}"
            return check_size(codec.encode([list(items), following], what), MAX_ROW_VALUE, what)
    raise AppError(f"{call.function} must return (items, next_cursor), got {result!r:.100}.")


def _answer(app: App, call: Call, runner: asyncio.Runner) -> Answer:
    answer, printed = Answer(), io.StringIO()
    with redirect_stdout(printed), redirect_stderr(printed):
        try:
            answer.value = _result(app, call, runner)
        except Exception as error:
            answer.error = explain(error)
    answer.printed = readable(printed.getvalue(), MAX_LINE)
    return answer


def _start(apps: list[str], lifespans: Lifespans, runner: asyncio.Runner) -> tuple[App, Context]:
    """The app, and the context that its lifespans have left. Raises AppError."""
    app = load_app(apps)
    try:
        return app, runner.run(lifespans.enter(), context=copy_context())
    except Exception as error:
        raise AppError(f"The app's lifespan failed: {error!r}") from None


def main() -> None:
    # A supervisor may signal every process of the service. When to stop is the parent's decision.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: None)
    connection, parent, apps = socket.socket(fileno=int(sys.argv[1])), int(sys.argv[2]), sys.argv[3:]
    connection.set_inheritable(False)
    del sys.argv[1:]
    processes.die_with_parent(parent)
    # One loop for all calls, since the app may keep a client that is bound to it.
    calls, runner, lifespans = connection.makefile("rb"), asyncio.Runner(), Lifespans()
    try:
        app, context = _start(apps, lifespans, runner)
    except PerdureError as error:
        connection.sendall(frame(Answer(error=str(error))))
        os._exit(1)
    connection.sendall(frame(Answer()))
    while size := int.from_bytes(calls.read(4)):
        call = msgspec.msgpack.decode(calls.read(size), type=Call)
        connection.sendall(frame(context.run(run_thread_job, partial(_answer, app, call, runner))))
    runner.run(lifespans.end())
    atexit._run_exitfuncs()  # a normal exit would wait for the app's threads first
    os._exit(0)


if __name__ == "__main__":
    main()
