"""Adds the API, the web page and the links to a server."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from perdure.client.gateway import Gateway
from perdure.daemon.telemetry.logging import log
from perdure.model import traces
from perdure.model.errors import Unavailable
from perdure.web import api, events, links
from perdure.web.auth import GATEWAY
from perdure.web.wire import error_response

_STATIC = Path(__file__).parent / "static"
_TALLY_EVERY = 10.0
_HEADERS = {
    # With trusted types and no policy, the browser refuses to make markup of any text.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",  # a link is a secret
    "Cross-Origin-Resource-Policy": "same-origin",
}


def add_to(app: web.Application, database_url: str) -> None:
    app[GATEWAY] = Gateway(database_url)
    app.router.add_get("/", _index)
    app.router.add_static("/static", _STATIC)
    links.add_to(app)
    events.add_to(app)
    for route in api.ROUTES:
        app.router.add_route(route.method, route.path, route.serve)
    app.middlewares.extend([_errors, _trace_context])
    app.on_response_prepare.append(_add_headers)
    app.cleanup_ctx.append(_lifetime)


async def _index(_request: web.Request) -> web.FileResponse:
    return web.FileResponse(_STATIC / "index.html")


@web.middleware
async def _errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except Exception as error:
        return error_response(error)


@web.middleware
async def _trace_context(request: web.Request, handler: Handler) -> web.StreamResponse:
    """A run that this request starts, through the API or a webhook, joins the caller's trace."""
    parents, states = request.headers.getall("traceparent", ()), request.headers.getall("tracestate", ())
    token = traces.of_request.set(traces.from_headers(parents[0], ",".join(states)) if len(parents) == 1 else None)
    try:
        return await handler(request)
    finally:
        traces.of_request.reset(token)


async def _add_headers(_request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
    # A file is checked against its ETag each time, so that an upgrade never mixes old and new modules.
    response.headers["Cache-Control"] = "no-cache" if isinstance(response, web.FileResponse) else "no-store"


async def _lifetime(app: web.Application) -> AsyncIterator[None]:
    tallying = asyncio.create_task(_keep_tallies(app[GATEWAY]))
    yield
    tallying.cancel()
    await asyncio.wait([tallying])
    await app[GATEWAY].close()


async def _keep_tallies(gateway: Gateway) -> None:
    while True:
        try:
            with suppress(Unavailable):
                await gateway.tally()
        except Exception:
            log.exception("cannot tally outcomes")
        await asyncio.sleep(_TALLY_EVERY)
