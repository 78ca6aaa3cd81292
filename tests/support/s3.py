"""A real S3 server (SeaweedFS) on loopback, which checks keys."""

import json
import secrets
import subprocess
import sys
import sysconfig
import time
from contextlib import contextmanager
from pathlib import Path

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from tests.support.ports import free_ports
from tests.support.relay import Relay

BUCKET = "perdure-tests"
_PORT_FLAGS = [f"-{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]
# Runs the server until its input closes, which also happens when the test process is killed.
_TETHER = """
import subprocess, sys, threading, os
server = subprocess.Popen(sys.argv[1:], stdin=subprocess.DEVNULL)
threading.Thread(target=lambda: (os.read(0, 1), server.kill()), daemon=True).start()
server.wait()
"""


class S3Server:
    """`env` holds the variables that lead a process to this server."""

    def __init__(self, folder: Path):
        self._folder = folder
        self._key, self._secret = "perdure", secrets.token_hex(16)

    def __enter__(self):
        # Another process may take one of the ports between our choosing it and the server's binding it.
        for _ in range(3):
            if self._start():
                return self
        raise RuntimeError(f"SeaweedFS did not start:\n{self._log.read_text()[-3000:]}")

    def __exit__(self, *_):
        self._relay.close()
        self._stop()

    @property
    def env(self):
        return {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self._relay.port}",
            "AWS_ACCESS_KEY_ID": self._key,
            "AWS_SECRET_ACCESS_KEY": self._secret,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def url(self):
        """A store that nothing has been written to."""
        return f"s3://{BUCKET}/{secrets.token_hex(8)}"

    def locked_url(self):
        """A new bucket that keeps each version of an object for a day."""
        bucket, rule = f"locked-{secrets.token_hex(8)}", {"DefaultRetention": {"Mode": "COMPLIANCE", "Days": 1}}
        self._client.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=True)
        self._client.put_object_lock_configuration(
            Bucket=bucket, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled", "Rule": rule}
        )
        return f"s3://{bucket}"

    def names(self, url):
        """The names of the objects in a store."""
        prefix = url.removeprefix(f"s3://{BUCKET}/") + "/"
        pages = self._client.get_paginator("list_objects_v2").paginate(Bucket=BUCKET, Prefix=prefix)
        return sorted(item["Key"].removeprefix(prefix) for page in pages for item in page.get("Contents", []))

    @contextmanager
    def unreachable(self, *, silent=False):
        """Drop every connection, or with `silent` accept new ones and never answer."""
        self._relay.cut(silent=silent)
        try:
            yield
        finally:
            self._relay.mend()

    def _start(self):
        home = self._folder / secrets.token_hex(4)
        home.mkdir()
        identity = {
            "name": "tests",
            "credentials": [{"accessKey": self._key, "secretKey": self._secret}],
            "actions": ["Admin", "Read", "Write", "List"],
        }
        (home / "s3.json").write_text(json.dumps({"identities": [identity]}))
        self._ports = ports = dict(zip(_PORT_FLAGS, free_ports(len(_PORT_FLAGS)), strict=True))
        command = [
            Path(sysconfig.get_path("scripts")) / "weed",
            "-logtostderr",
            "server",
            "-ip=127.0.0.1",
            "-ip.bind=127.0.0.1",
            "-master.telemetry=false",
            "-master.peers=none",  # no election to wait for
            "-master.volumeSizeLimitMB=1024",
            "-volume.max=64",
            "-volume.minFreeSpace=0",
            "-dir=.",
            "-filer.localSocket=filer.sock",
            "-s3",
            "-s3.config=s3.json",
            "-s3.localSocket=s3.sock",
            "-s3.autoCreateBucket=false",
            "-s3.port.iceberg=0",
            "-s3.port.lance=0",
            *(f"{flag}={port}" for flag, port in ports.items()),
        ]
        self._log = home / "server.log"
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _TETHER, *command],
                cwd=home,
                env={"HOME": str(home)},
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._client = boto3.Session(self._key, self._secret, region_name="us-east-1").client(
            "s3",
            endpoint_url=f"http://127.0.0.1:{ports['-s3.port']}",
            config=Config(retries={"total_max_attempts": 1}, read_timeout=20),
        )
        if not self._takes_objects():
            self._stop()
            return False
        self._relay = Relay(ports["-s3.port"])
        return True

    def _takes_objects(self):
        deadline = time.monotonic() + 50
        while self._process.poll() is None and time.monotonic() < deadline:
            try:
                if not self._client.list_buckets()["Buckets"]:
                    self._client.create_bucket(Bucket=BUCKET)
                self._client.put_object(Bucket=BUCKET, Key="ready", Body=bytes(100_000))
                return True
            except (BotoCoreError, ClientError):
                time.sleep(0.1)
        return False

    def _stop(self):
        self._client.close()
        self._process.stdin.close()
        self._process.wait()
        for port in self._ports.values():  # no flag moves these sockets into the server's folder
            for leftover in Path("/tmp").glob(f"seaweedfs-*-grpc-{port}.sock"):
                leftover.unlink(missing_ok=True)
