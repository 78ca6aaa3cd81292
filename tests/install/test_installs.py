"""Perdure works at both ends of what pyproject.toml allows."""

import json
import tomllib

import aiohttp
import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from tests.support.cluster import ROOT

pytestmark = pytest.mark.timeout(600)

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
# uv would otherwise reuse the wheel that it built before the source changed.
AFRESH = ("--reinstall-package", "perdure")
OLDEST = ("--resolution", "lowest-direct", *AFRESH)
ROWS = [{"shop": 0, "cents": 20, "day": "2030-01-01"}, {"shop": 1, "cents": 25, "day": "2030-01-01"}]
DOCUMENT = """
name: sum
steps:
  - {name: add, use: value, with: {value: "{{ trigger.n + 1 }}"}}
output: "{{ steps.add }}"
"""


def above_their_bounds(requirements, versions):
    bounds = {one.name: min(Version(part.version) for part in one.specifier) for one in map(Requirement, requirements)}
    installed = {name: Version(versions[name.replace(".", "-")]) for name in bounds}
    return {name: version for name, version in installed.items() if version != bounds[name]}


async def assert_stores_in_s3(environment, s3, url, *flags):
    worker = await environment.worker("--storage", url, *flags)
    before = s3.names(url)
    assert json.loads(environment.perdure("start", "large", "--wait")) == 1_000_000
    assert set(s3.names(url)) - set(before)
    return worker


async def test_the_oldest_dependencies_work(environment, s3, s3_url):
    environment.install(*OLDEST, ".")
    assert above_their_bounds(PROJECT["dependencies"], environment.versions()) == {}
    flags = "--http", "127.0.0.1:0", "--smtp", "127.0.0.1:0"
    worker = await assert_stores_in_s3(environment, s3, s3_url, *flags)
    await worker.logged("serving smtp")
    async with aiohttp.request("GET", f"http://{(await worker.logged('serving http'))['address']}/") as page:
        assert page.status == 200
    assert (await worker.metrics())['perdure_runs_finished_total{status="completed"}'] == 1
    assert "large" in environment.perdure("runs")
    assert await worker.stop() == 0


async def test_the_oldest_extras_work(environment, s3, s3_url, tmp_path):
    environment.install(*OLDEST, ".[all]")
    extras = [one for name in ("data", "otel", "s3") for one in PROJECT["optional-dependencies"][name]]
    assert above_their_bounds(extras, environment.versions()) == {}
    await assert_stores_in_s3(environment, s3, s3_url)
    assert json.loads(environment.perdure("start", "tabular", "--wait")) == ROWS
    (tmp_path / "sum.yaml").write_text(DOCUMENT)
    assert json.loads(environment.perdure("run", "sum.yaml", "--input", '{"n": 1}')) == 2


async def test_it_installs_beside_the_newest_boto3_and_stores_in_s3(environment, s3, s3_url):
    environment.install("boto3")
    newest = environment.versions()["boto3"]
    environment.install(*AFRESH, ".", f"boto3=={newest}")
    assert "aioboto3" not in environment.versions()
    await (await assert_stores_in_s3(environment, s3, s3_url)).stop()

    # As in the image, when the app's own requirements are installed after Perdure's.
    environment.install(".[s3]")
    environment.install(f"boto3=={newest}")
    assert "aioboto3" in environment.versions()
    await assert_stores_in_s3(environment, s3, s3_url)
