"""Fresh environments, installed from the package index: `make test-install`."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.cluster import ROOT, Worker
from tests.support.waiting import PATIENCE
from tests.system.conftest import cluster, effects, make_cluster

__all__ = ["cluster", "effects", "make_cluster"]

APP = Path(__file__).with_name("app.py")


class Environment:
    def __init__(self, folder, cluster):
        self._folder = folder
        self._cluster = cluster
        self._uv("venv", "--python", sys.executable, folder)

    def install(self, *arguments):
        self._uv("pip", "install", "--python", self._folder, *arguments)

    def versions(self):
        listed = json.loads(self._uv("pip", "list", "--python", self._folder, "--format", "json"))
        return {package["name"]: package["version"] for package in listed}

    def perdure(self, *arguments):
        command, folder = [self._folder / "bin" / "perdure", *arguments], self._cluster.folder
        return _output(command, env=self._env(), cwd=folder, timeout=PATIENCE)

    async def worker(self, *flags):
        command = [self._folder / "bin" / "perdure", "worker", APP, "--metrics", "127.0.0.1:0", *flags]
        workers = self._cluster.workers
        workers.append(Worker(command, self._env(), self._cluster.folder / f"worker-{len(workers)}.log"))
        return await workers[-1].ready()

    def _env(self):
        return os.environ | {"PERDURE_DATABASE_URL": self._cluster.url, "PYTHONPATH": ""}

    def _uv(self, *arguments):
        return _output([sys.executable, "-m", "uv", "--quiet", *arguments], cwd=ROOT)


def _output(command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def pytest_runtest_setup():
    if not os.environ.get("TEST_INSTALLS"):
        pytest.skip("downloads packages: run it with `make test-install`")


@pytest.fixture
def environment(tmp_path, cluster):
    return Environment(tmp_path / "venv", cluster)
