"""An address with no host is served over both IPv4 and IPv6."""

import asyncio
import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import pytest

APP = Path(__file__).parent / "apps" / "watched.py"
# Every interface of a network namespace is only its loopback, so nothing outside can reach these ports.
AS_ROOT = os.geteuid() == 0
ISOLATED = ["unshare", "--net" if AS_ROOT else "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
GREET = """
import json, socket, sys

def greeting(host, port, request):
    try:
        with socket.create_connection((host, port), timeout=60) as connection:
            connection.sendall(request)
            return connection.makefile().readline().removeprefix("HTTP/1.0 ").removeprefix("HTTP/1.1 ")[:3]
    except ConnectionRefusedError:
        return "refused"

get = b"GET %s HTTP/1.1\\r\\nHost: localhost\\r\\n\\r\\n"
asked = [(9464, get % b"/healthz"), (8787, get % b"/"), (2525, b"")]
print(json.dumps({host: [greeting(host, *one) for one in asked] for host in ("127.0.0.1", "::1")}))
"""


@pytest.mark.parametrize(
    ("host", "over_ipv6"), [("", ["200", "200", "220"]), ("0.0.0.0", ["refused"] * 3)], ids=["no host", "IPv4 alone"]
)
async def test_the_families_that_an_address_serves(cluster, host, over_ipv6):
    if urlsplit(cluster.url).hostname or not socket.has_dualstack_ipv6():
        pytest.skip("needs IPv6, and a Postgres on a Unix socket")
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"], capture_output=True).returncode:
        pytest.skip("needs ip, and the right to make a network namespace")
    flags = [f"--metrics={host}:9464", f"--http={host}:8787", f"--smtp={host}:2525"]
    worker = await cluster.worker(APP, *flags, prefix=ISOLATED)
    await worker.logged("serving http")
    inside = ["nsenter", f"--target={worker.pid}", "--net", *([] if AS_ROOT else ["--user", "--preserve-credentials"])]
    said = await asyncio.to_thread(subprocess.check_output, [*inside, sys.executable, "-c", GREET])
    assert json.loads(said) == {"127.0.0.1": ["200", "200", "220"], "::1": over_ipv6}
