"""Durable workflows for Python and Postgres.

Public are the names in `__all__` here and in `actions`, `data`, `testing` and `triggers`, with their documented
members. All other modules are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from perdure.cli.inline_worker import worker
    from perdure.client.client import Client
    from perdure.client.run import Run
    from perdure.client.starting import Start
    from perdure.client.sync import SyncClient, SyncRun
    from perdure.engine.context import now, patched, random, secret, spend, tag, uuid
    from perdure.engine.flow import Flow, FlowCall, flow
    from perdure.engine.hooks import around_step, lifespan
    from perdure.engine.output import progress, stream
    from perdure.engine.parallel import each, pages, race
    from perdure.engine.run_logging import log
    from perdure.engine.sagas import Saga, saga
    from perdure.engine.scope import context
    from perdure.engine.steps.step import Step, step, transaction
    from perdure.engine.waits.approvals import approval, form
    from perdure.engine.waits.changes import change
    from perdure.engine.waits.children import Child, continue_as, spawn
    from perdure.engine.waits.connections import Connection, connection
    from perdure.engine.waits.requests import Request, request
    from perdure.engine.waits.sending import emit, signal
    from perdure.engine.waits.signals import receive, wait_for_event
    from perdure.engine.waits.state import state, wait_until
    from perdure.engine.waits.timers import sleep, sleep_until
    from perdure.model.connections import OAuth2
    from perdure.model.errors import (
        ErrorInfo,
        InvalidInput,
        NotFound,
        PerdureError,
        Refused,
        RunCancelled,
        RunFailed,
        StepError,
        Unavailable,
    )
    from perdure.model.health import FailureGroup
    from perdure.model.inbox import Decision
    from perdure.model.output import StreamItem
    from perdure.model.permits import Limit
    from perdure.model.registry import register
    from perdure.model.runs import Retrying, RunInfo, RunSummary, Status, StepInfo, UnreadSignal, WaitInfo
    from perdure.model.secrets import Secret

# Names are imported on first use: a command line needs no engine, and an executor no database driver.
_HOMES = {
    "cli.inline_worker": "worker",
    "client.client": "Client",
    "client.run": "Run",
    "client.starting": "Start",
    "client.sync": "SyncClient SyncRun",
    "engine.context": "now patched random secret spend tag uuid",
    "engine.waits.children": "Child continue_as spawn",
    "engine.waits.connections": "Connection connection",
    "engine.flow": "Flow FlowCall flow",
    "engine.hooks": "around_step lifespan",
    "engine.run_logging": "log",
    "engine.output": "progress stream",
    "engine.parallel": "each pages race",
    "engine.waits.approvals": "approval form",
    "engine.scope": "context",
    "engine.waits.signals": "receive wait_for_event",
    "engine.waits.state": "state wait_until",
    "engine.steps.step": "Step step transaction",
    "engine.waits.timers": "sleep sleep_until",
    "model.connections": "OAuth2",
    "model.errors": "ErrorInfo InvalidInput NotFound PerdureError Refused RunCancelled RunFailed StepError Unavailable",
    "model.inbox": "Decision",
    "model.output": "StreamItem",
    "model.permits": "Limit",
    "model.registry": "register",
    "model.runs": "Retrying UnreadSignal RunInfo RunSummary Status StepInfo WaitInfo",
    "model.secrets": "Secret",
    "model.health": "FailureGroup",
    "engine.waits.sending": "signal emit",
    "engine.waits.requests": "request Request",
    "engine.waits.changes": "change",
    "engine.sagas": "saga Saga",
}
_PACKAGES = ("actions", "data", "testing", "triggers")

__all__ = [
    "Child",
    "Client",
    "Connection",
    "Decision",
    "ErrorInfo",
    "FailureGroup",
    "Flow",
    "FlowCall",
    "InvalidInput",
    "Limit",
    "NotFound",
    "OAuth2",
    "PerdureError",
    "Refused",
    "Request",
    "Retrying",
    "Run",
    "RunCancelled",
    "RunFailed",
    "RunInfo",
    "RunSummary",
    "Saga",
    "Secret",
    "Start",
    "Status",
    "Step",
    "StepError",
    "StepInfo",
    "StreamItem",
    "SyncClient",
    "SyncRun",
    "Unavailable",
    "UnreadSignal",
    "WaitInfo",
    "approval",
    "around_step",
    "change",
    "connection",
    "context",
    "continue_as",
    "each",
    "emit",
    "flow",
    "form",
    "lifespan",
    "log",
    "now",
    "pages",
    "patched",
    "progress",
    "race",
    "random",
    "receive",
    "register",
    "request",
    "saga",
    "secret",
    "signal",
    "sleep",
    "sleep_until",
    "spawn",
    "spend",
    "state",
    "step",
    "stream",
    "tag",
    "transaction",
    "uuid",
    "wait_for_event",
    "wait_until",
    "worker",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names.split():
                value = globals()[name] = getattr(import_module(f"perdure.{home}"), name)
                return value
        if name in _PACKAGES:
            return import_module(f"perdure.{name}")
        raise AttributeError(f"module 'perdure' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
