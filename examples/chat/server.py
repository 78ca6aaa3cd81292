"""The web app: it starts a run for each question, and passes that run's stream on to the browser."""

import json
import os
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path

from aiohttp import web
from app import chat

import perdure

client = perdure.Client()
routes = web.RouteTableDef()


@routes.get("/")
async def page(request: web.Request) -> web.FileResponse:
    return web.FileResponse(Path(__file__).with_name("index.html"))


@routes.post("/questions")
async def ask(request: web.Request) -> web.Response:
    try:
        run = await client.start(chat(await request.text()))
    except perdure.InvalidInput as error:
        raise web.HTTPBadRequest(text=str(error)) from None
    return web.json_response({"id": run.id})


@routes.get("/answers/{id}")
async def answer(request: web.Request) -> web.StreamResponse:
    run = client.run(request.match_info["id"])
    try:
        # A real app would also check here that the run is this user's.
        if (await run.info(steps=False)).flow != "chat":
            raise web.HTTPNotFound
    except perdure.NotFound:
        raise web.HTTPNotFound from None
    response = web.StreamResponse(headers={"Content-Type": "text/event-stream", "Cache-Control": "no-store"})
    await response.prepare(request)
    with suppress(ConnectionError):  # the browser has gone
        # A browser that lost its connection comes back with the id of the last event that it got.
        async for item in run.stream(after=request.headers.get("Last-Event-ID")):
            data = json.dumps({"text": item.value, "reset": item.reset})
            await response.write(f"id: {item.cursor}\ndata: {data}\n\n".encode())
        status = (await run.info(steps=False)).status
        await response.write(f"event: end\ndata: {status}\n\n".encode())
    return response


async def connections(app: web.Application) -> AsyncIterator[None]:
    async with client:
        yield


if __name__ == "__main__":
    server = web.Application()
    server.add_routes(routes)
    server.cleanup_ctx.append(connections)
    web.run_app(server, host="127.0.0.1", port=int(os.environ.get("PORT", "8080")), shutdown_timeout=1)
