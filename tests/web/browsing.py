"""What the tests of the page do again and again."""

from playwright.async_api import expect


def button(place, name):
    return place.get_by_role("button", name=name, exact=True)


def link(place, name):
    return place.get_by_role("link", name=name, exact=True)


async def visit(page, workspace, path, role="admin"):
    await page.goto(f"/#token={await workspace.token(role, 'ada')}")
    await expect(page.get_by_role("heading", name="Overview")).to_be_visible()
    assert "token" not in page.url
    await page.goto(f"/#/{path}")
