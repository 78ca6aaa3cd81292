"""Postgres servers on loopback ports, alone or as a primary with its synchronous standby."""

import secrets
import shutil
import signal
import socket
import subprocess
import time
from urllib.parse import urlsplit

import psutil

from perdure.store.embedded import EmbeddedPostgres, bin_folder
from perdure.store.embedded.layout import Layout
from tests.support.postgres import Postgres, psql, wait_for_death
from tests.support.waiting import PATIENCE


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as placeholder:
        return placeholder.getsockname()[1]


def at_ports(url, *ports):
    """The same role and database, reached through these loopback ports."""
    parts = urlsplit(url)
    hosts = ",".join(f"127.0.0.1:{port}" for port in ports)
    return f"postgresql://{parts.username}:{parts.password}@{hosts}{parts.path}"


class Node:
    """One server, which keeps its port through crashes."""

    def __init__(self, folder):
        self.port = free_port()
        self._folder = folder
        settings = {"listen_addresses": "127.0.0.1", "port": self.port, "max_connections": 300, "wal_keep_size": "1GB"}
        settings["scram_iterations"] = 8  # or hashing the password is most of what each connection costs
        self._server = EmbeddedPostgres(folder, settings={name: str(value) for name, value in settings.items()})
        self._postgres = Postgres(self._server.url)

    def start(self):
        self._server.start()
        return self

    def crash(self):
        """An immediate shutdown: no checkpoint, so the next start is a crash recovery."""
        if pid := self._server.pid:
            postmaster = psutil.Process(pid)
            keeper = postmaster.parent()
            postmaster.send_signal(signal.SIGQUIT)
            wait_for_death(postmaster, keeper)

    def close(self):
        self.crash()
        self._server.stop()
        shutil.rmtree(self._folder, ignore_errors=True)

    def sql(self, *statements):
        """As the superuser."""
        return psql(self._server.url, *statements)

    def configure(self, name, value):
        self.sql(f"ALTER SYSTEM SET {name} = '{value}'", "SELECT pg_reload_conf()")

    def create_database(self, *, migrated=False):
        return at_ports(self._postgres.create_database(migrated=migrated), self.port)

    def follow(self, source):
        """Throws its data away and starts as a standby of the server at this URL."""
        layout = Layout(self._folder)
        layout.prepare()
        shutil.rmtree(layout.data, ignore_errors=True)
        options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--no-manifest"]
        subprocess.run([bin_folder() / "pg_basebackup", "-d", source, "-D", layout.data, *options], check=True)
        self.start()


class Pair:
    """`database_url` names both servers. As with Patroni, a new primary works alone until it has a standby again."""

    def __init__(self, folder):
        self.primary, self.standby = self.nodes = Node(folder / "first"), Node(folder / "second")
        self._password = secrets.token_hex(16)

    def __enter__(self):
        try:
            self.primary.start().sql(f"CREATE ROLE replicator REPLICATION LOGIN PASSWORD '{self._password}'")
            self.database_url = at_ports(self.primary.create_database(), *(node.port for node in self.nodes))
            self.rebuild_standby()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for node in self.nodes:
            node.close()

    def fail_over(self):
        """Crashes the primary and promotes the standby."""
        self.primary.crash()
        self.primary, self.standby = self.standby, self.primary
        self.primary.configure("synchronous_standby_names", "")
        assert self.primary.sql("SELECT pg_promote()") == "t"

    def rebuild_standby(self):
        self.standby.follow(f"postgresql://replicator:{self._password}@127.0.0.1:{self.primary.port}")
        self.primary.configure("synchronous_standby_names", "*")
        self.wait_for_standby()

    def wait_for_standby(self):
        """Until it is synchronous, and has all that was committed while it was not."""
        self._wait_for("SELECT bool_or(sync_state = 'sync') FROM pg_stat_replication")
        written = self.primary.sql("SELECT pg_current_wal_flush_lsn()")
        self._wait_for(f"SELECT bool_or(flush_lsn >= '{written}') FROM pg_stat_replication")

    def _wait_for(self, condition):
        deadline = time.monotonic() + PATIENCE
        while self.primary.sql(condition) != "t":
            assert time.monotonic() < deadline, f"gave up waiting for: {condition}"
            time.sleep(0.05)
