"""Alerts fire when they should, and rules and panels ask only for what a worker exports."""

import json
import re

from tests.deploy.prometheus import prometheus
from tests.deploy.support import DEPLOY, documents, tool
from tests.support.cluster import ROOT

FOLDER = DEPLOY / "prometheus"
AILING = ROOT / "tests" / "deploy" / "apps" / "ailing.py"
RULES = documents((FOLDER / "alerts.yml").read_text())[0]["groups"][0]["rules"]
PANELS = json.loads((DEPLOY / "grafana" / "perdure.json").read_text())["panels"]
QUERIES = [rule["expr"] for rule in RULES] + [target["expr"] for panel in PANELS for target in panel["targets"]]


def test_the_configuration_is_valid_and_each_alert_passes_its_test():
    tool("promtool", "check", "config", FOLDER / "prometheus.yml")
    tool("promtool", "test", "rules", FOLDER / "alerts.test.yml")


def test_each_alert_has_a_test_and_says_what_to_do():
    cases = documents((FOLDER / "alerts.test.yml").read_text())[0]["tests"]
    tested = {(step["alertname"], bool(step["exp_alerts"])) for case in cases for step in case["alert_rule_test"]}
    assert tested == {(rule["alert"], fires) for rule in RULES for fires in (False, True)}
    assert all(rule["annotations"]["action"] for rule in RULES)


def test_the_dashboards_queries_parse(tmp_path):
    rules = [{"record": f"q{n}", "expr": query.replace("$__rate_interval", "1m")} for n, query in enumerate(QUERIES)]
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "panels", "rules": rules}]}))
    tool("promtool", "check", "rules", tmp_path / "rules.yml")


async def test_every_metric_and_label_that_a_rule_or_a_panel_names_is_exported(cluster):
    worker = await cluster.worker(AILING)
    await cluster.result("pay", ok=True)
    series = await worker.metrics()
    named = re.findall(r"\b((?:perdure|process)_\w+)(?:\{(.*?)\})?", "\n".join(QUERIES))
    assert {name for name, _ in named} <= {one.partition("{")[0] for one in series}
    for name, matchers in named:
        for label, values in re.findall(r'(\w+)[=!]~?"([\w|]+)"', matchers):
            for value in values.split("|"):
                assert any(one.startswith(f"{name}{{") and f'{label}="{value}"' in one for one in series), name


def test_no_query_adds_up_the_replicas_of_a_gauge_of_the_whole_database():
    section = (ROOT / "docs" / "metrics.md").read_text().split("\n## ")[1]
    shared = re.findall(r"^\| `(\w+)", section, re.MULTILINE)
    uses = re.findall(rf"(max(?: by \([\w, ]+\) )?\((?:resets\()?)?({'|'.join(shared)})\b", "\n".join(QUERIES))
    assert uses and all(within for within, _ in uses)


async def test_a_real_prometheus_sees_an_outage_in_production_and_none_in_staging(cluster, postgres, tmp_path):
    await cluster.migrate()
    with postgres.database() as elsewhere:
        *production, staging = [cluster.launch(AILING, url=url) for url in (None, None, elsewhere)]
        async with prometheus(tmp_path, RULES, production=production, staging=[staging]) as server:
            await server.shows('count(perdure_flow_runs_total{flow="pay",status="failed"} == 0)', 3)
            assert await server.alerts(flow="pay") == set()

            for ok in (True, False, False, False, False):
                await cluster.start("pay", ok=ok)
            for _ in range(6):
                await cluster.start("notify")
            await (await cluster.client.start("pay", {"ok": True}, delay=3600)).cancel()
            for status, runs in {"completed": 1, "failed": 4, "cancelled": 1}.items():
                await server.shows(f'sum(perdure_flow_runs_total{{flow="pay",status="{status}"}})', runs)
            await server.shows('sum(perdure_flow_duration_seconds_count{flow="pay"})', 6)
            await server.shows('sum(perdure_step_attempts_total{step="send",outcome="retrying"})', 6)
            await server.shows('max(perdure_flow_runs_retrying{flow="notify"})', 6)

            await server.fires("PerdureFlowFailing", job="production", flow="pay")
            await server.fires("PerdureFlowRetrying", job="production", flow="notify")
            await server.fires("PerdureScheduleSkipping", job="production", flow="stuck")
            await server.fires("PerdureScheduleFailing", job="production", flow="doomed")
            assert await server.alerts(job="staging", flow="pay") == set()

            drawn = [panel["title"] for panel in PANELS if await server.draws(panel, job="production")]
            assert {panel["title"] for panel in PANELS if "by flow" in panel["title"]} <= set(drawn)

            assert await server.alerts(alertname="PerdureNoWorker", job="production") == set()
            for worker in production:
                worker.destroy()
            await server.fires("PerdureNoWorker", job="production")
            assert await server.alerts(alertname="PerdureNoWorker", job="staging") == set()
