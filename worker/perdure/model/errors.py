"""Every error that Perdure raises on purpose, and the structured form in which one is stored."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import msgspec


class ErrorInfo(msgspec.Struct, frozen=True):
    """Why a step or a run failed."""

    code: str
    message: str
    provider_status: int | None = None
    retryable: bool = False
    detail: Any = None
    step: str | None = None
    traceback: str | None = None


class PerdureError(Exception):
    """The base of Perdure's errors. The message is written for the user."""

    code = "ERROR"


class StepError(PerdureError):
    """A step's failure, in a form that logs and operators can read.

    `retryable=False` fails the step whatever retries are left. `retry_after` (seconds) is the
    least time until the next attempt.
    """

    def __init__(
        self,
        message: str,
        *,
        code: str = "STEP_FAILED",
        provider_status: int | None = None,
        retryable: bool = True,
        detail: Any = None,
        retry_after: float | None = None,
    ) -> None:
        super().__init__(message)
        self.message = message
        self.code = code
        self.provider_status = provider_status
        self.retryable = retryable
        self.detail = detail
        self.retry_after = retry_after


class StepTimeout(StepError, TimeoutError):
    """A step's last attempt ran past its `timeout`."""


class RunFailed(PerdureError):
    """The awaited run failed; `error` says why."""

    code = "RUN_FAILED"

    def __init__(self, run_id: str, error: ErrorInfo) -> None:
        super().__init__(run_id, error)
        self.run_id = run_id
        self.error = error

    def __str__(self) -> str:
        return f"Run {self.run_id} failed: {self.error.code}: {self.error.message}"


class RunCancelled(PerdureError):
    """The awaited run was cancelled."""

    code = "RUN_CANCELLED"

    def __init__(self, run_id: str, reason: str) -> None:
        super().__init__(run_id, reason)
        self.run_id = run_id
        self.reason = reason

    def __str__(self) -> str:
        return f"Run {self.run_id} was cancelled: {self.reason}"


class InvalidInput(PerdureError, ValueError):
    """An argument, setting or value that cannot be used as given."""

    code = "INVALID_INPUT"


class Unencodable(InvalidInput):
    """A value that the codec cannot store."""

    code = "UNENCODABLE"


class TooLarge(InvalidInput):
    """A value past a stated limit."""

    code = "TOO_LARGE"


class NotFound(PerdureError, LookupError):
    """No such run, flow, approval or form exists in this workspace."""

    code = "NOT_FOUND"


class Refused(PerdureError):
    """The action is not allowed as things stand; nothing was changed."""

    code = "REFUSED"


class Unavailable(PerdureError):
    """The database or the object store cannot be used now. Trying again may work."""

    code = "UNAVAILABLE"


class SchemaMismatch(PerdureError):
    """The database's schema is missing, older or newer than this release needs."""

    code = "SCHEMA_MISMATCH"


class Damaged(PerdureError):
    """Something stored is missing or is not what was written."""

    code = "DAMAGED"


class AppError(PerdureError):
    """The user's app cannot be loaded."""

    code = "APP_ERROR"


def did_you_mean(given: str, known: Iterable[str]) -> str:
    """A sentence to append to a message, or nothing when no name is close."""
    import difflib

    close = difflib.get_close_matches(given, list(known), n=1)
    return f" Did you mean {close[0]}?" if close else ""
