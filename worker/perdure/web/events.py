"""Answers that are sent as server-sent events, for as long as their source has more."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing, suppress
from typing import Generic, NamedTuple, TypeVar

from aiohttp import web

from perdure.daemon.lifetime import first_of
from perdure.model.errors import PerdureError, Unavailable

T = TypeVar("T")

CONTENT_TYPE = "text/event-stream"
STOPPING = web.AppKey("stopping", asyncio.Event)

# Seconds between comments, which keep a proxy from closing a quiet connection and show whether the reader is gone.
_KEEP_ALIVE = 15.0


class Event(NamedTuple):
    data: object
    id: str | None = None
    name: str | None = None


class EventStream(Generic[T]):
    """What a handler returns to answer with events. `T` is the data of those without a name."""

    def __init__(self, batches: AsyncGenerator[list[Event], None] | None) -> None:
        """With no batches the answer is 204, which tells a browser not to connect again."""
        self._batches = batches

    async def send(
        self, request: web.Request, to_json: Callable[[object], str], authenticate: Callable[[], Awaitable[object]]
    ) -> web.StreamResponse:
        """It ends early if the caller's token is revoked or the server stops. The reader then connects again."""
        if (batches := self._batches) is None:
            return web.Response(status=204)
        # The second header keeps nginx from holding events back.
        response = web.StreamResponse(headers={"Content-Type": CONTENT_TYPE, "X-Accel-Buffering": "no"})

        async def pass_on() -> None:
            async with aclosing(batches):
                await response.write(b"retry: 1000\n\n")
                async for batch in batches:
                    await response.write("".join(_format(event, to_json) for event in batch).encode())

        async def keep_alive() -> None:
            while True:
                await asyncio.sleep(_KEEP_ALIVE)
                with suppress(Unavailable):  # nothing can be read meanwhile either
                    await authenticate()
                await response.write(b":\n\n")

        with suppress(ConnectionError, PerdureError):
            await response.prepare(request)
            await first_of(pass_on(), keep_alive(), request.app[STOPPING].wait())
        return response


def _format(event: Event, to_json: Callable[[object], str]) -> str:
    fields = {"event": event.name, "id": event.id, "data": to_json(event.data)}  # JSON has no line break
    return "".join(f"{name}: {value}\n" for name, value in fields.items() if value) + "\n"


def add_to(app: web.Application) -> None:
    """Streams end when the server stops, which would otherwise wait its whole grace for them."""

    async def stop(_app: web.Application) -> None:
        app[STOPPING].set()

    app[STOPPING] = asyncio.Event()
    app.on_shutdown.append(stop)
