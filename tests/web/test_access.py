"""Tokens, roles, workspaces and cookies, on every route."""

import asyncio
import re
from types import SimpleNamespace

import pytest

import perdure.triggers
from perdure.web.api import ROUTES
from perdure.web.server import application
from tests.support.commands import Commands
from tests.support.waiting import PATIENCE, until
from tests.web.apps import shop
from tests.web.callers import TRIAGE, Caller

OPEN = {"/", "/static", "/wait/{token}", "/oauth/callback", "/hooks/{workspace}/{flow}"}
# Written out here, so that a route that is given the wrong role fails a test.
STORE_NOTHING = {"sign_in", "sign_out", "check_document", "outline_document", "count_bulk"}
FOR_ADMINS = re.compile(r"/(tokens|secrets|connections|graphs/(draft|publish|{name}/activate))|PATCH .*/workspace")
PRIVATE = "only-ours"

BODIES = {
    "start_run": {"flow": "triage"},
    "start_runs": {"runs": [{"flow": "triage"}]},
    "signal_run": {"name": "go"},
    "ask_run": {"name": "go", "timeout": 0.01},
    "resolve_step": {"step": "same", "value": 1},
    "suspend": {"flow": "triage"},
    "unsuspend": {"flow": "triage"},
    "backfill_schedule": {"from": "2020-01-01T00:00:00Z", "to": "2020-01-02T00:00:00Z"},
    "send_to_flow": {"name": "go"},
    "emit_event": {"name": "paid"},
    "submit": {"value": {}},
    "query_run": {"sql": "SELECT * FROM same"},
    "activate_version": {"version": 1},
    "check_document": {"text": "name: x"},
    "outline_document": {"text": "name: x"},
    "save_draft": {"text": "name: x"},
    "publish_document": {"text": "name: x"},
}


async def walk(caller, run_id="0" * 32):
    """The answer of every route, asked about this run, the flow triage and the token called ours."""
    answers = {}
    for route in ROUTES:
        name = route.handler.__name__
        parts = {"id": run_id, "name": "ours" if "/tokens" in route.path else "triage", "epoch": 1, "part": "executed"}
        query = {field: "same" for field in route.in_query.__struct_fields__ if field in ("key", "q")}
        query |= {"follow": "false"} if name == "follow_stream" else {}
        body = {"ids": [run_id]} if name in ("cancel_runs", "replay_runs") else BODIES.get(name)
        body = {"ids": [run_id], "action": "cancel"} if name in ("accept_bulk", "count_bulk") else body
        answers[route] = await caller.send(route.method, route.path.format(**parts), body, **query)
    return answers


async def test_nothing_but_files_links_and_webhooks_works_without_a_token(workspace):
    app = application(SimpleNamespace(database=SimpleNamespace(url="postgresql://unused")))
    assert {resource.canonical for resource in app.router.resources()} == OPEN | {route.path for route in ROUTES}

    token = await workspace.token()
    for headers in ({}, {"Authorization": f"Bearer {token[:-1]}"}, {"Cookie": f"perdure={token}"}):
        for route, answer in (await walk(workspace.caller(**headers))).items():
            assert (answer.status, answer.error["code"]) == (401, "UNAUTHORIZED"), route.path


async def test_a_viewer_only_reads_and_an_operator_is_no_admin(workspace):
    run = await workspace.run("refund", "waiting")
    before = await run.info()

    for route, answer in (await walk(await workspace.api("viewer"), run.id)).items():
        reads = route.method == "GET" or route.handler.__name__ in STORE_NOTHING
        allowed = reads and not FOR_ADMINS.search(f"{route.method} {route.path}")
        assert (answer.status != 403) == allowed and answer.status < 500, (route.path, answer)
    assert await run.info() == before
    assert len(await workspace.client.runs()) == 1

    for route, answer in (await walk(await workspace.api("operator"))).items():
        assert (answer.status == 403) == bool(FOR_ADMINS.search(f"{route.method} {route.path}")), route.path


async def test_another_workspaces_token_sees_and_changes_nothing(make_workspace):
    ours, theirs = make_workspace(), make_workspace()
    api = await ours.api(name="ours")
    await ours.client.publish(f"# {PRIVATE}\n{TRIAGE}")
    done = await ours.run("echo", "completed", value=PRIVATE, tags=[PRIVATE])
    runs = [done, await ours.run("refund", "waiting"), await ours.run("paid", "waiting")]
    runs.append(await ours.run("held", "running", name="never"))
    await api.get(f"runs/{done.id}")  # its log is now in the server's cache

    await api.post("suspend", flow="triage", reason=PRIVATE)
    await ours.client.schedule(PRIVATE, shop.echo(PRIVATE), perdure.triggers.Schedule("@yearly"))
    work = await api.post("bulk", action="resume", tag=PRIVATE)

    async def everything():
        client = ours.client
        infos = [await run.info(steps=False) for run in runs]
        return infos, len(await client.runs()), await client.graphs(), await client.audit(), await client.configure()

    before, stranger = await everything(), await theirs.api()
    for run_id in (*(run.id for run in runs[:2]), done.id[:8]):
        for route, answer in (await walk(stranger, run_id)).items():
            if re.search("/(runs|graphs|tokens|bulk|schedules)/{", route.path):
                assert answer.status == 404, (route.path, answer)
            told = re.sub(f'{run_id}|There is no run [-0-9a-f]+|"[-0-9a-f]+":', "", answer.text)  # what it asked about
            assert not re.search("|".join([PRIVATE, ours.name, '"ours",', *(run.id for run in runs)]), told), route.path
    for method, path in [("GET", f"bulk/{work['id']}"), ("POST", f"schedules/{PRIVATE}/pause")]:
        assert (await stranger.send(method, path)).status == 404

    async def their_bulk_cancels_are_refused():
        return all(work["refused"] for work in (await stranger.get("bulk"))["items"])

    await until(their_bulk_cancels_are_refused)
    for query in ({"tag": PRIVATE}, {"status": "waiting"}, {"flow": "echo"}, {"cursor": runs[-1].id}):
        assert (await stranger.get("runs", **query))["items"] == []
    assert not any(hour["completed"] for hour in (await stranger.get("outcomes"))["items"])
    assert await everything() == before
    await runs[-1].cancel()


async def test_a_viewer_is_not_shown_the_link_that_answers_a_wait(workspace):
    run = await workspace.run("refund", "waiting")
    secret = (await run.info()).waits[0].link.rpartition("/")[2]

    def telling(answers):
        return {route.handler.__name__ for route, answer in answers.items() if secret in answer.text}

    assert telling(await walk(await workspace.api("viewer"), run.id)) == set()
    operator = await workspace.api("operator")
    assert secret in str(await operator.get("waits")) and secret in str(await operator.get(f"runs/{run.id}/steps"))


async def signed_in(workspace, token, **headers):
    answer = await workspace.caller(Authorization=f"Bearer {token}", **headers).send("POST", "sign-in")
    cookie = answer.headers["Set-Cookie"]
    return workspace.caller(Cookie=cookie.partition(";")[0]), cookie


async def test_a_cookie_changes_nothing_without_its_csrf_token(workspace):
    token = await workspace.token()
    browser, cookie = await signed_in(workspace, token)
    assert "HttpOnly" in cookie and "SameSite=Strict" in cookie and "Secure" not in cookie and token not in cookie
    other, secure = await signed_in(workspace, token, Origin="https://ops.example")
    assert "Secure" in secure

    for route, answer in (await walk(browser)).items():
        assert (answer.status == 403) == (route.method != "GET"), route.path
    proof, anothers = [{"X-CSRF-Token": (await one.get("sign-in"))["csrf_token"]} for one in (browser, other)]
    assert (await browser.send("POST", "runs", {"flow": "echo"}, headers=anothers)).status == 403
    assert (await browser.send("POST", "runs", {"flow": "echo"}, headers=proof)).status == 201
    assert (await browser.send("POST", "sign-in", headers=proof)).status == 401


@pytest.mark.parametrize("end", ["revoked", "signed out", "expired"])
async def test_a_cookie_ends(site, workspace, end):
    browser, _ = await signed_in(workspace, await workspace.token(name="ada"))
    proof = {"X-CSRF-Token": (await browser.get("sign-in"))["csrf_token"]}
    if end == "revoked":
        await workspace.client.revoke_token("ada")
    elif end == "signed out":
        await browser.send("DELETE", "sign-in", headers=proof)
    else:
        await site.cluster.sql("UPDATE perdure.sign_ins SET until = now()")
    assert (await browser.send("GET", "runs")).status == 401


async def test_the_database_holds_no_token_and_no_cookie(site, workspace):
    token = await workspace.token()
    _, cookie = await signed_in(workspace, token)
    stored = await site.cluster.sql(
        "SELECT concat((SELECT array_agg(t) FROM perdure.tokens t), (SELECT array_agg(s) FROM perdure.sign_ins s),"
        " (SELECT array_agg(a) FROM perdure.audit a))"
    )
    assert workspace.name in stored
    for secret in (token.removeprefix("perdure_"), re.match("perdure=(\\w+)", cookie)[1]):
        assert secret not in stored and secret.encode().hex() not in stored and secret not in site.worker.output


async def test_many_workspaces_share_one_pool_of_connections(site, make_workspace):
    async def use(workspace):
        api = await workspace.api()
        await workspace.client.close()
        run = await api.post("runs", flow="echo")
        assert (await api.get(f"runs/{run['id']}/result", wait=PATIENCE))["status"] == "completed"

    await asyncio.gather(*(use(make_workspace()) for _ in range(12)))
    count = (
        "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()"
        " AND application_name IN ('perdure client', 'perdure listener')"
    )

    async def few():
        return await site.cluster.sql(count) <= 9

    await until(few, "the test's own connections to close")


async def test_the_command_line_creates_lists_and_revokes_tokens(site, workspace, tmp_path):
    perdure = Commands(
        tmp_path, PERDURE_DATABASE_URL=site.cluster.url, PERDURE_WORKSPACE=workspace.name, LOGNAME="grace"
    )
    token = perdure("token", "create", "--role", "viewer", "--name", "wall").out
    api = workspace.caller(Authorization=f"Bearer {token.strip()}")
    assert await api.get("sign-in") == {
        "workspace": workspace.name,
        "name": "wall",
        "role": "viewer",
        "csrf_token": None,
    }
    perdure("token", "create", "--name", "wall").refused(1, 'has a token called "wall"')
    (listed,) = perdure("token", "list", "--json").json
    assert (listed["name"], listed["created_by"], bool(listed["last_used_at"])) == ("wall", "grace", True)

    assert perdure("token", "revoke", "wall").out == "Revoked wall.\n"
    assert (await api.send("GET", "runs")).status == 401


async def test_dev_prints_a_link_that_signs_in_until_it_stops(site, workspace, tmp_path):
    perdure = Commands(tmp_path, PERDURE_DATABASE_URL=site.cluster.url, PERDURE_WORKSPACE=workspace.name)
    try:
        dev = perdure.background("dev", "--http", "127.0.0.1:0")
        link = await until(lambda: re.search(r"(http://127.0.0.1:\d+)/#token=(\w+)\n", dev.log.read_text()))
        who = await Caller(workspace.http, link[1], {"Authorization": f"Bearer {link[2]}"}).get("sign-in")
        assert (who["workspace"], who["role"]) == (workspace.name, "admin")
        dev.terminate()
        await until(lambda: dev.poll() is not None)
        assert await workspace.client.tokens() == []
    finally:
        perdure.close()
