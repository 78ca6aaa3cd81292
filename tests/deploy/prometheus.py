"""A real Prometheus on loopback that scrapes real workers."""

import json
import subprocess
from contextlib import asynccontextmanager

import aiohttp

from tests.deploy.support import program
from tests.support.ports import free_ports
from tests.support.waiting import until


class Prometheus:
    def __init__(self, session):
        self._session = session

    async def query(self, expression):
        async with self._session.get("/api/v1/query", params={"query": expression}) as answer:
            assert answer.status == 200, f"{expression}: {await answer.text()}"
            return (await answer.json())["data"]["result"]

    async def is_ready(self):
        try:
            async with self._session.get("/-/ready") as answer:
                return answer.status == 200
        except aiohttp.ClientConnectionError:
            return False

    async def shows(self, expression, wanted):
        seen = []

        async def look():
            seen[:] = [float(series["value"][1]) for series in await self.query(expression)]
            return seen == [wanted]

        await until(look, lambda: f"{expression} to be {wanted}, having seen {seen}")

    async def alerts(self, **labels):
        matchers = "".join(f',{name}="{value}"' for name, value in labels.items())
        return {found["metric"]["alertname"] for found in await self.query(f'ALERTS{{alertstate="firing"{matchers}}}')}

    async def fires(self, alert, **labels):
        await until(lambda: self.alerts(alertname=alert, **labels), f"{alert} to fire for {labels}")

    async def draws(self, panel, job):
        """Whether each of a Grafana panel's queries gives something to draw."""
        queries = [one["expr"].replace("$job", job).replace("$__rate_interval", "5m") for one in panel["targets"]]
        return all([await self.query(query) for query in queries])


@asynccontextmanager
async def prometheus(folder, rules, **jobs):
    """It has the rules without their `for`, and scrapes the workers of each job twice a second."""
    path, (port,) = program("prometheus"), free_ports(1)
    impatient = [{name: value for name, value in rule.items() if name != "for"} for rule in rules]
    (folder / "rules.yml").write_text(json.dumps({"groups": [{"name": "perdure", "rules": impatient}]}))
    scrapes = []
    for job, workers in jobs.items():
        targets = [(await worker.logged("serving metrics"))["address"] for worker in workers]
        scrapes.append({"job_name": job, "static_configs": [{"targets": targets}]})
    pace = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    config = {"global": pace, "rule_files": ["rules.yml"], "scrape_configs": scrapes}
    (folder / "prometheus.yml").write_text(json.dumps(config))
    flags = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/series"]
    process = subprocess.Popen([path, *flags, f"--web.listen-address=127.0.0.1:{port}", "--log.level=warn"])
    try:
        async with aiohttp.ClientSession(f"http://127.0.0.1:{port}") as session:
            server = Prometheus(session)
            await until(server.is_ready, "Prometheus to start")
            yield server
    finally:
        process.kill()
        process.wait()
