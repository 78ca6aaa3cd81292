"""The unit starts under a real systemd, and the daemon keeps its side of `Type=notify`."""

import os
import re
import shlex
import socket
import sys
from collections import defaultdict
from contextlib import closing, suppress

import pytest

from perdure.model import units
from tests.deploy.support import DEPLOY, ORDER, check_settings, tool
from tests.support.cluster import ROOT
from tests.support.replication import Node
from tests.support.systemd import private_systemd
from tests.support.waiting import PATIENCE, until

UNIT = DEPLOY / "systemd" / "perdure@.service"
APP = ROOT / "tests" / "operations" / "apps" / "watched.py"


def assignments(text):
    return re.findall(r"^(\w+)=(.*)", text, re.MULTILINE)


class Manager:
    """Systemd's socket."""

    def __init__(self, address):
        self.address, self._heard = address, []
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(address.replace("@", "\0"))
        self.socket.setblocking(False)

    def heard(self):
        with suppress(BlockingIOError):
            while True:
                self._heard.append(self.socket.recv(100).decode())
        return self._heard


def test_the_unit_is_valid_and_hardened(tmp_path):
    unit = tmp_path / "perdure@9464.service"
    (tmp_path / "perdure").symlink_to(sys.executable)
    unit.write_text(UNIT.read_text().replace("/opt/perdure/venv/bin/perdure", f'"{tmp_path}/perdure"'))
    tool("systemd-analyze", "verify", "--recursive-errors=no", unit)
    tool("systemd-analyze", "security", "--offline=yes", "--threshold=20", unit)


async def test_the_units_command_serves_runs_as_an_ordinary_user_and_tells_systemd(machine):
    unit = defaultdict(list)
    for name, value in assignments(UNIT.read_text().replace("%i", "9464")):
        unit[name].append(value)
    env = dict(assignments("\n".join([*unit["Environment"], (UNIT.parent / "perdure.env").read_text()])))
    assert env.pop("HOME") == f"/var/lib/{unit['StateDirectory'][0]}"
    check_settings(env, memory=unit["MemoryMax"][0], stop_within=units.seconds(unit["TimeoutStopSec"][0]))
    assert (unit["Type"], unit["KillMode"], unit["OOMPolicy"]) == (["notify"], ["mixed"], ["continue"])

    manager = Manager(str(machine.scratch / "notify"))
    with manager.socket:
        os.chmod(manager.address, 0o777)
        env |= {"NOTIFY_SOCKET": manager.address, "WATCHDOG_USEC": "300000"}
        worker = machine.launch(shlex.split(unit["ExecStart"][0])[1:], env)
        await machine.serves_an_order(worker)
        await until(lambda: manager.heard().count("WATCHDOG=1") >= 3)
        worker.process.terminate()
        await until(lambda: "STOPPING=1" in manager.heard())
        assert await worker.exit_code() == 0
        assert manager.heard()[0] == "READY=1"


async def test_installed_as_the_readme_says_it_serves_under_a_real_systemd_and_stops_cleanly(make_cluster, tmp_path):
    with private_systemd() as systemd, closing(Node(tmp_path / "postgres")) as node:
        cluster = make_cluster(node.start().create_database())
        systemd.let_reach(node.port)
        start = systemd.install("examples/order", PERDURE_DATABASE_URL=cluster.url)
        # As with a unit of one's own, which may leave the home where ProtectHome hides it.
        systemd.shell("echo HOME=/home/perdure > /etc/perdure/9465.env")
        systemd.shell(start)

        assert len(await cluster.client.workers()) == 2
        assert await (await cluster.client.start("checkout", ORDER)).result(PATIENCE) == "shipped as TRACK-A-17"
        for unit in ("perdure@9464", "perdure@9465"):
            assert (systemd.show(unit, "SubState"), systemd.show(unit, "NRestarts")) == ("running", "0")
            systemd.shell(f"systemctl stop {unit}")
            assert systemd.show(unit, "Result") == "success"
        assert await cluster.client.workers() == []


@pytest.fixture
def manager():
    made = Manager(f"@perdure-test-{os.urandom(8).hex()}")
    with made.socket:
        yield made


async def test_steps_do_not_inherit_the_socket_and_another_processs_watchdog_is_left_alone(cluster, manager):
    env = {"NOTIFY_SOCKET": manager.address, "WATCHDOG_USEC": "1000", "WATCHDOG_PID": "1"}
    await cluster.worker(APP, env=env)
    assert await cluster.result("environment", names=list(env)) == [None, None, None]
    assert manager.heard() == ["READY=1"]


@pytest.mark.empty_database
async def test_a_worker_that_cannot_start_never_says_that_it_is_ready(cluster, manager):
    worker = cluster.launch(APP, "--no-migrate", env={"NOTIFY_SOCKET": manager.address})
    assert await worker.exit_code() == 1
    assert manager.heard() == []
