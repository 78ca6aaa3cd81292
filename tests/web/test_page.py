"""The page, in Chromium."""

import re

from playwright.async_api import expect

from perdure.triggers import Schedule
from tests.support.waiting import PATIENCE
from tests.web.apps.shop import echo
from tests.web.browsing import button, link, visit
from tests.web.callers import APPS, BIG, TRIAGE

MARKUP = "<img src=x onerror=alert(1)>"


async def test_an_operator_signs_in_finds_a_failed_run_and_replays_it(site, workspace, page):
    site.effects.open("pay-A-1")
    await workspace.run("checkout", "completed", order="A-1")
    await page.goto("/")
    await page.get_by_label("Token").fill("perdure_wrong")
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("alert")).to_contain_text("mistyped or was revoked")
    await page.get_by_label("Token").fill(await workspace.token("operator", "ada"))
    await page.keyboard.press("Enter")

    await link(page, "Runs").click()
    await expect(page.get_by_role("heading", name="Runs", exact=True)).to_be_visible()
    await expect(page.locator("tbody tr")).to_have_count(2)
    await page.get_by_label("Status").select_option("failed")
    await expect(page.get_by_text("No run matches")).to_be_visible()
    failed = await workspace.run("checkout", "failed", order="A-2", lines=40)
    await expect(page.locator("tbody tr")).to_contain_text("RATE_LIMIT Too many requests")
    await expect(page.locator("figure").first).to_contain_text("1 failed")
    await page.get_by_role("link", name=failed.id[:8]).press("Enter")

    for words in ("Failed in charge", "Provider status: 429 (retryable)", '"quota": "cards"'):
        await expect(page.get_by_role("alert")).to_contain_text(words)
    step = page.get_by_role("complementary", name="Step")
    await expect(step.get_by_role("heading").first).to_have_text("charge Failed")
    await expect(step.get_by_text("charging 10780 cents")).to_have_count(2)
    await expect(page.locator(".heading button")).to_have_text(["Replay…"])
    await page.get_by_label("Find a step").fill("each/33/price")
    await page.keyboard.press("Enter")
    await expect(step).to_contain_text("283")
    await expect(button(page, "each/33/price, completed")).to_have_attribute("aria-current", "true")

    site.effects.open("pay-A-2")
    await button(page, "Replay…").click()
    await expect(page.get_by_label("From the failed step")).to_be_checked()
    await button(page, "Replay").click()
    await expect(page.locator("h1")).to_have_text("checkout Completed")
    await button(page, "Inside ship").click()
    await button(page, "label, completed").click()
    await expect(step).to_contain_text("label-A-2")
    (new,) = [run for run in await workspace.client.runs() if run.replay_of == failed.id]
    assert new.id in page.url and site.effects.all("reserve", new) == []

    await page.get_by_role("link", name=failed.id[:8]).click()
    await expect(page.get_by_role("alert")).to_contain_text(f"Replayed as {new.id[:8]} by ada")
    await workspace.client.revoke_token("ada")
    await page.get_by_role("link", name="Workers").click()
    await expect(page.get_by_role("heading", name="Sign in")).to_be_visible()


async def test_the_replay_dialog_names_the_steps_that_ran_because_of_the_failure(workspace, page):
    await visit(page, workspace, f"runs/{(await workspace.run('refunded', 'failed')).id}")
    await button(page, "Replay…").click()
    warnings = page.get_by_role("dialog").get_by_role("status")
    await expect(warnings).to_contain_text('"refund" ran because "dispatch" failed')
    await page.get_by_label("From the start").check()
    await expect(warnings).to_be_hidden()


async def test_the_replay_view_shows_what_a_killed_workers_run_repeated(site, workspace, page):
    killed = await site.cluster.worker(APPS / "fulfil.py", "--lease", "10m")
    run = await workspace.client.start("fulfil_order")
    await site.cluster.reaches(run, where=lambda info: len(info.steps) == 3)
    await visit(page, workspace, "workers", "viewer")
    await expect(page.get_by_role("row").filter(has_text=run.id[:8])).to_contain_text(killed.id)
    await page.get_by_role("link", name=run.id[:8]).click()
    await button(page, "Replay view").click()
    first, second = (page.get_by_role("region", name=f"Claim {epoch}") for epoch in (1, 2))
    await expect(first.locator("[data-part=in_flight]")).to_have_text("print_labelrunning")
    await expect(page.locator(".heading button")).to_have_count(0)

    killed.kill()
    heir = await site.cluster.worker(APPS / "fulfil.py")
    # A lease short enough to wait out could lapse while the browser has the machine.
    await site.cluster.sql("UPDATE perdure.runs SET lease_until = now() WHERE id = $1", run.id)
    await site.effects.seen("print_label", 2)
    site.effects.open("printer")
    await expect(page.locator("h1")).to_have_text("fulfil_order Completed")

    await expect(first.locator("header")).to_contain_text(re.compile(f"Lost its lease.*{killed.id}"))
    await expect(second.locator("header")).to_contain_text(re.compile(f"Completed.*lease expired.*{heir.id}"))
    await expect(first.locator("[data-part=in_flight]")).to_contain_text("ran again")
    shown = {
        (lane, part): await place.locator(f"[data-part={part}] .name").all_inner_texts()
        for lane, place in enumerate((first, second), 1)
        for part in ("from_log", "executed", "in_flight")
    }
    assert {where: steps for where, steps in shown.items() if steps} == {
        (1, "executed"): ["reserve_stock", "charge_card"],
        (1, "in_flight"): ["print_label"],
        (2, "from_log"): ["reserve_stock", "charge_card"],
        (2, "executed"): ["print_label", "send_receipt"],
    }
    assert site.effects.names(run) == ["reserve_stock", "charge_card", "print_label", "print_label", "send_receipt"]
    executed, replayed = [await lane.locator("button .bar").nth(1).bounding_box() for lane in (first, second)]
    assert (executed["x"], executed["width"]) == (replayed["x"], replayed["width"])


async def test_people_outside_approve_and_fill_in_a_form_through_links(workspace, page):
    approval, form = await workspace.run("refund", "waiting"), await workspace.run("deliver", "waiting")
    await page.goto((await approval.info()).waits[0].link)
    await page.get_by_label("Your name").fill("Bo")
    await page.keyboard.press("Enter")
    await page.get_by_label("Comment").fill("Go ahead")
    await button(page, "Approve").click()
    await expect(page.locator("h1")).to_have_text("Approved")
    assert await approval.result(PATIENCE) == {"approved": True, "by": "Bo", "comment": "Go ahead"}
    await page.reload()
    await expect(page.locator("h1")).to_have_text("This link is not open")

    await page.goto((await form.info()).waits[0].link)
    await expect(page.locator("label").first).to_have_text("Account")
    for label, text in {"Account": str(BIG), "Parcels": "0", "Day": "2027-03-14", "Street": "Main St 1"}.items():
        await page.get_by_label(label).fill(text)
    await page.get_by_label("Speed").select_option(label="express")
    await page.get_by_label("Fragile").check()
    await button(page, "Add to notes").click()
    await page.keyboard.type("Ring twice")
    await button(page, "Submit").click()
    await expect(page.get_by_role("alert")).to_contain_text("parcels")
    await page.get_by_label("Parcels").fill("2")
    await button(page, "Submit").click()
    await expect(page.locator("h1")).to_have_text("Submitted")
    answer = await form.result(PATIENCE)
    assert {**answer, "day": str(answer["day"])} == {
        "account": BIG,
        "parcels": 2,
        "day": "2027-03-14",
        "address": {"street": "Main St 1", "floor": None},
        "speed": "express",
        "fragile": True,
        "notes": ["Ring twice"],
    }


async def test_an_operator_answers_the_inbox_and_a_stale_control_is_refused(workspace, page):
    approval = await workspace.run("refund", "waiting")
    await visit(page, workspace, "inbox", "operator")
    await page.get_by_label("Comment").fill("Checked")
    await workspace.run("refund", "waiting", cents=5)
    await expect(page.get_by_role("region")).to_have_count(2)  # and what was typed stays
    await button(page.get_by_role("region", name="Refund 120000"), "Approve").click()
    assert await approval.result(PATIENCE) == {"approved": True, "by": "ada", "comment": "Checked"}

    listening = await workspace.run("listen", "waiting")
    await page.keyboard.press("/")
    await page.keyboard.type(f"{listening.id[:8]}\n")
    await expect(page.locator(".notice")).to_contain_text("It goes on when that signal is sent")
    await expect(page.locator(".heading button")).to_have_text(["Pause", "Send a signal…", "Ask…", "Cancel…"])
    await button(page, "Cancel…").click()
    await listening.signal("go")
    await listening.result(PATIENCE)
    await button(page, "Cancel the run").click()
    await expect(page.get_by_role("dialog")).to_contain_text("is completed, so it cannot be cancelled")

    await page.goto("/#/runs?status=waiting")
    await page.get_by_label("Select all").check()
    await button(page, "Cancel…").click()
    await button(page, "Cancel them").click()
    await expect(page.get_by_text("No run matches")).to_be_visible()
    assert len(await workspace.client.runs(status="cancelled")) == 1


async def test_a_runs_page_follows_its_stream_asks_it_exports_it_and_cancels_it_by_force(site, workspace, page):
    run = await workspace.client.start("narrate")
    await site.effects.seen("drafted", run=run)
    await visit(page, workspace, f"runs/{run.id}?tab=stream", "operator")
    await expect(page.locator(".stream li")).to_have_text([f"flow{MARKUP}", "draftOnce upon"])
    await expect(page.get_by_role("row", name="draft")).to_contain_text('{"words":2}')
    site.effects.open("rewrite")
    await expect(page.locator(".stream li")).to_have_text([f"flow{MARKUP}", "draftTwice upon"])

    await run.signal("stray", 5)
    await expect(page.get_by_role("row", name="stray")).to_contain_text("5")
    await button(page, "Ask…").click()
    dialog = page.get_by_role("dialog")
    await dialog.get_by_label("Name").fill("double")
    await dialog.get_by_label("Payload").fill("21")
    await button(dialog, "Ask").click()
    await expect(dialog.locator(".payload")).to_have_text("42")
    await button(dialog, "Close").click()

    async with page.expect_download() as exported:
        await link(page, "Export").click()
    assert run.id in (await (await exported.value).path()).read_text()

    for opener, pill in (("Cancel…", "Cancelling"), ("Cancel by force…", "Cancelled")):
        await button(page, opener).click()
        await button(page, "Cancel the run").click()
        await expect(page.locator("h1")).to_have_text(f"narrate {pill}")
    await expect(page.get_by_text("It has ended with its run.")).to_be_visible()


async def test_an_operator_pauses_backfills_and_fires_a_schedule(workspace, page):
    await workspace.client.schedule("yearly", echo(), Schedule("0 0 1 1 *"))
    await visit(page, workspace, "flows/echo", "operator")
    row = page.get_by_role("row", name="yearly").first
    await button(row, "Pause").click()
    await expect(row).to_contain_text("Paused by ada")
    await button(row, "Resume").click()
    await expect(row).to_contain_text("Healthy")
    await button(row, "Backfill…").click()
    await page.get_by_label("From", exact=True).fill("2020-06-01T00:00")
    await page.get_by_label("To", exact=True).fill("2023-06-01T00:00")
    await button(page, "Backfill").click()
    await expect(page.get_by_text("Started 3 runs.")).to_be_visible()
    await button(row, "Fire now").click()
    await expect(page.locator("h1")).to_have_text("echo Completed")
    assert len(await workspace.client.runs()) == 4


async def test_payloads_are_text_and_keep_their_digits_both_ways(workspace, page):
    await visit(page, workspace, "flows/echo")
    await button(page, "Start…").first.click()
    await page.get_by_label("Value").fill(f'{{"html": "{MARKUP}", "id": {BIG + 1}}}')
    await page.get_by_label("Number").fill(str(BIG))
    await button(page, "Start").click()
    await expect(page.locator("h1")).to_have_text("echo Completed")
    (run,) = await workspace.client.runs()
    assert await workspace.result(run.id) == [{"html": MARKUP, "id": BIG + 1}, BIG]
    await button(page, "Input and output").click()
    for words in (MARKUP, f'"id": {BIG + 1}', f'"number": {BIG}'):
        await expect(page.locator(".payload").first).to_contain_text(words)
    await expect(page.locator("main img")).to_have_count(0)

    report = await workspace.run("report", "completed")
    assert [run.id for run in await workspace.client.runs(tag="reports")] == [report.id]
    await page.goto(f"/#/runs/{report.id}")
    await button(page, "1/sales, completed").click()
    await expect(page.get_by_role("cell", name="row 19")).to_be_visible()
    await button(page, "2/bulky, completed").click()
    await button(page, "Load it").click()
    await expect(button(page, "Show all 100,002 characters")).to_be_visible()
    await button(page, "SQL").click()
    await page.get_by_label("Query").fill(f"SELECT count(*) + {BIG} AS total FROM sales")
    await page.keyboard.press("Control+Enter")
    await expect(page.get_by_role("cell")).to_have_text(str(BIG + 30))


async def test_an_admin_mends_a_draft_publishes_it_and_clears_a_safety_pause(workspace, page):
    await workspace.client.draft(TRIAGE.replace("steps.order", "steps.ordr"))
    await visit(page, workspace, "flows/triage")
    await expect(page.locator(".notice")).to_contain_text(re.compile("Line 10.*Did you mean steps.order"))
    await expect(page.locator("svg .title")).to_contain_text(["order", "lines", "cost", "route", "large", "small"])
    await page.get_by_label("Document").fill(TRIAGE)
    await expect(page.get_by_text("No problems")).to_be_visible()
    await button(page, "Publish").click()
    await expect(page.locator("h1")).to_have_text("triage Ready")
    assert await workspace.client.document("triage") == TRIAGE

    await workspace.run("costly", "completed")
    await page.goto("/#/flows/costly")
    await expect(page.get_by_role("alert")).to_contain_text("it has spent 2 of its cap of 1")
    await button(page, "Clear the safety pause").click()
    await expect(page.locator("h1")).to_have_text("costly Ready")
    await expect(page.get_by_role("row").filter(has_text="Clear")).to_contain_text("ada")


async def test_the_page_says_what_a_limit_holds_back_and_who_holds_a_key(workspace, page):
    holder = await workspace.run("enrich", "waiting", account="acme")
    behind = await workspace.client.start("enrich", {"account": "acme"})
    await visit(page, workspace, "overview", "viewer")
    await expect(page.get_by_role("row", name="crm").get_by_role("cell")).to_contain_text(["crm", "1/h", "0", "1"])
    await expect(page.locator("main button")).to_have_count(0)
    await page.goto(f"/#/runs/{behind.id}")
    await link(page.locator(".notice"), holder.id[:8]).click()
    await expect(page.get_by_text("The limit crm holds back look_up")).to_be_visible()
