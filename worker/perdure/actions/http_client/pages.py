"""Following a paginated answer, with a step for each page."""

from __future__ import annotations

import re
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from dataclasses import replace
from typing import Any, TypedDict
from urllib.parse import urljoin

from perdure.actions.http_client.exchange import Exchange, exchange, refusing
from perdure.actions.http_client.request import Arguments, Request, describe, prepare, same_origin, with_query
from perdure.actions.http_client.response import Response
from perdure.actions.http_client.tokens import with_tokens
from perdure.model import units
from perdure.model.errors import InvalidInput, StepError, did_you_mean
from perdure.model.secrets import Secret, censor

_MAX_PAGES = 1000
_LINK = re.compile(r'<([^<>]*)>((?:"[^"]*"|[^,"])*)')
_LINK_PARAMETER = re.compile(r';\s*([\w*-]+)\s*=\s*("[^"]*"|[^;\s]*)')


class Paging(TypedDict, total=False):
    """Paths are dotted, as in `meta.next` or `data.-1.id`. With no `next` or `cursor`, the Link header leads on."""

    items: str  # the path of a page's list, unless the body is that list
    next: str  # the path of the next page's URL
    cursor: str  # the path of the next page's cursor, which is sent back...
    query: str  # ...as this query parameter
    json: str  # ...or at this path in the JSON body
    max_pages: int
    truncate: bool  # whether to stop at max_pages rather than fail


class Page(Response):
    """Its body is its list of items."""

    next: Any  # a URL or a cursor; None on the last page


FetchPage = Callable[[Arguments, Paging, Any], Awaitable[Page]]


async def pages(fetch: FetchPage, request: Arguments, paging: Paging) -> AsyncIterator[Page]:
    """Yields page after page. In flow code, `fetch` is `fetch_page` as a step."""
    _check(paging)
    limit = units.count(paging.get("max_pages", _MAX_PAGES), "max_pages")
    # The limit is no part of a page's input, so that it can be raised for a run that met it.
    route = paging.copy()
    route.pop("max_pages", None)
    route.pop("truncate", None)
    position, seen = None, set()
    for number in range(1, limit + 1):
        page = await fetch(request, route, position)
        yield page
        if (position := page["next"]) is None:
            return
        if repr(position) in seen:
            message = f"{describe(request)} goes round in a circle: page {number} leads to one that was fetched before."
            raise StepError(message, code="BAD_PAGE", retryable=False)
        seen.add(repr(position))
    if not paging.get("truncate"):
        message = f"{describe(request)} has more than {limit:,} pages. In paginate, raise max_pages or set truncate."
        raise StepError(message, code="TOO_MANY_PAGES", retryable=False)


def _check(paging: Paging) -> None:
    if not isinstance(paging, Mapping):
        raise InvalidInput(f'paginate must be true or a mapping such as {{"items": "data"}}, got {paging!r}.')
    for key, value in paging.items():
        if key not in Paging.__annotations__:
            raise InvalidInput(f'paginate has no key "{key}".{did_you_mean(str(key), Paging.__annotations__)}')
        if key not in ("max_pages", "truncate") and not isinstance(value, str):
            raise InvalidInput(f'"{key}" in paginate must be text, got {value!r}.')
    way = paging.keys() & {"next", "cursor", "query", "json"}
    if way not in (set(), {"next"}, {"cursor", "query"}, {"cursor", "json"}):
        raise InvalidInput('paginate takes "next", or "cursor" with one of "query" and "json" to send it back in.')


async def fetch_page(request: Arguments, paging: Paging, position: Any) -> Page:
    return await with_tokens(request, lambda filled: _fetch_page(filled, paging, position))


async def _fetch_page(request: Arguments, paging: Paging, position: Any) -> Page:
    with refusing(request):
        prepared = _request_at(position, request, paging)
    done = await exchange(prepared, request)
    with refusing(request, "BAD_PAGE", "gave a page that cannot be used"):
        status, headers = done.response["status"], done.response["headers"]
        return Page(status=status, headers=headers, body=_items(done.response, paging), next=_next(done, paging))


def _request_at(position: Any, request: Arguments, paging: Paging) -> Request:
    if position is not None and "json" in paging:
        return prepare({**request, "json": _with(request.get("json"), paging["json"].split("."), position)})
    first = prepare(request)
    if position is None:
        return first
    if "query" in paging:
        return replace(first, url=with_query(first.url, {paging["query"]: position}))
    moved = first.moved_to(position)
    if not same_origin(first.url, moved.url):
        return moved
    # A server's link repeats the filters, but seldom the API key.
    keys = {name: value for name, value in request.get("query", {}).items() if _is_secret(value)}
    return replace(moved, url=with_query(moved.url, keys))


def _is_secret(value: Any) -> bool:
    return isinstance(value, Secret) or (isinstance(value, str) and censor(value) != value)


def _items(response: Response, paging: Paging) -> list[Any]:
    body, path = response["body"], paging.get("items", "")
    if response["status"] == 204 or response["status"] >= 400:  # the latter only if it was allowed
        return []
    if isinstance(items := at_path(body, path), list):
        return items
    keys = f" Its keys are: {', '.join(list(body)[:20])}." if isinstance(body, dict) else ""
    if path:
        raise InvalidInput(f'Its body has no list at "{path}".{keys}')
    raise InvalidInput(f'Its body is not a list, so say where that is with "items" in paginate.{keys}')


def _next(done: Exchange, paging: Paging) -> Any:
    path = paging.get("cursor", paging.get("next"))
    headers, body = done.response["headers"], done.response["body"]
    found = _next_link(headers.get("link", "")) if path is None else at_path(body, path)
    if found is None or found is False or found == "":
        return None
    if "cursor" in paging:
        return found
    if not isinstance(found, str):
        raise InvalidInput(f'"{path}" in its body is {found!r}, not a URL. Is it a "cursor"?')
    return urljoin(done.request.url.geturl(), found)


def _next_link(header: str) -> str | None:
    """Parsed here, since aiohttp's `links` normalises the URL, which would break a signed cursor."""
    for target, parameters in _LINK.findall(header):
        for name, value in _LINK_PARAMETER.findall(parameters):
            if name.lower() == "rel" and "next" in value.strip('"').lower().split():
                return str(target)
    return None


def at_path(value: Any, path: str) -> Any:
    """What is at a dotted path, in which a number picks from a list. None if nothing is."""
    if isinstance(value, dict) and path in value:  # a key with dots of its own, such as @odata.nextLink
        return value[path]
    if not path:
        return value
    step, _, rest = path.partition(".")
    if isinstance(value, list) and re.fullmatch(r"-?[0-9]+", step) and -len(value) <= int(step) < len(value):
        return at_path(value[int(step)], rest)
    return at_path(value.get(step), rest) if isinstance(value, dict) else None


def _with(value: Any, path: list[str], item: Any) -> Any:
    if not path:
        return item
    members = dict(value or {})
    return members | {path[0]: _with(members.get(path[0]), path[1:], item)}
