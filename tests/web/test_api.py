"""The API, on a real worker."""

import getpass
import json

import pytest
from openapi_schema_validator import OAS31Validator
from openapi_spec_validator import validate

import perdure
from perdure.web.api import ROUTES
from tests.support.waiting import PATIENCE
from tests.web.callers import BIG, TRIAGE


async def test_a_run_is_started_and_read_with_every_digit(workspace):
    api = await workspace.api("operator")
    given = {"flow": "echo", "input": {"value": {"n": 2**70, "text": "nul\0"}, "number": BIG}, "key": "once"}
    run = await api.post("runs", **given)
    assert await api.post("runs", **given) == run

    result = await api.get(f"runs/{run['id']}/result", wait=PATIENCE)
    assert (result["status"], result["output"]) == ("completed", [given["input"]["value"], BIG])
    shown = await api.get(f"runs/{run['id'][:8]}")
    assert (shown["input"], shown["output"]) == (given["input"], result["output"])
    assert [(step["key"], step["output"], step["epoch"]) for step in shown["steps"]] == [("same", result["output"], 1)]
    assert [(claim["reason"], claim["ended"]) for claim in shown["claims"]] == [("start", "completed")]


async def test_a_batch_starts_all_of_its_runs_or_none(workspace):
    api = await workspace.api()
    answer = await api.send("POST", "runs/batch", {"runs": [{"flow": "echo"}, {"flow": "ship"}]})
    assert answer.status == 422 and "Item 1" in answer.error["message"]
    assert await workspace.client.runs() == []
    started = await api.post("runs/batch", runs=[{"flow": "echo", "input": {"number": n}} for n in (1, 2)])
    assert [await workspace.result(run["id"]) for run in started["items"]] == [[None, 1], [None, 2]]


@pytest.mark.parametrize(
    ("method", "path", "data", "status", "words"),
    [
        ("POST", "runs", b'{"flow": "ecko"}', 404, "Did you mean echo?"),
        ("POST", "runs", b'{"flow": "ship", "input": {"order": 1}}', 422, '"order"'),
        ("POST", "runs", b'{"flow": "echo", "inputs": {}}', 422, "Did you mean input?"),
        ("POST", "runs", b'{"flow": "echo",}', 422, "line 1, column"),
        ("POST", "runs", b'{"flow": "echo", "key": "caf\xe9"}', 422, "0xE9 is not UTF-8"),
        ("POST", "runs", b'{"flow": "e\\u0000"}', 422, "unprintable"),
        ("POST", "runs", b'{"flow": "echo", "priority": 99999999999}', 422, "priority"),
        ("POST", "runs", b"[]", 422, "Expected `object`"),
        ("POST", "runs/cancel", b"{}", 422, "Give `ids`"),
        ("POST", "runs/cancel", b'{"ids": [], "flow": "echo"}', 422, "not both"),
        ("POST", "runs/cancel", b'{"flow": "echo", "tag": ""}', 422, "tag is empty"),
        ("POST", "runs/replay", b'{"flow": "echo", "status": []}', 422, "status is empty"),
        ("GET", "runs?status=faild", None, 422, "faild"),
        ("GET", "runs?limit=0", None, 422, "limit"),
        ("GET", "runs?since=2026-01-01T00:00:00", None, 422, "timezone"),
        ("GET", "runs?flow=a&flow=b", None, 422, "more than once"),
        ("GET", "waits?cursor=x", None, 422, "cursor"),
        ("GET", "outcomes?per=minute&count=500", None, 422, "180 minutes"),
        ("GET", "runs/nonsense", None, 404, "no run nonsense"),
        ("GET", "nothing", None, 404, "Not Found"),
        ("PUT", "runs", None, 405, "Method Not Allowed"),
    ],
)
async def test_a_bad_request_gets_the_structured_error(workspace, method, path, data, status, words):
    answer = await (await workspace.api()).send(method, path, data=data)
    assert answer.status == status and words in answer.error["message"], answer
    assert answer.error.keys() >= {"code", "message", "provider_status", "retryable", "detail"}


async def test_controls_record_who_used_them_and_a_stale_one_names_the_status(site, workspace):
    api = await workspace.api("operator", "ada")
    run = await workspace.client.start("echo", delay="1h")
    assert (await api.post(f"runs/{run.id}/pause"))["status"] == "paused"
    await run.resume()
    await api.post(f"runs/{run.id}/signal", name="hello")
    assert (await api.post(f"runs/{run.id}/cancel", reason="Duplicate"))["reason"] == "Duplicate"

    stale = await api.send("POST", f"runs/{run.id}/pause")
    assert (stale.status, stale.error["code"], stale.error["detail"]) == (409, "REFUSED", {"status": "cancelled"})
    new = await api.post(f"runs/{run.id}/replay")
    assert [(done.by, done.action, done.detail) for done in (await run.info()).audit] == [
        ("ada", "pause", None),
        (getpass.getuser(), "resume", None),
        ("ada", "signal", "hello"),
        ("ada", "cancel", "Duplicate"),
        ("ada", "replay", new["id"]),
    ]


async def test_many_runs_are_cancelled_and_replayed_by_filter_or_by_id(workspace):
    api = await workspace.api("operator")
    starts = [perdure.Start("echo", delay="1h", tags=[tag]) for tag in ("eu", "eu", "us")]
    first, second, other = [run.id for run in await workspace.client.start_many(starts)]

    assert await api.post("runs/cancel", tag="eu") == {"cancelled": [second, first], "refused": {}, "left": 0}
    done = await api.post("runs/cancel", ids=[first, other])
    assert done["cancelled"] == [other] and "is cancelled" in done["refused"][first]
    assert list((await api.post("runs/replay", ids=[first]))["started"]) == [first]
    assert list((await api.post("runs/replay", status=["cancelled"], tag="eu"))["started"]) == [second]


async def test_an_incident_is_run_through_the_api_and_recorded_under_the_tokens_name(workspace):
    api, client = await workspace.api("operator", "ada"), workspace.client
    await client.publish(
        "name: tick\ntrigger: {type: schedule, cron: '@yearly'}\nsteps: [{name: a, use: value, with: {value: 1}}]"
    )

    assert (await api.post("suspend", flow="tick", reason="Why"))["by"] == "ada"
    await api.post("schedules/tick/pause")
    fired = await api.post("schedules/tick/fire")
    period = {"from": "2020-01-01T00:00:00Z", "to": "2021-06-01T00:00:00Z"}
    assert (await api.post("schedules/tick/backfill", **period))["started"] == 2
    assert await api.post("bulk/count", action="pause", flow="tick") == {"count": 3}
    assert (await api.send("POST", "bulk", {"action": "cancel"})).status == 422
    work = await api.post("bulk", action="cancel", ids=[fired["id"]], reason="Not now")
    with pytest.raises(perdure.RunCancelled, match="Not now"):
        await workspace.result(fired["id"])
    assert (await api.get("bulk"))["items"][0]["id"] == work["id"]
    assert (await api.post("unsuspend", flow="tick", rate="100/s"))["rate"] == 100
    await api.post("schedules/tick/resume")

    actions = ", ".join(done.action for done in reversed(await client.audit()) if done.by == "ada")
    assert actions.replace("schedule ", "") == "suspend, pause, fire, backfill, bulk cancel, unsuspend, resume"


async def test_the_steps_that_ran_because_of_a_failure_are_named_before_and_after_its_replay(workspace):
    api, run = await workspace.api("operator"), await workspace.run("refunded", "failed")

    (warning,) = (await api.get(f"runs/{run.id}/replay"))["warnings"]

    assert warning.startswith('"refund" ran because "dispatch" failed.') and len(await workspace.client.runs()) == 1
    assert (await api.post(f"runs/{run.id}/replay", from_failed=True))["warnings"] == [warning]
    assert (await api.post("runs/replay", ids=[run.id], from_failed=True))["warnings"] == {run.id: [warning]}


async def test_a_replay_by_filter_leaves_a_child_to_its_parent_unless_its_flow_is_named(workspace):
    api = await workspace.api("operator")
    parent = await workspace.run("basket", "failed", order="declined")
    (child,) = await workspace.client.runs(parent=parent.id)
    until = (await parent.info()).finished_at.isoformat()

    assert list((await api.post("runs/replay", until=until))["started"]) == [parent.id]
    assert list((await api.post("runs/replay", until=until))["started"]) == []
    assert list((await api.post("runs/replay", until=until, flow="checkout"))["started"]) == [child.id]


async def test_waits_are_listed_in_pages_and_answered_in_the_tokens_name(site, workspace):
    api = await workspace.api("operator", "ada")
    yes, no, form, listening, waiting = [
        await workspace.run(flow, "waiting") for flow in ("refund", "refund", "deliver", "listen", "paid")
    ]
    pages = await api.pages("waits", limit=2)
    assert [[wait["run_id"] for wait in page] for page in pages] == [[yes.id, no.id], [form.id]]
    assert (await api.get(f"runs/{listening.id}/result"))["status"] == "waiting"
    assert (await api.get(f"runs/{listening.id}"))["signals"] == ["go", "note"]

    await api.post(f"runs/{yes.id}/approve", comment="Fine")
    await api.post(f"runs/{no.id}/reject")
    misfit = await api.send("POST", f"runs/{form.id}/submit", {"value": {"account": 1}})
    assert misfit.status == 422 and "missing required field" in misfit.error["message"]
    await api.post(f"runs/{listening.id}/signal", name="note", payload="fragile")
    await api.post(f"runs/{listening.id}/signal", name="go", payload=BIG)
    await api.post("events", name="paid", payload={"order": 7})

    assert [await run.result(PATIENCE) for run in (yes, no, listening, waiting)] == [
        {"approved": True, "by": "ada", "comment": "Fine"},
        {"approved": False, "by": "ada", "comment": None},
        BIG,
        {"order": 7},
    ]
    assert await api.get(f"runs/{listening.id}/state") == {"state": ["fragile"]}


async def test_a_listing_takes_only_datetimes_for_its_times(workspace):
    with pytest.raises(perdure.InvalidInput, match="since must be a datetime"):
        await workspace.client.runs(since="1h")


async def test_a_link_works_once_for_anyone_and_opening_it_changes_nothing(workspace):
    run = await workspace.run("refund", "waiting")
    before, anyone = await run.info(), workspace.caller(Accept="application/json")
    link = before.waits[0].link

    assert (await anyone.send("HEAD", link)).status == 200
    assert "<script" in (await workspace.caller().send("GET", link)).text
    opened = await anyone.get(link, approved="true")
    assert opened.keys() == {"kind", "title", "schema", "until"} and opened["title"] == "Refund 120000 cents?"
    assert (await anyone.send("POST", link)).status == 422
    assert (await anyone.send("POST", link, {"approved": "yes"})).status == 422
    assert (await anyone.send("POST", link, {"approved": True, "comment": "x" * 3_000_000})).status == 413
    assert await run.info() == before

    await anyone.post(link, approved=False, by="Bo")
    for again in (link, "/wait/" + "a" * 32, "/wait/%00"):
        assert (await anyone.send("POST", again, {"approved": True})).status == 404
    assert await run.result(PATIENCE) == {"approved": False, "by": "Bo", "comment": None}
    assert [(done.by, done.action) for done in (await run.info()).audit] == [("link", "reject")]


async def test_a_graph_flow_is_drafted_published_rolled_back_and_switched_off(workspace):
    api = await workspace.api("admin", "ada")
    broken = TRIAGE.replace("steps.order", "steps.ordr")
    (problem,) = (await api.post("graphs/draft", text=broken))["problems"]
    assert (await api.send("POST", "graphs/publish", {"text": broken})).error["detail"] == {"problems": [problem]}
    assert await api.get("graphs/triage/document", draft="true") == {"text": broken}

    assert await api.post("graphs/publish", text=TRIAGE) == {"name": "triage", "version": 1}
    await api.post("graphs/publish", text=f"{TRIAGE}output: second\n")
    await api.post("graphs/triage/activate", version=1)
    assert await api.get("graphs/triage/document") == {"text": TRIAGE}
    await api.post("graphs/triage/disable")
    assert (await api.send("POST", "runs", {"flow": "triage"})).status == 409
    await api.post("graphs/triage/enable")
    changes = (await api.get("audit", flow="triage"))["items"]
    assert [(done["by"], done["action"]) for done in reversed(changes)] == [
        ("ada", action) for action in ("publish", "publish", "activate", "disable", "enable")
    ]


async def test_the_openapi_document_is_valid_and_the_answers_fit_it(workspace):
    api = await workspace.api()
    await workspace.client.publish(f"{TRIAGE}trigger: {{type: webhook, auth: none}}\n")
    await workspace.run("refund", "waiting")
    run = await workspace.run("checkout", "failed", order="unpaid")
    work = await api.post("bulk", action="retry", ids=[run.id])
    await api.post("suspend", flow="triage")
    needed = {"search": "?q=a", "durations": "?flow=checkout", "stream": "?follow=false"}
    document = await api.get("openapi.json")
    validate(document)
    assert sum(map(len, document["paths"].values())) == len(ROUTES)

    for path, operations in document["paths"].items():
        if "get" in operations:
            keyed = any(parameter["name"] == "key" for parameter in operations["get"]["parameters"])
            url = path.format(id=work["id"] if "/bulk/" in path else run.id, name="triage", epoch=1, part="executed")
            answer = await api.send("GET", url + ("?key=charge" if keyed else needed.get(path.rpartition("/")[2], "")))
            if path.endswith("/stream"):  # it is no JSON
                continue
            assert (answer.status == 200) != path.endswith("/rows"), answer
            described = operations["get"]["responses"]["200" if answer.status == 200 else "default"]
            schema = described["content"]["application/json"]["schema"]
            OAS31Validator({**schema, "components": document["components"]}).validate(json.loads(answer.text))


async def test_every_answer_forbids_inline_code_and_framing(workspace):
    api = await workspace.api()
    for path in ("/", "/static/main.js", "/wait/x", "runs", "nothing"):
        headers = (await api.send("GET", path)).headers
        policy = headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy and "unsafe" not in policy
        assert (headers["X-Content-Type-Options"], headers["Referrer-Policy"]) == ("nosniff", "no-referrer")
        assert headers["Cache-Control"] == ("no-cache" if path in ("/", "/static/main.js") else "no-store")
