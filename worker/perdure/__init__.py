"""Durable workflows for Python and Postgres.

Public are the names in `__all__` here and in `actions`, `data`, `testing` and `triggers`, with their documented
members. All other modules are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from perdure.model import table_operations as _table_operations

if TYPE_CHECKING:
    from perdure.cli.inline_worker import worker
    from perdure.client.client import Client
    from perdure.client.run import Run
    from perdure.client.starting import Start
    from perdure.client.sync import SyncClient, SyncRun
    from perdure.engine.ambient import now, patched, random, secret, spend, tag, uuid
    from perdure.engine.children import Child, continue_as, spawn
    from perdure.engine.connections import Connection, connection
    from perdure.engine.flow import Flow, FlowCall, flow
    from perdure.engine.hooks import around_step, lifespan
    from perdure.engine.lines import log
    from perdure.engine.parallel import each, pages, race
    from perdure.engine.people import approval, form
    from perdure.engine.scope import context
    from perdure.engine.signals import receive, wait_for_event
    from perdure.engine.state import state, wait_until
    from perdure.engine.step import Step, step, transaction
    from perdure.engine.timers import sleep, sleep_until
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
    from perdure.model.mail import Decision
    from perdure.model.registry import register
    from perdure.model.runs import RunInfo, RunSummary, Status, StepInfo, WaitInfo
    from perdure.model.secrets import Secret

# Names are imported on first use: a command line needs no engine, and an executor no database driver.
_HOMES = {
    "cli.inline_worker": "worker",
    "client.client": "Client",
    "client.run": "Run",
    "client.starting": "Start",
    "client.sync": "SyncClient SyncRun",
    "engine.ambient": "now patched random secret spend tag uuid",
    "engine.children": "Child continue_as spawn",
    "engine.connections": "Connection connection",
    "engine.flow": "Flow FlowCall flow",
    "engine.hooks": "around_step lifespan",
    "engine.lines": "log",
    "engine.parallel": "each pages race",
    "engine.people": "approval form",
    "engine.scope": "context",
    "engine.signals": "receive wait_for_event",
    "engine.state": "state wait_until",
    "engine.step": "Step step transaction",
    "engine.timers": "sleep sleep_until",
    "model.connections": "OAuth2",
    "model.errors": "ErrorInfo InvalidInput NotFound PerdureError Refused RunCancelled RunFailed StepError Unavailable",
    "model.mail": "Decision",
    "model.registry": "register",
    "model.runs": "RunInfo RunSummary Status StepInfo WaitInfo",
    "model.secrets": "Secret",
}
_PACKAGES = ("actions", "data", "testing", "triggers")

__all__ = [
    "Child",
    "Client",
    "Connection",
    "Decision",
    "ErrorInfo",
    "Flow",
    "FlowCall",
    "InvalidInput",
    "NotFound",
    "OAuth2",
    "PerdureError",
    "Refused",
    "Run",
    "RunCancelled",
    "RunFailed",
    "RunInfo",
    "RunSummary",
    "Secret",
    "Start",
    "Status",
    "Step",
    "StepError",
    "StepInfo",
    "SyncClient",
    "SyncRun",
    "Unavailable",
    "WaitInfo",
    "approval",
    "around_step",
    "connection",
    "context",
    "continue_as",
    "each",
    "flow",
    "form",
    "lifespan",
    "log",
    "now",
    "pages",
    "patched",
    "race",
    "random",
    "receive",
    "register",
    "secret",
    "sleep",
    "sleep_until",
    "spawn",
    "spend",
    "state",
    "step",
    "tag",
    "transaction",
    "uuid",
    "wait_for_event",
    "wait_until",
    "worker",
]


def _load_table_operations() -> _table_operations.TableOperations:
    from perdure.data import rows

    return rows


_table_operations.load = _load_table_operations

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
