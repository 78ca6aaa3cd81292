"""Giving a waiting run what it waits for."""

import base64
from datetime import datetime
from typing import Annotated, Any, Literal
from uuid import UUID

import msgspec

from perdure.client.access import Role
from perdure.client.client import Client
from perdure.client.run import Run, ask
from perdure.model import codec, failures
from perdure.model.errors import ErrorInfo, InvalidInput
from perdure.model.runs import Page, WaitInfo
from perdure.model.text import storable
from perdure.web.auth import Caller
from perdure.web.routing import Body, Limit, route


class Message(Body):
    name: str
    payload: Any = None


class Signal(Message):
    key: str | None = None


class Ask(Signal):
    timeout: Annotated[float, msgspec.Meta(ge=0, le=300)] = 30


class Answered(msgspec.Struct):
    """An ask is `open` if its time ran out. Asking again with its key waits on."""

    key: str
    status: Literal["answered", "failed", "open"]
    value: Any = None
    error: ErrorInfo | None = None


class Decide(Body):
    step: str | None = None
    comment: str | None = None


class Submit(Body):
    value: Any
    step: str | None = None


def _cursor(wait: WaitInfo) -> str:
    return base64.urlsafe_b64encode(msgspec.json.encode((wait.opened_at, wait.run_id, wait.key))).decode()


def _place(cursor: str) -> tuple[datetime, str, str]:
    try:
        opened_at, run_id, key = msgspec.json.decode(base64.urlsafe_b64decode(cursor), type=tuple[datetime, UUID, str])
    except (ValueError, msgspec.DecodeError):
        raise InvalidInput(f"The cursor {cursor!a} is not one that a page gave.") from None
    return opened_at, str(run_id), storable(key)


@route("GET", "/waits", Role.VIEWER)
async def list_waits(client: Client, *, cursor: str | None = None, limit: Limit = 100) -> Page[WaitInfo]:
    """The open approvals, forms and requests for connections, oldest first."""
    found = await client.waits(limit=limit + 1, after=_place(cursor) if cursor else None)
    return Page(found[:limit], _cursor(found[limit - 1]) if len(found) > limit else None)


@route("POST", "/runs/{id}/signal", Role.OPERATOR)
async def signal_run(run: Run[Any], body: Signal) -> None:
    """Sends a signal, which is kept until the flow takes it. A repeat with the same name and key is dropped."""
    await run.signal(body.name, body.payload, key=body.key)


@route("POST", "/runs/{id}/ask", Role.OPERATOR)
async def ask_run(run: Run[Any], body: Ask) -> Answered:
    """Sends a signal, and waits up to `timeout` seconds for its answer. The same name and key give the same answer."""
    key, status, data = await ask(run, body.name, body.payload, body.key, body.timeout)
    if status == "failed":
        return Answered(key, "failed", error=failures.decode_error(data))
    return Answered(key, "open") if status == "open" else Answered(key, "answered", codec.decode(data))


@route("POST", "/runs/{id}/approve", Role.OPERATOR)
async def approve(run: Run[Any], caller: Caller, body: Decide) -> None:
    """Approves in the token's name. `step` is the key of the approval, if the run has several open."""
    await run.approve(by=caller.identity.name, **body.given())


@route("POST", "/runs/{id}/reject", Role.OPERATOR)
async def reject(run: Run[Any], caller: Caller, body: Decide) -> None:
    """Rejects in the token's name."""
    await run.reject(by=caller.identity.name, **body.given())


@route("POST", "/runs/{id}/submit", Role.OPERATOR)
async def submit(run: Run[Any], body: Submit) -> None:
    """Fills in a run's form."""
    await run.submit(body.value, step=body.step)


@route("POST", "/events", Role.OPERATOR)
async def emit_event(client: Client, body: Message) -> None:
    """Emits an event to the workspace."""
    await client.emit(body.name, body.payload)
