"""A run's log, in pages."""

from typing import Any

import msgspec

from perdure.client.access import Role
from perdure.client.history import Part
from perdure.client.run import Run, line_reader
from perdure.model.runs import Lane, LogLine, Page, Share, StepDetail, StepInfo, Timeline
from perdure.web.routing import Limit, route


class Output(msgspec.Struct):
    output: Any


@route("GET", "/runs/{id}/steps", Role.VIEWER)
async def list_steps(run: Run[Any], *, cursor: str | None = None, limit: Limit = 100) -> Page[StepInfo]:
    """A run's steps, oldest first."""
    return (await run.history()).steps(cursor=cursor, limit=limit)


@route("GET", "/runs/{id}/step", Role.VIEWER)
async def get_step(run: Run[Any], *, key: str) -> StepDetail:
    """One step, with each of its attempts."""
    return (await run.history()).step(key)


@route("GET", "/runs/{id}/step/output", Role.VIEWER)
async def get_step_output(run: Run[Any], *, key: str) -> Output:
    """A step's whole output, also where it is stored by reference."""
    return Output(await run.output_of(key))


@route("GET", "/runs/{id}/logs", Role.VIEWER)
async def list_lines(
    run: Run[Any], *, step: str | None = None, cursor: str | None = None, limit: Limit = 100
) -> Page[LogLine]:
    """What a run and its continuations printed and logged, or else only that run's step with this key."""
    if step is not None:
        return (await run.history()).lines(step=step, cursor=cursor, limit=limit)
    reader = line_reader(run, cursor)
    lines = await reader.read(limit)
    return Page(lines, reader.cursor if reader.more else None)


@route("GET", "/runs/{id}/timeline", Role.VIEWER)
async def get_timeline(
    run: Run[Any], *, parent: str = "", around: str | None = None, cursor: str | None = None, limit: Limit = 100
) -> Timeline:
    """One level of a run's tree of steps, without payloads. With `around`, the page that leads to that key."""
    return (await run.history()).timeline(parent=parent, around=around, cursor=cursor, limit=limit)


@route("GET", "/runs/{id}/lanes", Role.VIEWER)
async def list_lanes(run: Run[Any], *, cursor: str | None = None, limit: Limit = 20) -> Page[Lane]:
    """A run's claims, newest first, with the steps that each replayed, executed and left in flight."""
    return (await run.history()).lanes(cursor=cursor, limit=limit)


@route("GET", "/runs/{id}/lanes/{epoch}/{part}", Role.VIEWER)
async def get_lane(run: Run[Any], epoch: int, part: Part, *, cursor: str | None = None, limit: Limit = 100) -> Share:
    """More of one part of one claim's lane."""
    return (await run.history()).lane(epoch, part, cursor=cursor, limit=limit)
