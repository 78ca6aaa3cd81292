"""Run Restate's server and its app in a network namespace that has nothing but loopback.

The server looks for updates, and no setting stops that, so it must never start on the machine's own network. This
module is started under `UNSHARE`, and refuses to go on if it sees any other interface. The client stays outside, and
reaches the server through Unix sockets, as the other engines reach Postgres.

python -m benchmarks.restate.namespace FOLDER SETTINGS. With no arguments it only sets up the network.
"""

import fcntl
import json
import os
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from pathlib import Path

from benchmarks.engines import Settings
from benchmarks.restate.install import PROGRAM

UNSHARE = ("unshare", "--user", "--map-root-user", "--net")
NODE = "n"  # names the folder of the sockets, whose paths must be short
APP_PORT = 9080

_SIOCSIFFLAGS, _IFF_UP = 0x8914, 1

_GRANIAN = f"""
--interface asginl --http 2 --no-ws --loop uvloop --log-level warn --host 127.0.0.1 --port {APP_PORT}
--workers {{processes}} --runtime-mode {{runtime}}
"""
_CONFIG = """
node-name = "{node}"
base-dir = {folder}
disable-telemetry = true
bind-ip = "127.0.0.1"
listen-mode = "unix"
log-filter = "warn"
log-format = "compact"
log-disable-ansi-codes = true
disable-prometheus = true
default-num-partitions = {partitions}

[worker]
max-command-batch-size = {batch}

[worker.invoker]
concurrent-invocations-limit = {concurrency}

[bifrost]
default-provider = "{log}"

[bifrost.local]
rocksdb-disable-wal-fsync = false

[log-server]
rocksdb-disable-wal-fsync = false
"""


def bring_up_loopback() -> None:
    interfaces = [name for _, name in socket.if_nameindex()]
    if interfaces != ["lo"]:
        sys.exit(f"Restate may run only where loopback is the one interface, and here are {', '.join(interfaces)}.")
    with socket.socket() as handle:
        fcntl.ioctl(handle, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))


def serve(folder: Path, settings: Settings) -> None:
    """Until SIGTERM, or until either program ends."""
    config = folder / "config.toml"
    config.write_text(_CONFIG.format(node=NODE, folder=json.dumps(str(folder)), **settings))
    granian = [sys.executable, "-m", "granian", "benchmarks.restate.app:app", *_GRANIAN.format(**settings).split()]
    server = [str(PROGRAM), "--no-logo", "--config-file", str(config)]

    # A handler that raised could interrupt the cleaning up, if a second signal came.
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: stop.set())
    children = []
    try:
        for command in (granian, server):
            children.append(subprocess.Popen(command, process_group=0))
        while not stop.is_set() and not os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOWAIT | os.WNOHANG):
            time.sleep(0.1)
    finally:
        for child in children:  # their data is thrown away, so nothing is gained by an orderly end
            os.killpg(child.pid, signal.SIGKILL)
            child.wait()


if __name__ == "__main__":
    bring_up_loopback()
    if sys.argv[1:]:
        serve(Path(sys.argv[1]), json.loads(sys.argv[2]))
