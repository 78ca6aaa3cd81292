"""The API's one table of routes. The role checks and the OpenAPI document both come from it.

A handler says what it needs by its parameters' names: `client`, `caller`, `request`, `response`, `body`, `run` (the
one at `{id}`), or a part of the path. Its keyword-only parameters are those of the query.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Awaitable, Callable
from typing import Annotated, Any, TypeVar, get_args, get_origin, get_type_hints

import msgspec
from aiohttp import web

from perdure.client.access import Role
from perdure.client.client import Client
from perdure.model.errors import InvalidInput, Refused
from perdure.model.jsonio import to_json
from perdure.model.limits import MAX_ROW_VALUE
from perdure.web import events
from perdure.web.auth import GATEWAY, authenticate
from perdure.web.events import EventStream
from perdure.web.links import without_links
from perdure.web.wire import Forbidden, Stale, convert, read_json

PREFIX = "/api/v1"

Handler = Callable[..., Awaitable[Any]]
H = TypeVar("H", bound=Handler)
Limit = Annotated[int, msgspec.Meta(ge=1, le=1000)]

_MAX_BODY = 2 * MAX_ROW_VALUE


class Body(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    def given(self) -> dict[str, Any]:
        return msgspec.structs.asdict(self)


class Route:
    def __init__(self, method: str, path: str, role: Role, status: int, handler: Handler, *, plain: bool) -> None:
        self._plain = plain
        self.method = method
        self.path = path
        self.role = role
        self.handler = handler
        notices = get_type_hints(handler, include_extras=True)
        self._parameters = inspect.signature(handler).parameters
        self.body: type[Body] | None = notices.get("body")
        self.answer = None if notices["return"] is type(None) else notices["return"]
        self.content_type = "application/json"
        if get_origin(self.answer) is EventStream:
            self.content_type, (self.answer,) = events.CONTENT_TYPE, get_args(self.answer)
        self.status = 204 if self.answer is None else status
        in_path = [(name, notices.get(name, str)) for name in re.findall(r"{(\w+)}", path)]
        self.in_path = msgspec.defstruct("Path", in_path)
        in_query = [
            (name, notices[name], msgspec.NODEFAULT if parameter.default is parameter.empty else parameter.default)
            for name, parameter in self._parameters.items()
            if parameter.kind is parameter.KEYWORD_ONLY
        ]
        self.in_query = msgspec.defstruct("Query", in_query, kw_only=True)
        self._repeatable = {name for name, kind, _ in in_query if getattr(kind, "__origin__", None) is tuple}

    async def serve(self, request: web.Request) -> web.StreamResponse:
        caller = await authenticate(request)
        who = caller.identity
        if not who.role.covers(self.role):
            raise Forbidden(f'This needs the role {self.role}, and the token "{who.name}" has the role {who.role}.')
        client = await request.app[GATEWAY].client(who.workspace, who.name)
        response = web.Response(status=self.status)
        known = await self._arguments(request, client)
        known |= {"client": client, "caller": caller, "request": request, "response": response}
        try:
            answer = await self.handler(**{name: known[name] for name in self._parameters})
        except Refused as refusal:
            if "run" not in known:
                raise
            raise Stale(str(refusal), (await known["run"].info(steps=False)).status) from None
        encode = _as_it_is if self._plain else _for_viewers if who.role is Role.VIEWER else to_json
        if isinstance(answer, EventStream):
            return await answer.send(request, encode, lambda: authenticate(request))
        if self.answer is not None:
            response.content_type = self.content_type
            response.text = encode(answer)
        return response

    async def _arguments(self, request: web.Request, client: Client) -> dict[str, Any]:
        found = msgspec.structs.asdict(convert(dict(request.match_info), self.in_path, "The path", strict=False))
        found |= msgspec.structs.asdict(convert(self._query(request), self.in_query, "The query", strict=False))
        if self.body:
            found["body"] = convert(await read_json(request, _MAX_BODY), self.body, "The body")
        if "run" in self._parameters:
            found["run"] = await client.find(found["id"])
        return found

    def _query(self, request: web.Request) -> dict[str, Any]:
        given: dict[str, Any] = {}
        for name in set(request.query):
            values = request.query.getall(name)
            if name not in self._repeatable and len(values) > 1:
                raise InvalidInput(f'The query has "{name}" more than once.')
            given[name] = values if name in self._repeatable else values[0]
        return given


def _for_viewers(answer: object) -> str:
    """Whoever has a link can answer it, which a viewer may not."""
    return without_links(to_json(answer))


def _as_it_is(answer: Any) -> str:
    return msgspec.json.encode(answer).decode()


ROUTES: list[Route] = []


def route(method: str, path: str, role: Role, *, status: int = 200, plain: bool = False) -> Callable[[H], H]:
    """Adds a handler to the table. `role` is the least that may call it.

    A `plain` answer holds only names, numbers and times. With nothing to censor, it is encoded many times faster.
    """

    def add(handler: H) -> H:
        ROUTES.append(Route(method, PREFIX + path, role, status, handler, plain=plain))
        return handler

    return add
