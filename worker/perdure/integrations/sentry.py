"""Sentry: the engine catches a step's exception, so Sentry would never see it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sentry_sdk

from perdure.engine.scope import Context
from perdure.model import secrets


@contextmanager
def report_errors(context: Context) -> Iterator[None]:
    """Each attempt has a scope of its own, so that no run's tags, user or breadcrumbs show in another's event."""
    if not hasattr(sentry_sdk, "isolation_scope") or not sentry_sdk.is_initialized():  # new in sentry-sdk 2
        yield
        return
    with sentry_sdk.isolation_scope() as scope:
        scope.clear_breadcrumbs()
        scope.add_event_processor(lambda event, _hint: _censored(event))
        scope.set_transaction_name(f"{context.flow}/{(context.step or '').rpartition('/')[2].partition('#')[0]}")
        for name in ("workspace", "flow", "run_id", "step", "attempt"):
            scope.set_tag(f"perdure.{name}", getattr(context, name))
        try:
            yield
        except Exception as error:
            sentry_sdk.capture_exception(error)
            raise


def _censored(value: Any) -> Any:
    """Censors secrets in an event, which holds the exception's message and its frames' local variables."""
    if isinstance(value, str):
        return secrets.censor(value)
    if isinstance(value, dict):
        return {key: _censored(member) for key, member in value.items()}
    return list(map(_censored, value)) if isinstance(value, list | tuple) else value
