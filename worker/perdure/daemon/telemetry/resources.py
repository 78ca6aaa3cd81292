"""How near the daemon is to the system's limits on descriptors and processes. It reads Linux's /proc and cgroups."""

from __future__ import annotations

import errno
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_NEARLY = 0.8
_CGROUPS = Path("/sys/fs/cgroup")


class Usage(NamedTuple):
    resource: str
    used: int
    limit: int


def scarce() -> list[Usage]:
    """What is nearly used up. A figure that cannot be read is left out."""
    found: list[Usage] = []
    for measure in (_descriptors, _processes_of_user, _processes_of_cgroups):
        with suppress(OSError, ValueError):
            found.extend(usage for usage in measure() if usage.used >= _NEARLY * usage.limit)
    return found


def _descriptors() -> Iterator[Usage]:
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    try:
        yield Usage("descriptors", len(os.listdir("/proc/self/fd")) - 1, limit)
    except OSError as error:
        if error.errno != errno.EMFILE:
            raise
        yield Usage("descriptors", limit, limit)


def _processes_of_user() -> Iterator[Usage]:
    """The limit counts threads too, and does not bind root."""
    limit, user = resource.getrlimit(resource.RLIMIT_NPROC)[0], os.getuid()
    if not user or limit == resource.RLIM_INFINITY:
        return
    everyone = int(Path("/proc/loadavg").read_text().split()[3].partition("/")[2])
    if everyone >= _NEARLY * limit:  # or else there is no need to look at each
        yield Usage("processes", sum(_threads(pid, user) for pid in os.listdir("/proc") if pid.isdigit()), limit)


def _threads(pid: str, user: int) -> int:
    try:
        folder = os.stat(f"/proc/{pid}/task")
    except OSError:
        return 0
    return folder.st_nlink - 2 if folder.st_uid == user else 0


def _processes_of_cgroups() -> Iterator[Usage]:
    """This is systemd's TasksMax, and a container's limit of pids. Each group above the daemon's may have its own."""
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controller, path = line.split(":", 2)
        if controller in ("", "pids"):  # version 2, or version 1
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                folder = _CGROUPS / controller / group
                with suppress(FileNotFoundError):
                    if (limit := (folder / "pids.max").read_text().strip()) != "max":
                        yield Usage("processes", int((folder / "pids.current").read_text()), int(limit))
