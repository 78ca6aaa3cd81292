"""The one Postgres that all engines share, and a fresh database on it for each measurement."""

import statistics
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import psutil
import psycopg

from benchmarks.processes import ROOT
from benchmarks.work import BenchmarkError
from perdure.store.embedded import EmbeddedPostgres

_SETTINGS = {"fsync": "on", "synchronous_commit": "on", "max_connections": "300", "shared_buffers": "512MB"}


class Server:
    def __init__(self, url: str) -> None:
        self.url = url
        with psycopg.connect(url) as connection:
            names = ["server_version", *_SETTINGS]
            rows = connection.execute("SELECT n, current_setting(n) FROM unnest(%s::text[]) n", [names])
            self.settings: dict[str, str] = dict(rows.fetchall())
        for name in ("fsync", "synchronous_commit"):
            if self.settings[name] == "off":
                raise BenchmarkError(f"This server has {name} off, so no step would be durable. Turn it on.")

    @cached_property
    def pid(self) -> int:
        """The server's main process."""
        with psycopg.connect(self.url) as connection, suppress(psutil.Error):
            backend = psutil.Process(connection.info.backend_pid)
            if backend.name().startswith("postgres"):
                return backend.ppid()
        raise BenchmarkError("Postgres's CPU can be measured only on this machine. Leave out --database-url.")

    @contextmanager
    def database(self) -> Iterator[str]:
        name = f"bench_{uuid.uuid4().hex[:12]}"
        self._execute(f"CREATE DATABASE {name}")
        try:
            yield urlsplit(self.url)._replace(path=f"/{name}").geturl()
        finally:
            # Dropping also forces a checkpoint, so the next engine inherits no dirty pages.
            self._execute(f"DROP DATABASE {name} WITH (FORCE)")

    def connect(self, url: str) -> psycopg.Connection[Any]:
        return psycopg.connect(url, autocommit=True)

    def commit_ms(self) -> float:
        """What one bare commit costs here: the floor under a durable step."""
        times = []
        with self.database() as url, psycopg.connect(url, autocommit=True) as connection:
            connection.execute("CREATE TABLE probe (n int)")
            for _ in range(200):
                began = time.perf_counter()
                connection.execute("INSERT INTO probe VALUES (1)")
                times.append(time.perf_counter() - began)
        return statistics.median(times) * 1000

    def _execute(self, statement: str) -> None:
        with psycopg.connect(self.url, autocommit=True) as connection:
            connection.execute(statement)


@contextmanager
def open_server(url: str | None) -> Iterator[Server]:
    if url:
        yield Server(url)
        return
    # Not the system's temporary folder: that is often in memory, where fsync is free.
    with (
        tempfile.TemporaryDirectory(prefix=".bench-", dir=ROOT) as folder,
        EmbeddedPostgres(Path(folder), settings=_SETTINGS) as postgres,
    ):
        yield Server(postgres.url)
