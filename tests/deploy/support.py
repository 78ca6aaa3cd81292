"""Reading the files of deploy/, and running what they say as an ordinary user."""

import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import psutil
import pytest
from ruamel.yaml import YAML

from perdure.cli import cli
from perdure.client.oauth_refresh import _REFRESH_LEASE
from perdure.model import units
from tests.support.accounts import ordinary_user
from tests.support.cluster import ROOT, Worker
from tests.support.waiting import PATIENCE, until

DEPLOY = ROOT / "deploy"
ORDER = {"order_id": "A-17", "cents": 900, "address": "1 Main Street"}


def program(name):
    path = shutil.which(name, path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if path is None:
        pytest.skip(f"{name} is not installed; .ci/run and the dev extra bring it")
    return path


def tool(name, *arguments, **env):
    """The output of a checking tool, which must succeed."""
    done = subprocess.run([program(name), *arguments], capture_output=True, text=True, env=os.environ | env)
    if done.returncode:
        raise AssertionError(done.stdout + done.stderr)
    return done.stdout


def documents(text):
    return list(YAML(typ="safe").load_all(text))


def image():
    """The instructions of the Dockerfile's last stage."""
    stage = (DEPLOY / "docker" / "Dockerfile").read_text().rpartition("\nFROM ")[2]
    found = dict(re.findall(r"^([A-Z]+) (.*)", stage, re.MULTILINE))
    env = dict(pair.split("=", 1) for pair in shlex.split(found["ENV"]) if not pair.startswith("PATH="))
    return found | {"ENV": env}


def check_settings(env, *, memory, stop_within):
    """Each variable is one that the worker reads, and the supervisor's limits leave room for the worker's."""
    assert set(env) <= {parameter.envvar for parameter in cli.commands["worker"].params} | {"TMPDIR"}
    assert int(env["PERDURE_SLOTS"]) * units.size(env["PERDURE_MEMORY_LIMIT"]) + units.size("512MB") < units.size(
        memory
    )
    assert units.seconds(env["PERDURE_GRACE"]) + _REFRESH_LEASE + 10 <= stop_within
    assert units.seconds(env["PERDURE_RETENTION"])


class Machine:
    """Runs `perdure` with no home, and no environment but what it is given. Under root, also with an app folder
    that it cannot write to. Only the database, the ports and the temporary folder differ from what the files say."""

    def __init__(self, folder, python, env, scratch, cluster):
        self.cluster = cluster
        self.scratch = scratch
        self._app, self._python, self._env = folder / "app", python, env
        self._door = None
        self._url, self._user = cluster.url, {}
        if os.geteuid() == 0:
            uid, gid = ordinary_user()
            self._user = {"user": uid, "group": gid, "extra_groups": []}
            self._open_door()

    def _open_door(self):
        """The test server's socket is in a folder of root's, so it is offered on loopback too."""
        parts = urlsplit(self._url)
        if not parts.hostname:
            (path,) = Path(parse_qs(parts.query)["host"][0]).glob(".s.PGSQL.*[0-9]")
            self._door = socket.create_server(("127.0.0.1", 0))
            threading.Thread(target=_forward, args=(self._door, str(path)), daemon=True).start()
            self._url = f"postgresql://{parts.netloc}127.0.0.1:{self._door.getsockname()[1]}{parts.path}"

    def launch(self, arguments, env):
        env = {name: _on_loopback(value) for name, value in env.items()}
        env |= {"PERDURE_DATABASE_URL": self._url, "TMPDIR": str(self.scratch), "AWS_EC2_METADATA_DISABLED": "true"}
        env |= {"AWS_ENDPOINT_URL": os.environ["AWS_ENDPOINT_URL"], **self._env}
        command = [self._python, "-m", "perdure", *map(_on_loopback, arguments)]
        log = self.cluster.folder / f"worker-{len(self.cluster.workers)}.log"
        self.cluster.workers.append(Worker(command, env, log, cwd=self._app, **self._user))
        return self.cluster.workers[-1]

    def run(self, name, *arguments):
        """Runs another program as the workers' user."""
        subprocess.run([program(name), *arguments], check=True, **self._user)

    async def serves_an_order(self, worker):
        async def ready():
            return (await worker.get("/readyz"))[0] == 200

        await worker.ready()
        await until(ready)
        assert psutil.Process(worker.pid).uids().effective != 0
        assert await (await self.cluster.client.start("checkout", ORDER)).result(PATIENCE) == "shipped as TRACK-A-17"

    def close(self):
        for worker in self.cluster.workers:
            worker.destroy()
        if self._door:
            self._door.shutdown(socket.SHUT_RDWR)
            self._door.close()


def _on_loopback(text):
    return re.sub(r"(127\.0\.0\.1)?:(9464|8787)$", "127.0.0.1:0", text)


def _forward(listener, path):
    with suppress(OSError):
        while True:
            near, far = listener.accept()[0], socket.socket(socket.AF_UNIX)
            far.connect(path)
            for ends in ((near, far), (far, near)):
                threading.Thread(target=_copy, args=ends, daemon=True).start()


def _copy(source, target):
    with source, suppress(OSError):
        while data := source.recv(65536):
            target.sendall(data)
        target.shutdown(socket.SHUT_RDWR)
