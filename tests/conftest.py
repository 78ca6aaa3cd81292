"""The servers that tests share. Under xdist, each test process starts its own."""

import gc
import os
import shutil
import socket
from contextlib import closing

import pytest

from perdure.store.embedded import EmbeddedPostgres
from tests.support.postgres import OwnPostgres, Postgres


def pytest_configure(config):
    """Keep the developer's own settings from leading a test to a real database or bucket."""
    config.addinivalue_line("markers", "empty_database: the database of its `cluster` has no schema yet")
    for name in list(os.environ):
        if name.startswith(("PERDURE_", "AWS_")) and name != "PERDURE_TEST_DATABASE_URL":
            del os.environ[name]
    # Bound and never listened on: the port stays ours, and refuses every connection.
    dead_end = socket.socket()
    dead_end.bind(("127.0.0.1", 0))
    config.add_cleanup(dead_end.close)
    os.environ.update(
        AWS_EC2_METADATA_DISABLED="true",
        AWS_ENDPOINT_URL=f"http://127.0.0.1:{dead_end.getsockname()[1]}",
        AWS_ACCESS_KEY_ID="dummy",
        AWS_SECRET_ACCESS_KEY="dummy",
        AWS_DEFAULT_REGION="us-east-1",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    )
    for name in ("no_proxy", "NO_PROXY"):
        os.environ[name] = ",".join(filter(None, [os.environ.get(name), "127.0.0.1"]))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """For `make test-fast` to leave them out."""
    for item in items:
        if {"postgres", "own_postgres", "s3"} & set(item.fixturenames):
            item.add_marker("server")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What the tests import lives to the end, so the garbage collector is spared looking through it again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session")
def postgres(tmp_path_factory):
    if url := os.environ.get("PERDURE_TEST_DATABASE_URL"):
        with closing(Postgres(url)) as postgres:
            yield postgres
        return
    folder = tmp_path_factory.mktemp("postgres")
    with EmbeddedPostgres(folder, settings={"max_connections": "300"}) as server:
        yield Postgres(server.url)
    shutil.rmtree(folder)


@pytest.fixture
def migrated(request):
    """Whether the test's database comes with the schema, which saves each `cluster` the cost of installing it."""
    return "cluster" in request.fixturenames and not request.node.get_closest_marker("empty_database")


@pytest.fixture
def database_url(postgres, migrated):
    """A database of the test's own, as its owner, who is no superuser."""
    with postgres.database(migrated=migrated) as url:
        yield url


@pytest.fixture
def own_postgres(tmp_path_factory):
    """A server for this test alone, with `database_url`, `crash()` and `restart()`."""
    folder = tmp_path_factory.mktemp("postgres")
    with EmbeddedPostgres(folder) as server:
        yield OwnPostgres(server)
    shutil.rmtree(folder)


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    from tests.support.s3 import S3Server  # boto3 is slow to import

    folder = tmp_path_factory.mktemp("s3")
    with S3Server(folder) as server:
        yield server
    shutil.rmtree(folder)


@pytest.fixture
def s3_url(s3, monkeypatch):
    """A fresh S3 store, with this process and its children set up to reach it."""
    for name, value in s3.env.items():
        monkeypatch.setenv(name, value)
    return s3.url()
