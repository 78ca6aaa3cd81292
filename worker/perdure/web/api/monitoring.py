"""Finding runs, and how each flow is faring."""

from datetime import datetime
from typing import Annotated

import msgspec

from perdure.client import health, searching
from perdure.client.access import Role
from perdure.client.client import Client
from perdure.client.health import Per
from perdure.model.filters import parse_fields
from perdure.model.health import Durations, FailureGroup, FlowHealth
from perdure.model.runs import Page, RunSummary, Status
from perdure.web.routing import Limit, route

Instant = Annotated[datetime, msgspec.Meta(tz=True)]


@route("GET", "/runs", Role.VIEWER)
async def list_runs(
    client: Client,
    *,
    flow: str | None = None,
    queue: str | None = None,
    status: tuple[Status, ...] = (),
    tag: str | None = None,
    step: str | None = None,
    error: str | None = None,
    retrying: bool = False,
    input: tuple[str, ...] = (),
    parent: str | None = None,
    since: Instant | None = None,
    until: Instant | None = None,
    ended_since: Instant | None = None,
    cursor: str | None = None,
    limit: Limit = 100,
) -> Page[RunSummary]:
    """Runs, newest first. Each `input` is a field and its value, as in `order.id=7`."""
    found = await client.runs(
        flow=flow, queue=queue, status=status, tag=tag, step=step, error=error, retrying=retrying, parent=parent,
        input=parse_fields(input), since=since, until=until, ended_since=ended_since, before=cursor, limit=limit + 1,
    )  # fmt: skip
    return Page(found[:limit], found[limit - 1].id if len(found) > limit else None)


@route("GET", "/search", Role.VIEWER)
async def search_runs(client: Client, *, q: str) -> Page[RunSummary]:
    """A few of the runs whose key or id begins with `q`, or that have it as a tag."""
    return Page(await searching.search(client._session, q))


@route("GET", "/failures", Role.VIEWER)
async def list_failures(
    client: Client,
    *,
    since: Instant | None = None,
    flow: str | None = None,
    queue: str | None = None,
    status: tuple[Status, ...] = (),
    tag: str | None = None,
    step: str | None = None,
    error: str | None = None,
    retrying: bool = False,
    input: tuple[str, ...] = (),
    limit: Limit = 100,
) -> Page[FailureGroup]:
    """The runs that are retrying, and those that failed since `since` or in the last hour, by flow, step and code."""
    groups = await client.failures(
        since=since, flow=flow, queue=queue, status=status, tag=tag, step=step, error=error, retrying=retrying,
        input=parse_fields(input), limit=limit,
    )  # fmt: skip
    return Page(groups)


@route("GET", "/health", Role.VIEWER, plain=True)
async def list_health(client: Client, *, per: Per = "minute", count: int = 60) -> Page[FlowHealth]:
    """Each flow's unfinished runs by state, and how many ended in the last minutes, hours or days."""
    return Page(await health.read_health(client._session, per, count))


@route("GET", "/durations", Role.VIEWER, plain=True)
async def get_durations(client: Client, *, flow: str, per: Per = "hour", count: int = 24) -> Durations:
    """The median and 95th percentile of a flow and of each of its steps over time, and its deploys."""
    return await health.read_durations(client._session, flow, per, count)
