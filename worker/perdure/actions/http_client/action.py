"""`http`: a request as one step, or a paginated one as a group of them."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar, cast

from perdure.actions.call_context import grouped, in_flow
from perdure.actions.http_client.exchange import send
from perdure.actions.http_client.pages import Paging, fetch_page, pages
from perdure.actions.http_client.request import Arguments, describe
from perdure.engine.steps.step import Step
from perdure.engine.waits.connections import Connection
from perdure.model.errors import StepTimeout
from perdure.model.permits import Limit
from perdure.model.secrets import Secret
from perdure.model.units import Duration

P = ParamSpec("P")
R = TypeVar("R")

_send: Step[[Arguments], dict[str, Any]] = Step(send, name="http")
_page: Step[[Arguments, Paging, Any], Any] = Step(fetch_page, name="page")


async def http(
    url: str | Secret,
    *,
    method: str | None = None,
    headers: Mapping[str, Any] | None = None,
    query: Mapping[str, Any] | None = None,
    auth: str | Secret | Connection | Sequence[str | Secret | Connection] | None = None,
    json: Any = None,
    form: Mapping[str, Any] | None = None,
    body: str | bytes | None = None,
    allow_status: Sequence[int] | None = None,
    max_bytes: int | None = None,
    paginate: bool | Mapping[str, Any] | None = None,
    name: str = "http",
    retries: int = 0,
    backoff: Duration = 1.0,
    timeout: Duration | None = 60.0,
    limit: Limit | None = None,
) -> dict[str, Any]:
    """Makes a request, and returns the response's `status`, `headers` and `body`. Raises StepError if it fails.

    The method is GET, or POST if there is a `json`, `form` or `body`. `auth` is a bearer token or a connection,
    or a user and a password. With `paginate`, each page is a step, `body` is all their items, and `pages` counts them.
    Each request takes a permit of `limit`. Outside flow code it makes one attempt, takes no permit and logs nothing.
    """
    given = {
        "url": url, "method": method, "headers": headers, "query": query, "auth": auth,
        "json": json, "form": form, "body": body, "allow_status": allow_status, "max_bytes": max_bytes,
    }  # fmt: skip
    request = cast(Arguments, {key: value for key, value in given.items() if value is not None or key == "url"})
    if paginate is None or paginate is False:
        step = _send.options(name=name, retries=retries, backoff=backoff, timeout=timeout, limit=limit)
        return await _limited(step, request)(request)
    fetch = _limited(_page.options(retries=retries, backoff=backoff, timeout=timeout, limit=limit), request)

    async def gather() -> dict[str, Any]:
        items, count = [], 0
        async for page in pages(fetch, request, cast(Paging, {} if paginate is True else paginate)):
            items += page["body"]
            count += 1
        return {"status": page["status"], "headers": page["headers"], "body": items, "pages": count}

    return await grouped(name, gather, {"request": request})


def _limited(step: Step[P, R], request: Arguments) -> Callable[P, Awaitable[R]]:
    """Outside flow code a step is just its function, and a request still needs a timeout."""

    async def call(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            async with asyncio.timeout(step.timeout):
                return await step(*args, **kwargs)
        except TimeoutError:
            message = f"{describe(request)} ran past its timeout of {step.timeout:g} s."
            raise StepTimeout(message, code="TIMEOUT") from None

    return step if in_flow() else call
