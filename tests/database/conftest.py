"""Fixtures for tests of what can happen to the database, and to the way there."""

from contextlib import closing
from urllib.parse import urlsplit

import pytest

from tests.support.relay import Relay
from tests.support.replication import Node, at_ports
from tests.system.conftest import cluster, effects, make_cluster  # noqa: F401


@pytest.fixture(scope="session")
def node(tmp_path_factory):
    """A server on a loopback port, with its superuser at hand."""
    with closing(Node(tmp_path_factory.mktemp("node"))) as node:
        yield node.start()


@pytest.fixture
def database_url(node, migrated):
    return node.create_database(migrated=migrated)


@pytest.fixture
def relay(database_url):
    """Its `url` leads to the database through it."""
    with closing(Relay(urlsplit(database_url).port)) as relay:
        relay.url = at_ports(database_url, relay.port)
        yield relay
