"""Streams and limits through the API and the command line, and the chat example in a browser."""

import asyncio
import json
import os
import shutil
import socket
import sys
from types import SimpleNamespace

import aiohttp
import pytest
from aiohttp import web

from tests.support.chat import chunks, says
from tests.support.cluster import APPS, ROOT, Cluster, Worker
from tests.support.commands import Commands
from tests.support.effects import Effects
from tests.support.waiting import PATIENCE, until
from tests.web.callers import Workspace

CHAT = ROOT / "examples" / "chat"


@pytest.fixture
async def served(database_url, tmp_path):
    effects = Effects(tmp_path / "effects")
    cluster = Cluster(database_url, tmp_path, effects)
    try:
        worker = cluster.launch(APPS / "output.py", "--http", "127.0.0.1:0", "--grace", "1h")
        url = f"http://{(await worker.logged('serving http'))['address']}"
        async with aiohttp.ClientSession() as http:
            workspace = Workspace(SimpleNamespace(url=url, cluster=cluster), http)
            yield SimpleNamespace(url=url, cluster=cluster, worker=worker, effects=effects, workspace=workspace)
            await workspace.client.close()
    finally:
        await cluster.close()


def events_in(text):
    found = [dict(line.split(": ", 1) for line in block.splitlines()) for block in text.split("\n\n")]
    return [event | {"data": json.loads(event["data"])} for event in found if "data" in event]


async def test_streams_and_limits_show_in_the_api_and_on_the_command_line(served, tmp_path):
    workspace = served.workspace
    headers = {"Authorization": f"Bearer {await workspace.token('viewer')}"}
    api = workspace.caller(**headers)
    commands = Commands(tmp_path, PERDURE_DATABASE_URL=served.cluster.url, PERDURE_WORKSPACE=workspace.name)
    run = await workspace.run("recital", "running", name="first")
    path = f"runs/{run.id}/stream"

    async with workspace.http.get(f"{served.url}/api/v1/{path}", headers=headers) as live:
        assert live.content_type == "text/event-stream"
        heard = b"".join([await live.content.readuntil(b"\n\n") for _ in range(5)]).decode()
        so_far = events_in(heard)
        assert so_far[-1]["data"] == {"value": 2, "cursor": so_far[-1]["id"], "step": "recite", "reset": False}
        assert events_in((await api.send("GET", path, follow="false")).text) == so_far

        waiter = await workspace.run("recital", "waiting", name="second")
        assert [(held["limit"], held["ahead"]) for held in (await api.get(f"runs/{waiter.id}"))["held_back"]] == [
            ("one", 0)
        ]
        detail = await api.get(f"runs/{run.id}")
        assert (detail["streams"], detail["progress"][0]["value"]) == (["default"], 3)
        (limit,) = (await api.get("limits"))["items"]
        assert (limit["name"], limit["concurrency"], limit["executing"], limit["waiting"]) == ("one", 1, 1, 1)
        lines = [("show", run.id), ("show", waiter.id), ("limits",), ("stream", run.id, "--no-follow", "--text")]
        shown = await asyncio.gather(*(asyncio.to_thread(commands, *line) for line in lines))
        for done, expected in zip(shown, ["recite: 3", "next in line", "1 of 1", "before012\n"], strict=True):
            assert expected in " ".join(done.out.split(" ")), done

        following = asyncio.create_task(asyncio.to_thread(commands, "stream", run.id))
        served.effects.open("first")
        *rest, end = events_in(await live.text())
    assert [event["data"]["value"] for event in rest] == [3, 4, 5, "after"]
    assert end == {"event": "end", "id": "end", "data": {"status": "completed"}}
    assert (await following).out.split() == ['"before"', *"012345", '"after"']

    resumed = await api.send("GET", path, headers={"Last-Event-ID": so_far[-1]["id"]}, after="0")
    assert events_in(resumed.text) == [*rest, end]
    assert (await api.send("GET", path, headers={"Last-Event-ID": "end"})).status == 204
    assert (await api.send("GET", path, headers={"Last-Event-ID": "1 OR 1"})).error["code"] == "INVALID_INPUT"

    # A reader of a parked run does not make a stopping worker wait out its grace.
    await served.effects.seen("halfway", run=waiter)
    third = await workspace.run("recital", "waiting", name="third")
    await third.pause()
    served.effects.open("second")
    async with workspace.http.get(f"{served.url}/api/v1/runs/{third.id}/stream", headers=headers) as live:
        assert await served.worker.stop() == 0
        assert [event["data"]["value"] for event in events_in(await live.text())] == ["before"]


async def test_the_chat_examples_answer_survives_its_worker_and_its_web_server(database_url, tmp_path):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("There is no chromium on PATH.")
    from playwright.async_api import async_playwright, expect

    answers, go_on = ["Let me think about it.", "<b>Tea</b>, of course."], asyncio.Event()

    async def model(request):
        """Each answer stops after nine characters, and only the second goes on."""
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)
        for number, chunk in enumerate(chunks(says(answers.pop(0)), await request.json())[:-1]):
            if number == 4:
                await (asyncio.Event() if answers else go_on).wait()
            await response.write(f"data: {json.dumps(chunk)}\n\n".encode())
        return response

    provider = web.Application()
    provider.router.add_post("/chat/completions", model)
    runner = web.AppRunner(provider, shutdown_timeout=0.01)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    env = {"OPENAI_BASE_URL": f"http://127.0.0.1:{runner.addresses[0][1]}", "OPENAI_API_KEY": "", "CHAT_MODEL": "small"}
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    cluster = Cluster(database_url, tmp_path, Effects(tmp_path / "effects"))

    async def web_server():
        settings = os.environ | {"PERDURE_DATABASE_URL": database_url, "PORT": str(port)}
        server = Worker([sys.executable, "-u", CHAT / "server.py"], settings, tmp_path / f"web-{len(answers)}.log")
        cluster.workers.append(server)
        await until(lambda: "Running on" in server.output, lambda: server.output)
        return server

    try:
        worker = await cluster.worker(CHAT / "app.py", "--lease", "1.5s", env=env)
        server = await web_server()
        async with async_playwright() as playwright:
            browser = await playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
            page = await browser.new_page()
            await page.goto(f"http://127.0.0.1:{port}/")
            await page.get_by_label("Question").fill("Tea or coffee?")
            await page.get_by_role("button").click()

            async def shows(where, text):
                await expect(page.locator(where)).to_have_text(text, timeout=PATIENCE * 1000)

            await shows("#answer", "Let me th")
            worker.destroy()
            await cluster.worker(CHAT / "app.py", env=env)
            await shows("#answer", "<b>Tea</b")
            server.destroy()
            go_on.set()
            await web_server()
            await shows("#state", "Done.")
            await shows("#answer", "<b>Tea</b>, of course.")
            await browser.close()
    finally:
        await cluster.close()
        await runner.cleanup()
