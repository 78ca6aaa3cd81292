"""Real Postgres servers for tests, and fresh databases in them."""

import secrets
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

import psutil

from perdure.store.embedded import EmbeddedPostgres, bin_folder


def psql(url, *statements):
    """Run each statement and return what they print. It needs no event loop, so any test can call it."""
    commands = [f"--command={statement}" for statement in statements]
    done = subprocess.run(
        [bin_folder() / "psql", "-XAtq", "--set=ON_ERROR_STOP=1", f"--dbname={url}", *commands],
        capture_output=True,
        text=True,
    )
    if done.returncode != 0:
        raise RuntimeError(done.stderr)
    return done.stdout.strip()


def wait_for_death(*processes):
    """Unlike `psutil.wait_procs`, this takes a zombie for dead: a container may have nothing to reap it."""
    deadline = time.monotonic() + 60
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            # A zombie's other threads may still hold its files open.
            while process.is_running() and (process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1):
                assert time.monotonic() < deadline, f"{process} is still running"
                time.sleep(0.01)


class Postgres:
    """A server. Its `url` logs in as a role that may make roles and databases."""

    def __init__(self, url):
        self.url = url
        self._template = None

    def create_database(self, *, migrated=False):
        """The URL of a new database, empty or with Perdure's schema. It logs in as the owner, who is no superuser."""
        name, password = f"test_{secrets.token_hex(8)}", secrets.token_hex(16)
        statements = [f"CREATE ROLE {name} LOGIN PASSWORD '{password}'", f"GRANT {name} TO CURRENT_USER"]
        if migrated:
            template = self._template = self._template or self._create_template()
            statements += [
                f"CREATE DATABASE {name} OWNER {name} TEMPLATE {template}",
                rf"\connect {name}",
                f"REASSIGN OWNED BY {template} TO {name}",
            ]
        else:
            statements += [f"CREATE DATABASE {name} OWNER {name}"]
        psql(self.url, *statements)
        parts = urlsplit(self.url)
        kept = [pair for pair in parse_qsl(parts.query) if pair[0] not in ("user", "password", "dbname")]
        query = f"?{urlencode(kept, safe='/', quote_via=quote)}" if kept else ""
        return f"{parts.scheme}://{name}:{password}@{parts.netloc.rpartition('@')[2]}/{name}{query}"

    @contextmanager
    def database(self, *, migrated=False):
        url = self.create_database(migrated=migrated)
        try:
            yield url
        finally:
            self._drop(urlsplit(url).username)

    def close(self):
        if self._template:
            self._drop(self._template)

    def _create_template(self):
        """Copying a database costs much less than migrating one."""
        url = self.create_database()
        name = urlsplit(url).username
        subprocess.run([sys.executable, "-m", "perdure", "migrate", "--database-url", url], check=True)
        # REASSIGN OWNED would otherwise hand over the template too.
        psql(self.url, f"ALTER DATABASE {name} OWNER TO CURRENT_USER")
        return name

    def _drop(self, name):
        psql(self.url, f"DROP DATABASE IF EXISTS {name} WITH (FORCE)", f"DROP ROLE {name}")


class OwnPostgres(Postgres):
    """A server that one test may crash. `database_url` is a fresh database in it."""

    def __init__(self, server: EmbeddedPostgres):
        super().__init__(server.url)
        self._server = server
        self.database_url = self.create_database()

    def crash(self):
        """An immediate shutdown: no checkpoint, so the next start is a crash recovery."""
        pid = self._server.pid
        assert pid, "the server is not running"
        postmaster = psutil.Process(pid)
        keeper = postmaster.parent()
        postmaster.send_signal(signal.SIGQUIT)
        wait_for_death(postmaster, keeper)

    def restart(self):
        """Bring the server back at the same URLs, crashing it first if it is up."""
        if self._server.pid:
            self.crash()
        self._server.start()
