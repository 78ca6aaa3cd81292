"""Runs' streams, and the limits that steps share."""

from collections.abc import AsyncGenerator
from typing import Any

from aiohttp import web

from perdure.client import output
from perdure.client.access import Role
from perdure.client.client import Client
from perdure.client.run import Run
from perdure.client.streams import StreamReader
from perdure.model.output import StreamItem
from perdure.model.permits import LimitInfo
from perdure.model.runs import Page
from perdure.web.events import Event, EventStream
from perdure.web.routing import route

# The id of the last event. A browser that is not told to stop connects again with it, and is then turned away.
_END = "end"


@route("GET", "/runs/{id}/stream", Role.VIEWER)
async def follow_stream(
    run: Run[Any], request: web.Request, *, name: str = "default", after: str | None = None, follow: bool = True
) -> EventStream[StreamItem]:
    """A run's stream, as server-sent events.

    Each item is an event whose id is its cursor. The header Last-Event-ID takes the place of `after`. When the run
    has ended, a last event named `end` has its status. With `follow=false` the answer has only the items so far.
    """
    resumed = request.headers.get("Last-Event-ID")
    if resumed == _END:
        return EventStream(None)
    reader = StreamReader(run._session, run.id, name, resumed or after)
    first = await reader.read()

    async def batches() -> AsyncGenerator[list[Event], None]:
        page = first
        while True:
            yield [Event(item, item.cursor) for item in page]
            if reader.ended or (reader.caught_up and not follow):
                break
            page = await reader.next_page()
        if reader.ended:
            yield [Event({"status": reader.status}, _END, "end")]

    return EventStream(batches())


@route("GET", "/limits", Role.VIEWER)
async def list_limits(client: Client) -> Page[LimitInfo]:
    """The limits that steps have used lately, with how many runs each holds back."""
    return Page(await output.list_limits(client._session))
