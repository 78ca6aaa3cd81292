"""The page for everyone: with axe-core, on a phone, and while it is redrawn under a person's hands."""

from axe_playwright_python.async_playwright import Axe
from playwright.async_api import expect

import perdure
from perdure.triggers import Schedule
from tests.web.apps.shop import renew
from tests.web.browsing import button, visit
from tests.web.callers import TRIAGE

PHONE = {"width": 375, "height": 667}
DESKTOP = {"width": 1280, "height": 800}
# These two are off by default.
RULES = {"rules": {"label-content-name-mismatch": {"enabled": True}, "target-size": {"enabled": True}}}


async def busy_workspace(site, workspace):
    """Returns the addresses of pages that between them show every part."""
    await workspace.client.publish(TRIAGE)
    await workspace.client.schedule("yearly", renew("bo"), Schedule("0 0 1 1 *"))
    failed = await workspace.run("checkout", "failed", order="unpaid", tags=["eu"])
    retrying = await workspace.client.start("renew", {"customer": "ada"}, key="renewal-ada", tags=["eu"])
    await site.cluster.reaches(retrying, "waiting")
    await retrying.signal("note", {"text": "Call them"})
    await workspace.run("deliver", "waiting")
    await (await workspace.run("listen", "waiting")).pause()
    await workspace.run("echo", "completed")
    api = await workspace.api()
    await api.post("suspend", flow="paid", reason="A drill")
    await api.post("bulk", action="pause", ids=[failed.id])
    return [
        *("overview", "runs?tag=eu", "search?q=eu", "flows", "flows/renew", "flows/triage"),
        *(f"runs/{retrying.id}", f"runs/{failed.id}", f"runs/{failed.id}?tab=replay", f"runs/{failed.id}?tab=logs"),
        *("inbox", "workers", "connections", "settings"),
    ]


async def show(page, path):
    await page.evaluate(
        "path => { document.querySelector('main').replaceChildren(); location.hash = path }", f"/{path}"
    )
    await expect(page.locator("h1")).to_be_visible()


async def serious_findings(page):
    found = (await Axe().run(page, options=RULES | {"resultTypes": ["violations"]})).response["violations"]
    serious = [rule for rule in found if rule["impact"] in ("serious", "critical")]
    return [(rule["id"], node["html"][:200], node["failureSummary"]) for rule in serious for node in rule["nodes"]]


async def test_axe_finds_nothing_serious_and_no_page_is_wider_than_a_phone(site, workspace, page):
    paths = await busy_workspace(site, workspace)
    await visit(page, workspace, "inbox")
    found = []
    for scheme, size in (("light", DESKTOP), ("dark", PHONE)):
        await page.emulate_media(color_scheme=scheme)
        await page.set_viewport_size(size)
        for path in paths:
            await show(page, path)
            assert await page.evaluate("document.documentElement.scrollWidth") <= size["width"], path
            found += [f"{scheme} {path}: {finding}" for finding in await serious_findings(page)]
    for opener in ("Suspend…", "Retry these", "Unsuspend…"):
        await show(page, f"overview?{opener}")
        await button(page, opener).first.click()
        found += [f"{opener}: {finding}" for finding in await serious_findings(page)]
    assert not found, "\n".join(found)


async def test_a_live_list_on_a_phone_starts_with_runs_and_keeps_ticks_and_scrolling(workspace, page):
    async def start(count):
        return await workspace.client.start_many(
            [perdure.Start("echo", delay="1d", tags=["a-rather-long-tag"])] * count
        )

    first, *_ = await start(30)
    await page.set_viewport_size(PHONE)
    await visit(page, workspace, "runs")
    rows = page.locator("tbody tr")
    await expect(rows.nth(1)).to_be_in_viewport(ratio=1)

    await page.get_by_label(f"Select {first.id}").check()
    scrolled = await page.evaluate("scrollY")
    await start(50)
    await expect(rows).to_have_count(51)
    await expect(page.get_by_label(f"Select {first.id}")).to_be_checked()
    assert await page.evaluate("scrollY") >= scrolled > 0

    await page.set_viewport_size({"width": 720, "height": 600})  # a table that is wider than the screen
    sideways = await page.locator(".scroll").evaluate("area => (area.scrollLeft = 60, area.scrollLeft)")
    (newest,) = await start(1)
    await expect(rows.first).to_contain_text(newest.id[:8])
    assert await page.locator(".scroll").evaluate("area => area.scrollLeft") == sideways > 0

    await button(page, "Cancel…").click()
    await button(page, "Cancel them").click()
    await expect(page.get_by_text("Cancelled 1 of 1 run")).to_be_visible()
    assert [run.id for run in await workspace.client.runs(status="cancelled")] == [first.id]
