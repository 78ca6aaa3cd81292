"""The manual's code runs. That of graph flows, tables and the test kit runs in their own tests."""

import asyncio
import json
import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from tests.support.cluster import ROOT
from tests.support.waiting import PATIENCE, until
from tests.support.web import Web


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def save_files(page, commands):
    """A block that begins with a file's name in a comment is that file."""
    for block in blocks(page, "python"):
        commands.write(re.match(r"# (\w+\.py)\n", block)[1], block)


def shell(commands, script):
    env = commands.env | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-euc", script], cwd=commands.folder, env=env, capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_readmes_flow_runs(perdure):
    save_files("README.md", perdure)
    *_install, command = blocks("README.md", "sh")[1].splitlines()
    assert shell(perdure, command).startswith('"receipt-')


async def test_the_tutorial_can_be_followed(alone):
    save_files("docs/tutorial.md", alone)
    run, dev, control, start, test = blocks("docs/tutorial.md", "sh")
    assert shell(alone, run).startswith('"INV-')
    worker = alone.background(*dev.split()[1:])
    await until(lambda: "worker started" in worker.log.read_text(), worker.log.read_text)
    assert "collect, version 1" in shell(alone, control)
    assert shell(alone, start) == "by transfer\n"
    worker.terminate()
    await asyncio.to_thread(worker.wait, PATIENCE)
    assert "1 passed" in shell(alone, test.splitlines()[-1])


async def test_the_python_references_code_runs(perdure, cluster):
    perdure.write("app.py", "\n\n".join(blocks("docs/python.md", "python")))
    await cluster.worker(perdure.folder / "app.py")
    shell(perdure, "python -c 'import app, asyncio; asyncio.run(app.main())'")
    async with cluster.connection() as connection:
        await connection.execute(*blocks("docs/python.md", "sql"))
    run = await cluster.client.start("shop", key="cart-8")
    await run.signal("pay")
    assert await run.result(PATIENCE) == ["plum"]

    await cluster.sql("CREATE TABLE ledger (order_id text, cents int)")
    run = await cluster.start("checkout", order_id="A-17", cents=10_000)
    await cluster.reaches(run, "waiting")
    await run.approve()
    await run.result(PATIENCE)
    assert await cluster.sql("SELECT sum(cents) FROM ledger") == 10_000


def test_the_python_references_primitives_do_what_it_says(alone, web):
    alone.env["STRIPE_KEY"] = "sk_live_example"
    scenario = """
        assert await simulator.run(try_charge("A-1", 200_000)) == "not charged: LIMIT"
        assert await simulator.run(await_payment()) == 0
        assert await simulator.run(count_orders()) == 3
        assert len(set(await simulator.run(charge_all(["A-1", "A-2", "A-3"])))) == 3
        assert len(set(await simulator.run(charge_both()))) == 2
        assert (await simulator.run(draw_lot())).endswith(("wins", "loses"))
        assert await simulator.run(subscription("ada", 3)) == "ended"

        paying, tracking, refunding, asking, exporting, reminding, renewing, signing = [
            await simulator.start(call)
            for call in (
                await_payment(), track("A-17"), refund("A-17"), ask_address(), export_contacts(),
                remind_unless_paid(), renew("ada"), sign_up("ada"),
            )
        ]
        await paying.signal("paid", 900)
        await simulator.emit("shipped", {"order_id": "A-17", "carrier": "DHL"})
        await refunding.reject(comment="late")
        await asking.submit({"street": "1 Main St", "city": "Oslo"})
        await simulator.connect("crm", "token-of-the-crm")
        results = [await run.result() for run in (paying, tracking, refunding, asking, exporting, reminding)]
        assert results == [900, "DHL", "rejected: late", "Oslo", None, None]
        assert reminding.steps[-1].key == renewing.steps[0].key == "notify"
        assert (signing.status, signing.children[0].status) == ("completed", "waiting")
        await signing.children[0].result()

        @flow
        async def use_steps():
            return await summarise("Short"), await is_live_key()

        run = await simulator.start(use_steps())
        assert (await run.result(), run.tags, run.spent) == (("Short", True), ["summaries"], 0.02)
    """
    play(alone, "docs/python.md", web, scenario)


async def test_the_recipes_can_be_followed(perdure, cluster):
    outage = """
        from pathlib import Path

        @step
        def reserve() -> None:
            with Path("reserved").open("a") as file:
                file.write("x")

        @step
        def charge() -> str:
            return Path("provider is back").read_text()

        @flow
        async def checkout() -> str:
            await reserve()
            return await charge()
    """
    (loop,) = blocks("docs/recipes.md", "python")
    perdure.write("app.py", loop.replace('"5m"', "0.001").replace("range(100)", "range(2)") + textwrap.dedent(outage))
    worker = perdure.background("worker", "app.py")
    await until(lambda: "worker started" in worker.log.read_text(), worker.log.read_text)
    show, failures, one, the_rest, start_and_stop = blocks("docs/recipes.md", "sh")

    runs = [await cluster.start("checkout") for _ in range(3)]
    for run in runs:
        await cluster.reaches(run, "failed")
    perdure.write("provider is back", "paid")
    printed = shell(perdure, f"RUN={runs[0].id}\n{show}{failures}{one}{the_rest}")
    assert all(run.id[:8] in printed for run in runs)
    replays = [run.id for run in await cluster.client.runs(flow="checkout") if run.replay_of]
    assert [await cluster.client.run(run_id).result(PATIENCE) for run_id in replays] == ["paid"] * 3
    assert (perdure.folder / "reserved").read_text() == "xxx"

    start, stop = start_and_stop.splitlines()
    run = cluster.client.run(shell(perdure, f"{start}; echo $RUN").strip())
    await until(lambda: cluster.sql("SELECT count(*) > 1 FROM perdure.runs WHERE flow = 'mirror'"), "a second run")
    shell(perdure, f"RUN={run.id}; {stop}")
    assert await run.result(PATIENCE) > 2


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
async def test_the_apis_shell_session_runs(perdure, cluster):
    save_files("README.md", perdure)
    worker = await cluster.worker(perdure.folder / "app.py", "--http", "127.0.0.1:0")
    address = (await worker.logged("serving http"))["address"]
    run = await cluster.client.start("checkout", {"order_id": "A-17"}, key="order-A-17")
    script = blocks("docs/api.md", "sh")[0].replace("127.0.0.1:8787", address)
    answers = shell(perdure, f"export no_proxy=127.0.0.1\n{script}")
    assert json.dumps(await run.result(PATIENCE)) in answers and '"error"' not in answers.replace('"error":null', "")


@pytest.mark.skipif(not shutil.which("psql"), reason="needs psql")
def test_the_pipelines_readme_can_be_followed(perdure):
    shutil.copytree(ROOT / "examples/pipeline", perdure.folder, dirs_exist_ok=True)
    assert re.search(r"^east +250.00$", shell(perdure, *blocks("examples/pipeline/README.md", "sh")), re.MULTILINE)


@pytest.fixture
def web():
    with Web() as server:
        yield server


def play(commands, page, web, scenario):
    """Runs a page's Python, with its hosts led to `web`, and then `scenario` in the body of a simulator's test."""
    given = """
        from __future__ import annotations
        from datetime import datetime
        import perdure
        from perdure import flow, step
        from perdure.actions import http
    """
    # A call at the top level stands for a line of flow code.
    code = re.sub(
        r"^await .*",
        r"@flow\nasync def fragment():\n    return \g<0>",
        "\n".join(blocks(page, "python")),
        flags=re.MULTILINE,
    )
    test = f"async def test_it(simulator):\n{textwrap.indent(textwrap.dedent(scenario), '    ')}"
    commands.write("test_page.py", "\n".join([textwrap.dedent(given), re.sub(r"https://[\w.]+", web.url, code), test]))
    assert "1 passed" in shell(commands, "pytest --asyncio-mode=auto")


def test_the_code_on_actions_runs(alone, web):
    web.on("/invoices", {"id": "in_1"})
    web.on(
        "/chat/completions", {"choices": [{"message": {"role": "assistant", "content": "Hi"}, "finish_reason": "stop"}]}
    )
    alone.env |= {"API_KEY": "key-of-the-api", "OPENAI_BASE_URL": web.url, "OPENAI_API_KEY": "key-of-the-model"}
    scenario = """
        assert await simulator.run(invoice("ada")) == "in_1"
        assert await simulator.run(support("Hello")) == "Hi"
    """
    play(alone, "docs/actions.md", web, scenario)
    assert web.requests[0].headers["Authorization"] == "Bearer key-of-the-api"


def test_the_code_on_secrets_runs(alone, web):
    web.on("/contacts", ["ada", "grace"])
    alone.env["STRIPE_KEY"] = "key-of-stripe"
    scenario = """
        global stripe_charge

        async def stripe_charge(key, cents):
            return f"{len(key)} {cents}"

        assert await simulator.run(fragment()) == "13 500"
        await simulator.connect("crm", "token-of-the-crm")
        assert await simulator.run(sync_contacts("ada")) == 2
    """
    play(alone, "docs/secrets.md", web, scenario)
    assert web.requests[0].headers["Authorization"] == "Bearer token-of-the-crm"

    (steps,) = blocks("docs/secrets.md", "yaml")
    alone.write("flow.yaml", f"name: contacts\nsteps:\n{steps}")
    assert alone("check", "flow.yaml").code == 0


def test_the_code_on_triggers_defines_flows_that_a_worker_takes(alone, web):
    scenario = """
        global Order
        Order = dict
        for defined in (nightly, on_push, digest, fulfil):
            defined.check()
    """
    play(alone, "docs/triggers.md", web, scenario)
