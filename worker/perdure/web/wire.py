"""JSON in and out, and Perdure's errors as HTTP answers."""

from __future__ import annotations

from typing import Any, TypeVar

import msgspec
from aiohttp import web

from perdure.daemon.telemetry.logging import log
from perdure.model import files
from perdure.model.documents import InvalidDocument
from perdure.model.errors import ErrorInfo, InvalidInput, PerdureError, Refused, StepError, Unavailable, did_you_mean
from perdure.triggers.serving import STATUSES, json_response, receive_body

T = TypeVar("T")


class Forbidden(PerdureError):
    code = "FORBIDDEN"


class Stale(Refused):
    """A refusal that says what the run's status is now."""

    def __init__(self, message: str, status: str) -> None:
        super().__init__(message)
        self.status = status


class Failure(msgspec.Struct):
    error: ErrorInfo


_STATUSES = (*STATUSES, (Forbidden, 403), (StepError, 422))  # a query raises StepError


def error_response(error: Exception) -> web.Response:
    status, info = _explain(error)
    response = json_response(Failure(info), status)
    if status == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    elif status == 503:
        response.headers["Retry-After"] = "5"
    elif isinstance(error, web.HTTPMethodNotAllowed):
        response.headers["Allow"] = error.headers["Allow"]
    return response


def _explain(error: Exception) -> tuple[int, ErrorInfo]:
    if isinstance(error, web.HTTPException):
        return error.status, ErrorInfo(error.reason.upper().replace(" ", "_"), f"{error.reason}.")
    if isinstance(error, Unavailable):
        # The cause is not passed on: it names the database or the bucket, and the caller may be anyone.
        log.warning("a request could not be served", error=str(error))
        return 503, ErrorInfo(error.code, "The database or the storage cannot be used now. Try again.", retryable=True)
    if isinstance(error, PerdureError):
        status = next((status for kind, status in _STATUSES if isinstance(error, kind)), 500)
        return status, ErrorInfo(error.code, str(error), detail=_detail(error))
    log.error("a request failed", exc_info=error)
    return 500, ErrorInfo("INTERNAL", "The server failed. The cause is in the worker's log.")


def _detail(error: PerdureError) -> Any:
    if isinstance(error, InvalidDocument):
        return {"problems": error.problems}
    return {"status": error.status} if isinstance(error, Stale) else None


async def read_json(request: web.Request, limit: int) -> Any:
    """Reads the body as JSON, whatever its Content-Type. An empty body counts as `{}`."""
    if request.headers.get("Content-Encoding", "identity").lower() != "identity":
        raise InvalidInput("The body is compressed. Send it without a Content-Encoding.")
    body = await receive_body(request, limit)
    return files.parse_json(files.decode_text(body, "The body"), "The body") if body else {}


def convert(given: Any, kind: type[T], what: str, *, strict: bool = True) -> T:
    known = getattr(kind, "__struct_encode_fields__", ())
    for name in given if isinstance(given, dict) else ():
        if name not in known:
            raise InvalidInput(f'{what} has no field "{name}".{did_you_mean(name, known)}')
    try:
        return msgspec.convert(given, kind, strict=strict)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise InvalidInput(f"{what} does not fit: {str(error).replace('`$.', '`')}.") from None
