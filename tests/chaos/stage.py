"""What chaos happens to: two Postgres servers, S3, and three daemons that are restarted as a supervisor would."""

import asyncio
import os
import resource
import secrets
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from unittest import mock
from urllib.parse import urlsplit

from tests.support.cluster import Cluster, python_path
from tests.support.effects import Effects
from tests.support.relay import Relay
from tests.support.replication import Pair, at_ports
from tests.support.s3 import S3Server
from tests.support.waiting import PATIENCE, until

APP = Path(__file__).with_name("app.py")
LEASE = 2.0
# The last host's outlasts most faults. So its runs move, if at all, because its session lock is gone.
LONG_LEASE = 6.0
FLAGS = ("--grace", 1, "--slots", 8, "--shared-slots", 24, "--shared-processes", 1, "--checkpoint-every", 1)
# Faults come so thick that the default limits would take a healthy run for their cause.
FLAGS += ("--max-lapses", 99, "--max-crashes", 6)
BANDWIDTH = 2_000_000  # bytes a second between a host and a database server
ROLE = "daemon"  # the users have another, so a fault can lock out the daemons alone


class Host:
    """A machine with one daemon, its own clock, and its own network path to each database server."""

    def __init__(self, stage, number, lease):
        self._stage = stage
        self._lease = lease
        self.relays = [Relay(node.port, bandwidth=BANDWIDTH) for node in stage.pair.nodes]
        ports = (relay.port for relay in self.relays)
        self.url = at_ports(f"postgresql://{ROLE}:{stage.password}@/{stage.database}", *ports)
        self.busy = asyncio.Lock()  # with a fault
        self.release = 1
        self.skew = 0
        self.no_forks = stage.folder / f"no-forks-{number}"  # while this file exists
        self.worker = None

    def launch(self):
        stage = self._stage
        env = {
            "CHAOS_RELEASE": str(self.release),
            "CHAOS_SKEW": str(self.skew),
            "CHAOS_NO_FORKS": str(self.no_forks),
            "PYTHONPATH": f"{APP.with_name('machine')}{os.pathsep}{python_path()}",
        }
        flags = (*FLAGS, "--lease", self._lease, "--storage", stage.storage)
        if self._lease != LONG_LEASE:
            flags += ("--queue", "default")
        self.worker = stage.cluster.launch(APP, *flags, url=self.url, env=env)

    async def up(self):
        """Waits for a daemon at work. One that starts during an outage gives up, and is started again."""

        def started():
            if self.worker.process.poll() is not None:
                if self.has_started():
                    self._stage.deaths.append(self.worker)
                self.launch()
            return self.has_started()

        await until(started, lambda: f"a daemon to start:\n{self.worker.output[-2000:]}", 3 * PATIENCE)

    def has_started(self):
        return '"worker started"' in self.worker.output

    async def restart(self, *, gently):
        if not gently:
            self.worker.kill()
        elif await self.worker.stop() != 0:
            self._stage.deaths.append(self.worker)
        self.launch()
        await self.up()

    async def deploy(self, release):
        async with self.busy:
            await self.up()
            self.release = release
            await self.restart(gently=True)
        self._stage.newest_release = max(self._stage.newest_release, release)


class Stage:
    def __init__(self, folder, pair, s3):
        self.folder = folder
        self.pair, self.database_busy = pair, asyncio.Lock()
        self.database, self.password = urlsplit(pair.database_url).path[1:], secrets.token_hex(16)
        self.newest_release, self.deploy_busy = 1, asyncio.Lock()
        self.s3, self.s3_busy = s3, asyncio.Lock()
        self.storage = s3.url()
        self.effects = Effects(folder / "effects")
        self.cluster = Cluster(pair.database_url, folder, self.effects)
        self.client = self.cluster.client
        self.hosts = [Host(self, number, lease) for number, lease in enumerate((LEASE, LEASE, LONG_LEASE))]
        self.deaths = []  # daemons that ended in a way that no fault asked for
        self.disturbances = []
        self.wanted = []  # flows that a fault needs the load to start
        self.starved = set()  # daemons that a fault kept from starting executors

    async def open(self):
        owner = urlsplit(self.pair.database_url).username
        await self.administer(f"CREATE ROLE {ROLE} LOGIN PASSWORD '{self.password}' IN ROLE {owner}")
        await self.cluster.migrate()
        for host in self.hosts:
            host.launch()
        await asyncio.gather(*(host.up() for host in self.hosts))

    async def administer(self, *statements):
        await asyncio.to_thread(self.pair.primary.sql, *statements)

    async def close(self):
        for worker in self.cluster.workers:
            worker.destroy()
        await self.client.close()
        for host in self.hosts:
            for relay in host.relays:
                relay.close()


@asynccontextmanager
async def staged(folder):
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # one flow segfaults for a living
    async with AsyncExitStack() as stack:
        (folder / "s3").mkdir(parents=True)
        servers = Pair(folder), S3Server(folder / "s3")
        started = [asyncio.to_thread(stack.enter_context, server) for server in servers]
        for outcome in await asyncio.gather(*started, return_exceptions=True):
            if isinstance(outcome, BaseException):
                raise outcome
        stage = Stage(folder, *servers)
        stack.enter_context(mock.patch.dict(os.environ, stage.s3.env))
        stack.push_async_callback(stage.close)
        await stage.open()
        yield stage
