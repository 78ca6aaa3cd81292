"""Alerts fire when they should, and rules and panels ask only for what a worker exports."""

import json
import re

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
