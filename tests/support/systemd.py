"""A real systemd, as process 1 of namespaces of its own, on a throw-away overlay of this machine's files.

It has only its own loopback and none of the machine's units, and nothing that is done in it outlasts it.
"""

import ctypes
import os
import re
import shutil
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from tests.support.cluster import ROOT
from tests.support.relay import Relay
from tests.support.waiting import PATIENCE

SYSTEMD = "/lib/systemd/systemd"
_NAMESPACES = ["unshare", "--pid", "--fork", "--kill-child", "--mount", "--net", "--uts", "--ipc", "--cgroup"]
_CLONE_NEWNET = 0x40000000

# $1 is an empty folder. The others are shown read-only under /opt, since they may lie in a home that units cannot see.
_BOOT = f"""
mount --make-rprivate /
mount -t tmpfs scratch "$1"
cd "$1"
mkdir changes work root
mount -t overlay root -o lowerdir=/,upperdir=changes,workdir=work root
cd root
mkdir -p opt/python opt/libraries opt/checkout etc/systemd/system outside
mount --bind -o ro "$2" opt/python
mount --bind -o ro "$3" opt/libraries
mount --bind -o ro "$4" opt/checkout
for empty in dev run tmp etc/systemd/system; do mount -t tmpfs empty $empty; done
for device in null zero full random urandom tty; do cp -a /dev/$device dev; done
mkdir dev/pts dev/shm
ln -s pts/ptmx dev/ptmx
touch dev/console
mount -t devpts -o newinstance,ptmxmode=666 terminals dev/pts
mount -t tmpfs memory dev/shm
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sys sys
mount -t cgroup2 cgroups sys/fs/cgroup
for target in multi-user sysinit basic network-online shutdown; do
    printf '[Unit]\\nDefaultDependencies=no\\n' > etc/systemd/system/$target.target
done
pivot_root . outside
umount --lazy /outside
exec env -i container=test SYSTEMD_UNIT_PATH=/etc/systemd/system SYSTEMD_GENERATOR_PATH=/nowhere \\
    SYSTEMD_ENVIRONMENT_GENERATOR_PATH=/nowhere {SYSTEMD} --system --unit=multi-user.target --log-target=console
"""

# In place of `pip install`, which needs a network: an environment that has the tests' own packages.
_VENV = """
echo /opt/python/lib > /etc/ld.so.conf.d/0-python.conf && ldconfig
/opt/python/bin/python{version} -m venv --without-pip /opt/perdure/venv
printf '/opt/checkout/worker\\n/opt/libraries\\n' > /opt/perdure/venv/lib/python{version}/site-packages/tests.pth
sed '1c #!/opt/perdure/venv/bin/python' > /opt/perdure/venv/bin/perdure
chmod 755 /opt/perdure/venv/bin/perdure
"""
# There is no journal to write to.
_LOG = "/var/log/perdure.log"
_TO_A_FILE = f"[Service]\nStandardOutput=append:{_LOG}\n"


class Systemd:
    def __init__(self, pid, cleanup):
        self._pid, self._cleanup = pid, cleanup

    def shell(self, script, text=""):
        """Runs a script inside as root, with `text` as its input, and returns its output."""
        command = ["nsenter", f"--target={self._pid}", "--all", "--root", "--wd", "sh", "-ec", script]
        env = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}
        done = subprocess.run(command, input=text, env=env, capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode == 0, f"{script}\n{done.stdout}{done.stderr}{self.log()}"
        return done.stdout.strip()

    def log(self):
        with suppress(FileNotFoundError):
            return Path(f"/proc/{self._pid}/root{_LOG}").read_text(errors="replace")
        return ""

    def let_reach(self, port):
        """What connects to this loopback port inside gets to the test's server on the same port."""

        def listen_inside():
            with open(f"/proc/{self._pid}/ns/net") as network:
                assert ctypes.CDLL(None).setns(network.fileno(), _CLONE_NEWNET) == 0
            return socket.create_server(("127.0.0.1", port))

        with ThreadPoolExecutor(1) as thread:  # only that thread enters, and the socket stays where it was made
            listener = thread.submit(listen_inside).result()
        self._cleanup.enter_context(closing(Relay(port, listener)))

    def install(self, app, **settings):
        """Follows deploy/README.md up to its last line, which it returns. `settings` are added to perdure.env."""
        readme = (ROOT / "deploy" / "README.md").read_text()
        *lines, start = re.search(r"## systemd\n.*?```sh\n(.*?)```", readme, re.DOTALL)[1].splitlines()
        for line in lines:
            if "pip install" in line:
                script = Path(sysconfig.get_path("scripts"), "perdure").read_text()
                self.shell(_VENV.format(version=sysconfig.get_python_version()), script)
            else:
                self.shell(f"cd /opt/checkout; {line.replace('path/to/app', app)}")
        settings |= {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
        self.shell("cat >> /etc/perdure/perdure.env", "".join(f"{name}={value}\n" for name, value in settings.items()))
        self.shell("cd /etc/systemd/system; mkdir perdure@.service.d; cat > perdure@.service.d/log.conf", _TO_A_FILE)
        return start

    def show(self, unit, name):
        return self.shell(f"systemctl show --value --property={name} {unit}")


@contextmanager
def private_systemd():
    """Skips the test where there can be none."""
    if os.geteuid() != 0:
        pytest.skip("a real systemd needs root")
    if missing := [tool for tool in (SYSTEMD, "unshare", "nsenter", "pivot_root", "useradd") if not shutil.which(tool)]:
        pytest.skip(f"needs {', '.join(missing)}: apt-get install systemd util-linux passwd")
    with ExitStack() as cleanup:
        group, scratch = _control_group(cleanup), cleanup.enter_context(tempfile.TemporaryDirectory())
        shown = [sys.base_prefix, sysconfig.get_path("purelib"), ROOT]
        enter = ["sh", "-ec", 'echo $$ > "$0/cgroup.procs"; exec "$@"', group]
        errors = cleanup.enter_context(tempfile.TemporaryFile("w+"))
        process = subprocess.Popen(
            [*enter, *_NAMESPACES, "sh", "-ec", _BOOT, "boot", scratch, *shown],
            stdin=subprocess.DEVNULL,
            stdout=errors,
            stderr=errors,
        )
        cleanup.callback(process.wait)
        cleanup.callback(process.kill)
        systemd = Systemd(_booted(process, errors), cleanup)
        cleanup.callback(lambda: print(systemd.log()[-6000:]))  # pytest shows it after a failure
        yield systemd


def _booted(process, errors):
    deadline = time.monotonic() + PATIENCE
    while process.poll() is None:
        with suppress(psutil.Error, OSError):
            for first in psutil.Process(process.pid).children():
                if first.name() == "systemd" and Path(f"/proc/{first.pid}/root/run/systemd/private").exists():
                    return first.pid
        assert time.monotonic() < deadline, "systemd did not start"
        time.sleep(0.05)
    errors.seek(0)
    pytest.skip(f"this machine cannot run a systemd in namespaces: {errors.read().strip()}")


def _control_group(cleanup):
    """One of its own, since a systemd takes over the group that it finds itself in."""
    mounts = [mount.mountpoint for mount in psutil.disk_partitions(all=True) if mount.fstype == "cgroup2"]
    try:
        group = Path(tempfile.mkdtemp(prefix="perdure-test-", dir=mounts[0]))
    except (IndexError, OSError):
        pytest.skip("a real systemd needs a cgroup2 file system that can be written")
    cleanup.callback(_remove, group)
    return group


def _remove(group):
    deadline = time.monotonic() + PATIENCE
    while "populated 1" in (group / "cgroup.events").read_text():
        assert time.monotonic() < deadline, f"processes are left in {group}"
        time.sleep(0.05)
    for folder, _, _ in os.walk(group, topdown=False):
        os.rmdir(folder)
