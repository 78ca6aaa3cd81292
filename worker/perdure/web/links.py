"""/wait/TOKEN: the page of a wait for a person, for whoever has its link. Opening it changes nothing."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
from aiohttp import web

from perdure.client.client import Client
from perdure.model.answers import LINK_CLOSED
from perdure.model.errors import NotFound, Refused
from perdure.model.inbox import Decision
from perdure.model.limits import MAX_MESSAGE
from perdure.model.runs import WaitInfo
from perdure.triggers.serving import json_response
from perdure.web import connecting
from perdure.web.auth import GATEWAY
from perdure.web.wire import convert, read_json

_PAGE = Path(__file__).parent / "static" / "wait.html"
_TOKEN = re.compile("[a-z2-7]{32}")
# Finds a link in text, also inside another URL or cut short in a preview.
_IN_TEXT = re.compile(r"((?:/|%2[Ff])wait(?:/|%2[Ff]))(?:[a-z2-7]{32}|[a-z2-7]{8,31}(?=…))")


class Filled(msgspec.Struct):
    value: Any


def add_to(app: web.Application) -> None:
    app.router.add_get("/wait/{token}", _open)
    app.router.add_post("/wait/{token}", _answer)
    app.router.add_get(connecting.CALLBACK, connecting.callback, allow_head=False)


def without_links(text: str) -> str:
    return _IN_TEXT.sub(r"\1hidden", text) if "wait/" in text or "wait%2" in text else text


async def _find(request: web.Request) -> tuple[Client, WaitInfo]:
    gateway, token = request.app[GATEWAY], request.match_info["token"]
    if _TOKEN.fullmatch(token) and (workspace := await gateway.workspace_of_link(token)):
        client = await gateway.client(workspace, "link")
        with suppress(Refused):
            return client, await client.wait_at(token)
    raise NotFound(LINK_CLOSED)


async def _open(request: web.Request) -> web.Response:
    if "application/json" not in request.headers.get("Accept", ""):
        return web.Response(body=_PAGE.read_bytes(), content_type="text/html", charset="utf-8")
    _, wait = await _find(request)
    # The answer says nothing of the run or its workspace, since the reader is from outside.
    schema = connecting.shown(wait) if wait.kind == "connection" else wait.schema
    return json_response({"kind": wait.kind, "title": wait.title, "schema": schema, "until": wait.until})


async def _answer(request: web.Request) -> web.Response:
    client, wait = await _find(request)
    body = await read_json(request, 2 * MAX_MESSAGE)
    if wait.kind == "connection":
        return await connecting.answer(request, client, wait, body)
    value = convert(body, Filled, "The body").value if wait.kind == "form" else convert(body, Decision, "The body")
    await client.answer(wait.link, value)
    return web.Response(status=204)
