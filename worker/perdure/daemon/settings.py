"""What a daemon is told when it starts."""

import os
import socket
from dataclasses import dataclass

from perdure.model.errors import InvalidInput

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True, kw_only=True)
class Settings:
    database_url: str
    apps: tuple[str, ...]  # files and module names
    slots: int = 16
    shared_slots: int = 1000  # for the runs of flows with isolation="shared"
    shared_processes: int = CORES
    preload: str = "auto"  # whether executors are forked from the imported app; or "always", "never"
    lease: float = 10.0
    grace: float = 5.0  # for steps in flight after SIGTERM
    checkpoint_every: float = 15.0
    memory_limit: int | None = None  # bytes, for each executor with its subprocesses
    queues: tuple[str, ...] = ()  # none means all
    storage: str = "postgres"
    metrics: tuple[str, int] | None = None
    http: socket.socket | None = None  # listening already
    smtp: socket.socket | None = None
    reloads: bool = False  # another daemon follows in this process, on the same ports
    log_level: str = "info"
    log_json: bool | None = None  # by default, unless stderr is a terminal
    migrate: bool = True
    build: str | None = None  # by default a hash of the app's source
    deployed: bool = True  # false for `perdure run`, whose build has no say while a worker's is live
    max_crashes: int = 3  # executor deaths in a row, with no progress, that fail a run
    max_lapses: int = 5  # expired leases in a row, with no progress, that pause a run
    recycle_after: int = 1000  # claims
    transaction_connections: int = 4
    allow_paths: tuple[str, ...] = ()  # for `read` and `write`; none means the working folder
    spill_limit: int | None = None  # bytes of disk for each executor's DuckDB
    keep_tables: float = 48 * 3600.0  # after the last run that needs one has ended
    retention: float | None = None  # how long finished runs are kept; by default, for ever

    @property
    def blocked_loop_limit(self) -> float:
        """The seconds for which the event loop of a shared process may be blocked."""
        return max(2.0, self.lease / 2)

    def __post_init__(self) -> None:
        if self.lease < 0.5:
            raise InvalidInput(f"The lease must be at least 0.5 s, got {self.lease:g} s.")
        if self.retention is not None and self.retention < 1:
            raise InvalidInput("The retention must be at least 1 s. To keep runs for ever, leave --retention out.")
        if self.checkpoint_every <= 0:
            raise InvalidInput("The time between checkpoints must be more than 0.")
        if self.memory_limit is not None and self.memory_limit < 32 * 1024**2:
            raise InvalidInput(f"The memory limit must be at least 32MB, got {self.memory_limit:,} bytes.")
