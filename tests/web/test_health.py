"""Each flow's counts, and the percentiles of its runs and steps."""

import math
import random
from collections import Counter
from datetime import datetime

import pytest

from perdure.model.histograms import bucket_of, percentiles_ms
from tests.support.commands import Commands
from tests.support.waiting import until
from tests.web.callers import TRIAGE

ADD_RUNS = """
INSERT INTO perdure.runs (
    id, workspace, flow_id, flow, version, status, created_at, started_at, finished_at, seed, input
)
SELECT gen_random_uuid(), $1, perdure.code_flow('echo', 1), 'echo', 1, $2, now() - interval '3 days',
    now() - n * $3::float8 * interval '1 ms', now(), gen_random_uuid(), ''
FROM generate_series(1, 100) n
"""


def test_a_percentile_is_within_five_percent_of_the_exact_one():
    chance = random.Random(3)
    for _ in range(200):
        micros = sorted(int(10 ** chance.uniform(1, 12)) for _ in range(chance.randrange(1, 60)))
        for percent in (50, 95):
            exact = micros[math.ceil(percent * len(micros) / 100) - 1] / 1000
            assert percentiles_ms(Counter(map(bucket_of, micros)), percent) == [pytest.approx(exact, rel=0.05)]
    assert percentiles_ms({}, 50) == [None] and bucket_of(0) == bucket_of(-5) == 0


async def test_a_flows_percentiles_are_the_same_before_and_after_their_tally(site, workspace):
    api = await workspace.api("viewer")

    async def check(count, median_ms, p95_ms):
        for per in ("minute", "hour", "day"):
            runs = (await api.get("durations", flow="echo", per=per, count=3))["runs"]
            assert runs["overall"]["count"] == sum(period["count"] for period in runs["periods"]) == count
            assert [runs["overall"]["median_ms"], runs["overall"]["p95_ms"]] == pytest.approx([median_ms, p95_ms], 0.05)

    async def tallied():
        await site.cluster.sql("SELECT perdure.tally('0')")
        return await site.cluster.sql("SELECT max(finished_at) < (SELECT until FROM perdure.tallied) FROM perdure.runs")

    await site.cluster.sql(ADD_RUNS, workspace.name, "cancelled", 1e6)
    for count, status in ((100, "completed"), (200, "failed")):
        await site.cluster.sql(ADD_RUNS, workspace.name, status, 10)
        await check(count, 500, 950)
        await until(tallied)
        await check(count, 500, 950)
    (echo,) = [flow for flow in (await api.get("health"))["items"] if flow["flow"] == "echo"]
    assert (echo["completed"], echo["failed"], echo["failure_rate"]) == (100, 100, 0.5)
    assert (await api.send("GET", "durations", flow="echo", per="minute", count=181)).status == 422


async def test_each_count_is_the_length_of_the_list_that_it_links_to(site, make_workspace, tmp_path):
    workspace, other = make_workspace(), make_workspace()
    await other.run("renew", "waiting", customer="zed")
    for name in ("ada", "bo", "cy"):
        stuck = await workspace.run("renew", "waiting", customer=name)
    await stuck.pause()
    await workspace.run("renew", "failed", customer="stranger")
    await workspace.client.start("renew", {"customer": "later"}, delay="1h")
    api = await workspace.api("viewer")

    (counts,) = [flow for flow in (await api.get("health"))["items"] if flow["flow"] == "renew"]
    lists = {
        "queued": {"status": "pending"},
        "waiting": {"status": "waiting"},
        "paused": {"status": "paused"},
        "retrying": {"retrying": "true"},
        "failed": {"status": "failed", "ended_since": counts["since"]},
    }
    found = {name: (await api.get("runs", flow="renew", **query))["items"] for name, query in lists.items()}
    assert [counts[name] for name in lists] == [len(runs) for runs in found.values()] == [1, 2, 1, 3, 1]
    for run in found["retrying"]:
        step = run["retrying"]
        assert (step["step"], step["code"], step["attempts"]) == ("bill", "HTTP_503", 1)
        assert (datetime.fromisoformat(step["next_at"]) - datetime.fromisoformat(step["since"])).total_seconds() > 60

    command = Commands(tmp_path, PERDURE_DATABASE_URL=site.cluster.url, PERDURE_WORKSPACE=workspace.name)
    _, paused, backing_off, _ = command("runs", "--retrying").out.splitlines()
    failure = "bill, attempt 1: HTTP_503: The billing service is unavailable"
    assert "(retrying)" in backing_off and backing_off.endswith(f"  {failure}")
    assert "Paused by " in paused and paused.endswith(failure)


async def test_a_worker_reports_how_long_steps_took_and_deploys_are_listed(workspace):
    api = await workspace.api("viewer")
    await workspace.run("checkout", "failed", order="unpaid", lines=7)
    await workspace.client.publish(TRIAGE)

    async def counted():
        steps = (await api.get("durations", flow="checkout"))["steps"]
        return {series["step"]: series["overall"]["count"] for series in steps} == {"reserve": 1, "price": 7}

    await until(counted)
    for flow, what in (("checkout", "build "), ("triage", "publish version 1")):
        (deploy,) = (await api.get("durations", flow=flow))["deploys"]
        assert deploy["what"].startswith(what)
