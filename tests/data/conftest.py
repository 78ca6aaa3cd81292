"""Fixtures for tests of data steps."""

from pathlib import Path

import pytest

from perdure.data import read
from tests.system.conftest import cluster, effects, make_cluster  # noqa: F401


@pytest.fixture
def worker(cluster):  # noqa: F811
    """Starts a worker of `app.py`. Its working folder is the test's `tmp_path`."""
    return lambda *flags, **options: cluster.worker(Path(__file__).with_name("app.py"), *flags, **options)


@pytest.fixture
def other_database(postgres):
    """An application's database that is not Perdure's."""
    with postgres.database() as url:
        yield url


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Saves a file, and gives the rows that are read from it."""

    async def load(content, name="a.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return await (await read(name, **options)).to_rows()

    monkeypatch.chdir(tmp_path)
    return load
