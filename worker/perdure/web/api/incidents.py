"""Suspensions, bulk actions, and the controls of schedules."""

from typing import TYPE_CHECKING, Annotated

import msgspec

from perdure.client import bulk, schedules, suspending
from perdure.client.access import Role
from perdure.client.client import Client
from perdure.model.incidents import Action, Backfill, Bulk, Suspension
from perdure.model.runs import Page
from perdure.web.api.runs import Filters, Instant, Started
from perdure.web.routing import Body, route


class Suspend(Body):
    flow: str | None = None
    queue: str | None = None
    reason: str | None = None


class Unsuspend(Body):
    flow: str | None = None
    queue: str | None = None
    rate: Annotated[str | int | None, msgspec.Meta(description="Such as 10/s or 100/m.")] = None


class BulkAction(Filters, kw_only=True):
    action: Action
    reason: str | None = None
    force: bool = False
    from_failed: bool = False
    from_step: str | None = None
    version: int | None = None
    map: dict[str, str] | None = None

    def order(self) -> bulk.Order:
        given = self.given()
        options = bulk.Options(**{name: given.pop(name) for name in bulk.Options.__struct_fields__})
        return bulk.Order.of(given.pop("action"), given.pop("ids"), given, options)


class Count(msgspec.Struct):
    count: int


if TYPE_CHECKING:
    Period = Body
else:
    Period = msgspec.defstruct("Period", [("from", Instant), ("to", Instant)], bases=(Body,))  # `from` is a keyword


@route("GET", "/suspensions", Role.VIEWER)
async def list_suspensions(client: Client) -> Page[Suspension]:
    """The flows and queues that are suspended, or whose runs are being let out."""
    return Page(await suspending.suspensions(client._session))


@route("POST", "/suspend", Role.OPERATOR)
async def suspend(client: Client, body: Suspend) -> Suspension:
    """Stops the runs of a flow or a queue at their next step boundary. New runs are accepted, and wait."""
    return await suspending.suspend(client._session, **body.given())


@route("POST", "/unsuspend", Role.OPERATOR)
async def unsuspend(client: Client, body: Unsuspend) -> Suspension:
    """Ends a suspension. The runs that it held go on no faster than `rate`."""
    return await suspending.unsuspend(client._session, **body.given())


@route("POST", "/bulk", Role.OPERATOR, status=202)
async def accept_bulk(client: Client, body: BulkAction) -> Bulk:
    """Stores an action on the runs with these ids, or on all that match now. Workers carry it out."""
    return await bulk.accept(client._session, body.order())


@route("POST", "/bulk/count", Role.VIEWER)
async def count_bulk(client: Client, body: BulkAction) -> Count:
    """How many runs that action would take. Nothing is stored."""
    return Count((await bulk.choose(client._session, body.order(), 1))[1])


@route("GET", "/bulk", Role.VIEWER)
async def list_bulk(client: Client) -> Page[Bulk]:
    """The latest bulk actions, newest first."""
    return Page(await bulk.recent(client._session))


@route("GET", "/bulk/{id}", Role.VIEWER)
async def get_bulk(client: Client, id: str) -> Bulk:
    """A bulk action and its progress."""
    return await bulk.read(client._session, id)


@route("POST", "/bulk/{id}/stop", Role.OPERATOR)
async def stop_bulk(client: Client, id: str) -> Bulk:
    """Stops a bulk action. What it has done stays done."""
    return await bulk.stop(client._session, id)


@route("POST", "/schedules/{name}/pause", Role.OPERATOR)
async def pause_schedule(client: Client, name: str) -> None:
    """Pauses a schedule. Its name is its flow's, or the one that it was given at run time."""
    await schedules.set_paused(client._session, name, True)


@route("POST", "/schedules/{name}/resume", Role.OPERATOR)
async def resume_schedule(client: Client, name: str) -> None:
    """Resumes a schedule from its next tick."""
    await schedules.set_paused(client._session, name, False)


@route("POST", "/schedules/{name}/fire", Role.OPERATOR, status=201)
async def fire_schedule(client: Client, name: str) -> Started:
    """Starts one of a schedule's runs now."""
    return Started(await schedules.fire(client._session, name))


@route("POST", "/schedules/{name}/backfill", Role.OPERATOR, status=201)
async def backfill_schedule(client: Client, name: str, body: Period) -> Backfill:
    """Starts a run for each tick of a period, its ends included, that has had none."""
    return await schedules.backfill(client._session, name, *body.given().values())
