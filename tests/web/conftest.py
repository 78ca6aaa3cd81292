"""A worker for each module, a workspace for each test, and Chromium."""

import asyncio
import shutil
from types import SimpleNamespace

import aiohttp
import pytest

from tests.support.cluster import Cluster
from tests.support.effects import Effects
from tests.support.waiting import PATIENCE
from tests.web.callers import APPS, Workspace

# The page refreshes every two seconds, and a test would spend most of its time waiting for that.
REFRESH_SOONER = "{ const wait = setTimeout; setTimeout = (then, ms) => wait(then, ms === 2000 ? 400 : ms); }"


@pytest.fixture(scope="module")
def site(postgres, tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    effects = Effects(folder / "effects")
    with postgres.database() as url:
        cluster = Cluster(url, folder, effects)
        try:
            worker = cluster.launch(APPS / "shop.py", "--http", "127.0.0.1:0", "--checkpoint-every", "0.2s")
            address = asyncio.run(worker.logged("serving http"))["address"]
            yield SimpleNamespace(url=f"http://{address}", cluster=cluster, worker=worker, effects=effects)
            assert not worker.events("a request failed") and not worker.events("cannot tally outcomes")
        finally:
            asyncio.run(cluster.close())


@pytest.fixture
async def make_workspace(site):
    made = []
    async with aiohttp.ClientSession(cookie_jar=aiohttp.DummyCookieJar()) as http:
        yield lambda: made.append(Workspace(site, http)) or made[-1]
    for workspace in made:
        await workspace.client.close()


@pytest.fixture
def workspace(make_workspace):
    return make_workspace()


@pytest.fixture
async def page(site):
    """It fails the test if a script throws, the content security policy is broken, or another host is asked."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("There is no chromium on PATH.")
    from playwright.async_api import async_playwright, expect

    expect.set_options(timeout=PATIENCE * 1000)
    faults = []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu", "--disable-quic"])
        page = await browser.new_page(base_url=site.url, locale="en-US")
        page.set_default_timeout(PATIENCE * 1000)
        await page.add_init_script(REFRESH_SOONER)
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        page.on("request", lambda request: request.url.startswith((site.url, "data:")) or faults.append(request.url))
        yield page
        await browser.close()
    assert not faults
