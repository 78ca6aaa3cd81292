"""The page on messages runs, and so do the commands that it shows."""

from tests.cli.test_docs import blocks, shell

MAIN = """
async def main():
    async with perdure.Client() as client:
        run = await client.start(cart(), key="cart-ada")
        await add_once(run)
        assert await (await client.start(gift("ada"))).result()
        await fill(run)
        print(await check_out(run))
"""


async def test_the_pages_code_and_commands_work(perdure, cluster):
    perdure.write("app.py", "\n\n".join([*blocks("docs/messages.md", "python"), MAIN]))
    await cluster.worker(perdure.folder / "app.py")
    said = shell(perdure, "python -c 'import app, asyncio; asyncio.run(app.main())'; pytest -q app.py")
    assert said.startswith("3 items. The cart is full.\nreceipt for 3 on visa\n") and "1 passed" in said

    await cluster.sql(*blocks("docs/messages.md", "sql"))
    assert perdure("signal", "cart-ada", "add", '"plum"', "--key", "click-18").code == 0
    assert perdure("ask", "cart-ada", "add", '"fig"').json == 2
    perdure("ask", "cart-ada", "add", "5").refused(1, "INVALID_INPUT", "does not fit")
    perdure("ask", "cart-ada", "ad", "7", "--key", "k", "--timeout", "0").refused(1, "has not answered", 'key "k"')
    assert "Unread ad at " in " ".join(perdure("show", "cart-ada").out.split())
