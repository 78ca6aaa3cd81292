"""What Perdure does for the libraries that an app uses. None of them is imported unless the app has imported it."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from perdure.engine.hooks import StepHook, step_hooks
from perdure.model.metrics import Family

R = TypeVar("R")


@contextmanager
def importing_app() -> Iterator[None]:
    with ExitStack() as stack:
        if os.environ.get("DJANGO_SETTINGS_MODULE"):
            from perdure.integrations import django

            stack.enter_context(django.set_up())
        yield
    if "django.db" in sys.modules:
        from perdure.integrations import django

        django.close_connections()


def run_thread_job(job: Callable[[], R]) -> R:
    """Runs a poll function or an `asyncio.to_thread` job, and cleans up, since its thread outlasts it."""
    try:
        return job()
    finally:
        if "django.db" in sys.modules:
            from perdure.integrations import django

            django.close_connections()


class Installer:
    """Puts the libraries' hooks around steps, outside the app's own."""

    def __init__(self, report_metrics: Callable[[list[Family]], None]) -> None:
        self._report_metrics = report_metrics
        self._closing = ExitStack()
        # By the module that shows the library to be in use. The last is outermost.
        self._pending: dict[str, Callable[[], StepHook]] = {
            "django.db": _django,
            "sentry_sdk": _sentry,
            "opentelemetry.trace": _opentelemetry,
            "prometheus_client": self._prometheus,
        }

    def install(self) -> None:
        """Installs the hook of each library that has been imported since the last call."""
        for module in [module for module in self._pending if module in sys.modules]:
            step_hooks.insert(0, self._pending.pop(module)())

    def close(self) -> None:
        self._closing.close()

    def _prometheus(self) -> StepHook:
        from perdure.integrations.prometheus import Reporter

        reporter = Reporter(self._report_metrics)
        self._closing.callback(reporter.report)
        return reporter.after_step


def _django() -> StepHook:
    from perdure.integrations.django import manage_connections

    return manage_connections


def _sentry() -> StepHook:
    from perdure.integrations.sentry import report_errors

    return report_errors


def _opentelemetry() -> StepHook:
    from perdure.integrations.opentelemetry import StepSpans

    return StepSpans().around_step
