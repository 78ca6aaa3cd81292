"""The link's page and the operators' page, in Chromium."""

from playwright.async_api import expect

from tests.support.waiting import PATIENCE
from tests.vault.provider import CLIENT_SECRET


async def test_someone_outside_gives_an_api_key(team, page):
    run = await team.start("asks")
    await page.goto(await team.link_of(run))
    await expect(page.get_by_role("heading")).to_have_text("Connect your CRM")

    await page.get_by_label("API key").fill("key-of-the-crm")
    await page.keyboard.press("Enter")

    await expect(page.get_by_role("heading")).to_have_text("Connected")
    await run.result(PATIENCE)
    assert team.got("token", run) == ["key-of-the-crm"]
    await page.reload()
    await expect(page.get_by_role("heading")).to_have_text("This link is not open")


async def test_someone_outside_declines_at_the_provider_and_then_allows(team, page, provider, site):
    await team.client.set_secret("CLIENT_SECRET", CLIENT_SECRET)
    # By another name, so that the way back is from another site, as it really is.
    elsewhere = {"authorize_url": provider.oauth["authorize_url"].replace("127.0.0.1", "localhost")}
    run = await team.start("asks", oauth=provider.oauth | elsewhere)
    visitor = await page.context.browser.new_page()  # the fixture's may not leave the site
    visitor.set_default_timeout(PATIENCE * 1000)
    await visitor.goto(site.url + await team.link_of(run))

    await visitor.get_by_role("button", name="Continue to localhost").click()
    await visitor.get_by_role("button", name="Deny").click()
    await expect(visitor.get_by_role("alert")).to_contain_text("Access was not granted")
    await visitor.get_by_role("button", name="Continue to localhost").click()
    await visitor.get_by_role("button", name="Allow").click()

    await expect(visitor.get_by_role("heading")).to_have_text("Connected")
    await run.result(PATIENCE)
    assert set(team.got("token", run)) == provider.records.access


async def test_an_admin_provides_a_connection_and_manages_a_secret(team, page):
    run = await team.start("asks")
    link = await team.link_of(run)
    await page.goto(f"/#token={await team.token()}")
    await page.get_by_role("link", name="Inbox").click()
    await expect(page.get_by_role("link", name="Connect…")).to_have_attribute("href", link[1:])
    await page.get_by_role("link", name="Connections").click()

    await page.get_by_role("button", name="Connect…").click()
    await page.get_by_label("API key").fill("key-of-the-crm")
    await page.get_by_role("button", name="Save").click()
    await expect(page.get_by_role("row", name="crm")).to_contain_text("Connected")
    await run.result(PATIENCE)

    await page.get_by_role("button", name="New secret…").click()
    await page.get_by_role("dialog").get_by_label("Name").fill("PEM")
    await page.get_by_label("Value").fill("two\nlines")
    await page.get_by_role("button", name="Save").click()
    await expect(page.get_by_role("dialog")).to_have_count(0)
    assert team.got("revealed", await team.finish("uses_secret", name="PEM")) == ["two\nlines"]

    await page.get_by_role("row", name="PEM").get_by_role("button", name="Delete…").click()
    await page.get_by_role("dialog").get_by_role("button", name="Delete").click()
    await expect(page.get_by_text("No stored secrets")).to_be_visible()


async def test_an_admin_provides_client_credentials(team, page, provider):
    await team.client.set_secret("CLIENT_SECRET", CLIENT_SECRET)
    await page.goto(f"/#token={await team.token()}")
    await page.get_by_role("link", name="Connections").click()
    await page.get_by_role("button", name="New client credentials…").click()
    given = ["crm", provider.oauth["token_url"], provider.oauth["client_id"], "CLIENT_SECRET", "read  write"]
    for box, value in zip(await page.get_by_role("dialog").get_by_role("textbox").all(), given, strict=True):
        await box.fill(value)
    await page.get_by_role("button", name="Save").click()

    await expect(page.get_by_role("row", name="crm")).to_contain_text("OAuth 2")
    await team.finish("calls", url=provider.api)
