"""Fixtures for tests of real workers."""

import pytest

from tests.support.cluster import Cluster
from tests.support.effects import Effects


@pytest.fixture
def effects(tmp_path):
    return Effects(tmp_path / "effects")


@pytest.fixture
async def make_cluster(tmp_path, effects):
    made = []

    def make(url):
        made.append(Cluster(url, tmp_path, effects))
        return made[-1]

    yield make
    for cluster in made:
        await cluster.close()


@pytest.fixture
def cluster(database_url, make_cluster):
    """A database with no runs and no worker yet: `await cluster.worker("app")`."""
    return make_cluster(database_url)
