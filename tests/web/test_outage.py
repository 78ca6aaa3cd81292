"""An outage, handled from the page in Chromium."""

import re

from playwright.async_api import expect

import perdure
from tests.support.waiting import PATIENCE
from tests.web.browsing import button, link, visit


async def test_an_operator_notices_an_outage_suspends_the_flow_fixes_its_runs_and_sees_it_recover(
    site, workspace, page
):
    client, dialog = workspace.client, page.get_by_role("dialog")

    async def renew(*customers):
        starts = [perdure.Start("renew", {"customer": name}, key=f"renewal-{name}") for name in customers]
        return await client.start_many(starts)

    await workspace.run("echo", "completed")
    await visit(page, workspace, "overview", "operator")
    await expect(page.get_by_text("No flow needs attention")).to_be_visible()

    # Notice
    stranger, by_hand, *stuck = await renew("stranger", "ada", "bo", "cy", "di")
    flow = page.get_by_role("row").filter(has=link(page, "renew")).first
    await expect(link(flow, "4 retrying")).to_be_visible()
    await expect(link(flow, "1 failed")).to_be_visible()
    await expect(page.get_by_text("1 flow needs attention")).to_be_visible()

    # Find the cause
    outage, unknown = (page.get_by_role("region", name="Failures").locator("tbody tr").nth(n) for n in (0, 1))
    await expect(outage).to_contain_text(re.compile("renew . bill.*HTTP_503 The billing service is unavailable"))
    await expect(unknown).to_contain_text(re.compile("UNKNOWN_CUSTOMER.*1 failed"))
    await link(outage, "4 retrying").click()
    row = re.compile(r"renewal-\w+Retrying.*HTTP_503.*1 attempt of bill, next try in \d+ min")
    await expect(page.locator("tbody tr")).to_contain_text([row] * 4)

    # Suspend
    await link(page, "Overview").click()
    await button(flow, "Suspend…").click()
    await dialog.get_by_label("Reason").fill("Billing is down")
    await button(dialog, "Suspend").click()
    await expect(page.locator(".notice")).to_contain_text(re.compile("renew is suspended.*by ada.*Billing is down"))
    kept = await renew("ed", "flo", "gus")
    await expect(link(flow, "3 queued")).to_be_visible()

    # Resolve one run, found by its key
    await page.get_by_role("searchbox", name="Find a run").fill("renewal-ada")
    await page.keyboard.press("Enter")
    retrying = page.get_by_role("alert").filter(has_text="Retrying bill")
    await expect(retrying).to_contain_text(re.compile("HTTP_503.*1 attempt failed.*next try in"))
    await expect(page.get_by_text("is suspended by ada: Billing is down")).to_be_visible()
    await button(retrying, "Resolve…").click()
    await dialog.get_by_label("Value").fill('"paid by phone"')
    await button(dialog, "Resolve").click()
    await expect(dialog.get_by_role("alert")).to_contain_text("int")
    await dialog.get_by_label("Value").fill("450")
    await button(dialog, "Resolve").click()
    await expect(dialog).to_be_hidden()

    # Unsuspend at a rate
    site.effects.open("billing")
    assert [site.effects.all(run=run) for run in kept] == [[]] * 3
    await link(page, "Overview").click()
    await button(page, "Unsuspend…").click()
    await dialog.get_by_label("Rate").fill("5/s")
    await button(dialog, "Unsuspend").click()
    assert [await run.result(PATIENCE) for run in (by_hand, *kept)] == [450, 900, 900, 900]
    assert "5" in next(record.detail for record in await client.audit() if record.action == "unsuspend")

    # Retry the rest, and replay the one that failed
    await expect(link(outage, "3 retrying")).to_be_visible()
    await button(outage, "Retry these").click()
    await expect(dialog).to_contain_text("This will retry 3 runs.")
    await button(dialog, "Retry them").click()
    await expect(page.get_by_text("Retried 3 of 3 runs")).to_be_visible()
    assert [await run.result(PATIENCE) for run in stuck] == [900] * 3
    await button(page, "Replay these").click()
    await button(dialog, "Replay them").click()
    await expect(page.get_by_text("1 replayed")).to_be_visible()
    (again,) = [run for run in await client.runs() if run.replay_of == stranger.id]
    assert await workspace.result(again.id) == 900

    # See it recover
    await link(flow, "renew").click()
    await expect(page.locator(".tiles dd")).to_have_text(["0", "0", "0", "0", "1", "11%"])
    await expect(page.locator("h1")).to_have_text("renew Ready")
    await expect(page.locator("figure").last).to_contain_text(re.compile("median.*95th percentile.*1 deploy"))
    await expect(page.get_by_role("region", name="Steps").get_by_role("row", name="bill 7")).to_be_visible()
    await page.goto(f"/#/runs/{by_hand.id}")
    await expect(page.get_by_text("resolved by ada")).to_be_visible()
    assert [len(site.effects.all("bill", run)) for run in (by_hand, *stuck, *kept)] == [1, 2, 2, 2, 1, 1, 1]
