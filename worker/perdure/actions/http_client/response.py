"""From a response to a plain value, or to the StepError that it means."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING, Any, TypedDict

from perdure.actions import charsets
from perdure.model.errors import StepError

if TYPE_CHECKING:
    import aiohttp

_JSON = re.compile(r".*[/+]json")
_TEXT = re.compile(r"text/.*|.*[/+-](json|xml|yaml|ndjson|javascript|urlencoded)")


class Response(TypedDict):
    status: int
    headers: dict[str, str]  # names in lower case
    body: Any


def to_value(response: aiohttp.ClientResponse, data: bytes) -> Response:
    headers = {name.lower(): ", ".join(response.headers.getall(name)) for name in response.headers}
    return Response(status=response.status, headers=headers, body=_body(data, response.content_type, response.charset))


def _body(data: bytes, content_type: str, charset: str | None) -> Any:
    """JSON or text if it is labelled so and really is, and otherwise the bytes. No byte is replaced or dropped."""
    if not data:
        return None
    if not charset and not _TEXT.fullmatch(content_type):
        return data
    label = charset or charsets.codec_of(charsets.xml_label(data)) or json.detect_encoding(data)
    if (text := charsets.decode_exactly(data, label)) is None:
        return data
    text = text.removeprefix("\ufeff")
    if _JSON.fullmatch(content_type):
        with suppress(ValueError, RecursionError):
            return json.loads(text)
    return text


def failure(what: str, response: Response, reason: str | None) -> StepError:
    status = response["status"]
    return StepError(
        f"{what} was answered with {status} {reason or ''}".rstrip() + ".",
        code="RATE_LIMIT" if status == 429 else "HTTP_ERROR",
        provider_status=status,
        retryable=status == 429 or status >= 500,
        detail=response["body"],
        retry_after=_retry_after(response["headers"]),
    )


def _retry_after(headers: dict[str, str]) -> float | None:
    asked = headers.get("retry-after", "")
    if re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?", asked):
        return float(asked)
    if (until := _moment(asked)) is None:
        return None
    # By the server's own clock where it tells it, since ours may differ.
    return max(0.0, (until - (_moment(headers.get("date", "")) or datetime.now(UTC))).total_seconds())


def _moment(text: str) -> datetime | None:
    try:
        moment = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC)
