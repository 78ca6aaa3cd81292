"""The actions that only give one of the engine's primitives a name, and arguments that a document can write."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, NoReturn

from perdure.actions.fields import read_fields, struct_of
from perdure.engine import context
from perdure.engine.scope import flow_scope
from perdure.engine.steps.step import Step, step
from perdure.engine.waits import connections
from perdure.engine.waits.approvals import Pending, Question
from perdure.engine.waits.child_by_name import ChildByName
from perdure.engine.waits.signals import EventWait
from perdure.engine.waits.timers import timer_for, timer_until
from perdure.model import units
from perdure.model.errors import InvalidInput, StepError
from perdure.model.inbox import Decision
from perdure.model.objects import fields_of
from perdure.model.text import check_identifier, check_name
from perdure.model.units import Duration


@step(pure=True)
async def _value(value: Any) -> Any:
    return value


@step(pure=True)
async def _tags(tags: list[str]) -> list[str]:
    return tags


@step(pure=True)
async def _fail(message: str, code: str, detail: Any) -> None:
    raise StepError(message, code=code, detail=detail, retryable=False)


@functools.lru_cache(1024)
def _named(original: Step[..., Any], name: str) -> Step[..., Any]:
    return original.options(name=name)


def _checked(name: str) -> str:
    return check_identifier(name, "A step's name")


async def value(value: Any, *, name: str = "value") -> Any:
    """Logs a value as a step, and returns it."""
    return await _named(_value, name)(value)


async def tag(tags: str | Sequence[str], *, name: str = "tag") -> list[str]:
    """Adds a tag, or several, to the run."""
    listed: list[Any] = list(tags) if isinstance(tags, list | tuple) else [tags]
    # In flow code, so that a replay which reuses the step is tagged too.
    context.tag(*listed)
    return await _named(_tags, name)(listed)  # type: ignore[no-any-return]


async def fail(message: str, *, code: str = "FAILED", detail: Any = None, name: str = "fail") -> NoReturn:
    """A step that fails with this StepError."""
    await _named(_fail, name)(message, code, detail)
    raise AssertionError


async def delay(duration: Duration | None = None, *, until: datetime | str | None = None, name: str = "delay") -> None:
    """Waits for a duration, or until a moment: a datetime or ISO 8601 text, with its time zone."""
    if (duration is None) == (until is None):
        raise InvalidInput("A delay needs either a duration or a moment to wait until.")
    timer = timer_until(moment(until), _checked(name)) if duration is None else timer_for(duration, _checked(name))
    timer.set_input({"until": until} if duration is None else {"for": duration}, "A delay")
    await timer.perform()


def moment(given: Any) -> datetime:
    try:
        parsed = given if isinstance(given, datetime) else datetime.fromisoformat(given)
        if parsed.utcoffset() is not None:
            return parsed
    except (TypeError, ValueError):
        pass
    raise InvalidInput(f"until must be a moment with its time zone, such as 2030-01-31T09:00:00Z; got {given!r:.60}.")


def approval(title: str, *, name: str = "approval", timeout: Duration | None = None) -> Pending[Decision]:
    """Asks a person to approve or reject. Send out its `link`; awaiting it gives a Decision, or TimeoutError."""
    return Pending(Question(flow_scope("An approval"), "approval", _title(title), Decision, timeout, _checked(name)))


class _Form(Question):
    def decode(self, data: bytes) -> dict[str, Any]:
        return {name: answer for name, answer, _ in fields_of(super().decode(data)) or ()}


def form(
    title: str, fields: Mapping[str, Any], *, name: str = "form", timeout: Duration | None = None
) -> Pending[dict[str, Any]]:
    """Asks a person to fill in fields such as `{"amount": "integer"}`. Awaiting it gives the answers by name."""
    answer = struct_of(read_fields(fields))
    return Pending(_Form(flow_scope("A form"), "form", _title(title), answer, timeout, _checked(name)))


def connection(
    connection: str,
    *,
    oauth: Mapping[str, Any] | None = None,
    title: str | None = None,
    name: str = "connection",
    timeout: Duration | None = None,
) -> connections.PendingConnection:
    """Asks for a connection, unless the workspace has it. Awaiting it gives the Connection, or TimeoutError."""
    return connections.request(connection, oauth, title, timeout, _checked(name))


def _title(title: Any) -> str:
    if not isinstance(title, str):
        raise InvalidInput(f"A title must be text, got {title!r:.60}.")
    return title


async def wait_for_event(
    event: str,
    match: Mapping[str, Any] | None = None,
    *,
    name: str = "wait_for_event",
    timeout: Duration | None = None,
) -> Any:
    """The payload of the first event since the run began that has all of `match`. Raises TimeoutError."""
    if not isinstance(match, Mapping | None):
        raise InvalidInput(f"match must be a mapping, got {match!r:.60}.")
    scope = flow_scope("Waiting for an event")
    return await EventWait(scope, check_name(event, "An event's name"), match or {}, timeout, _checked(name)).perform()


async def flow(
    flow: str,
    input: Mapping[str, Any] | None = None,
    *,
    version: int | None = None,
    wait: bool = True,
    name: str = "flow",
) -> Any:
    """Runs a flow by its name, as a child, and returns its result. Without `wait`, returns its id at once."""
    version = None if version is None else units.count(version, "version")
    scope, given = flow_scope("Running a child"), {} if input is None else input
    return await ChildByName(
        scope, _checked(name), check_name(flow, "A flow's name"), given, version, wait=wait
    ).perform()
