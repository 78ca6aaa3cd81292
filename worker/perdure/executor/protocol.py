"""The messages between a daemon and its child processes. Both ends are always of one release."""

from __future__ import annotations

import socket
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import msgspec

from perdure.model.claims import Assignment, Ending
from perdure.model.flows import Manifest
from perdure.model.metrics import Family
from perdure.model.permits import PermitRequest
from perdure.model.secrets import Stored
from perdure.model.tables import Allowance
from perdure.model.units import Micros

# It runs on while the machine is suspended, as the database's leases do, and all processes share it.
_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
uptime: Callable[[], float] = partial(time.clock_gettime, _CLOCK)


class _Message(msgspec.Struct, array_like=True, tag=True, gc=False):
    pass


# Between the daemon and a fork server. After `Load`, the daemon asks for an executor by passing the socket for it.


class Setup(_Message):
    apps: tuple[str, ...]
    memory_limit: int | None
    tables: Allowance
    preload: str


class Target(_Message):
    """A file or a module that the worker was given, and how Python imports it."""

    given: str
    module: str
    folders: list[str]  # to put first on the path
    file: str | None = None  # if it is in no package, and so may have any name


class Module(_Message):
    name: str
    file: str | None  # None unless Python's usual loader read it from source
    folders: list[str] | None  # a package's
    source: bytes | None  # only of the app's own modules
    # The variables when its import began; None if the same as for the module before.
    environment: dict[bytes, bytes] | None


class Plan(_Message):
    """What the app's first import did, so that each executor can do the same."""

    targets: list[Target]
    modules: list[Module]  # in the order in which their imports began
    path: list[str]
    flows: list[tuple[str, int]]
    ports: list[int]  # that the first import listens on
    seconds: float  # that it took


class Load(_Message):
    setup: Setup
    plan: Plan | None  # without one, the fork server imports the app itself


class Loaded(_Message):
    """The app is imported."""

    manifest: Manifest
    hazards: list[str]  # what the import left that a fork spoils
    plan: Plan | None  # if executors should import the app themselves


class Prepared(_Message):
    """The plan's safe libraries are imported."""

    shared: int  # modules


class NotLoaded(_Message):
    message: str


class Forked(_Message):
    pid: int | None  # None if the system refused


class Exited(_Message):
    pid: int
    code: int  # negative for a signal


FromForkServer = Loaded | Prepared | NotLoaded | Forked | Exited


# From the daemon to an executor. In both directions a frame is a list of messages, each with a seat: the number of
# its claim in a shared process, and otherwise 0.


class Progress(_Message):
    committed: int  # the last sequence number
    deadline: float  # the uptime past which no step may start
    clock: Micros  # the database's time at uptime 0


class Begin(_Message):
    run: Assignment
    log: bytes  # empty too if the log is long: the executor then asks for its pieces
    progress: Progress
    document: bytes | None = None  # a graph flow's
    secrets: Stored | None = None  # sent only with an executor's first claim, since its later ones have the same


class Wake(_Message):
    """The run's inbox may hold a new message."""


class Stop(_Message):
    """Let go of the run at the next step boundary."""


class Abandon(_Message):
    """Cancel the run's steps and let them unwind. Then exit or, in a shared process, send `Abandoned`."""

    patience: float = 0  # the seconds until a shared process kills the steps' subprocesses


class Share(_Message):
    """From now on the process holds many claims."""


class Reply(_Message):
    request: int
    value: bytes = b""
    unavailable: str | None = None
    damaged: str | None = None


class Exit(_Message):
    """End the lifespans, then the process."""


ToExecutor = Progress | Begin | Wake | Stop | Abandon | Share | Reply | Exit


# From an executor to the daemon


class Imported(_Message):
    """The executor has the app. If it cannot load it, it sends `NotLoaded` instead."""


class Ready(_Message):
    """The executor has entered the lifespans. If one fails, it sends `NotLoaded` instead."""

    has_lifespans: bool


class Measured(_Message):
    """The app's own Prometheus metrics, as this process has them now."""

    families: list[Family]


class Append(_Message):
    """Writes that commit together. The daemon passes the bytes on unread."""

    sequence: int = 0  # the sequence number of the last write
    entries: list[bytes] = []
    effects: list[bytes] = []  # each in JSON
    urgent: bool = False
    steps: int = 0  # how many steps ended
    progressed: bool = False
    notable: bool = False  # some entry belongs in the daemon's own log
    starts_runs: bool = False
    answers: bool = False
    in_flight: str | None = None  # the last step marked as started

    def extend(self, later: Append) -> None:
        """Merges a later append into this one, except `urgent` and `in_flight`, which were acted on when it came."""
        self.sequence = max(self.sequence, later.sequence)
        self.entries += later.entries
        self.effects += later.effects
        self.steps += later.steps
        self.progressed |= later.progressed
        self.notable |= later.notable
        self.starts_runs |= later.starts_runs
        self.answers |= later.answers


class Live(_Message):
    replayed: int


class Idle(_Message):
    idle: bool


class Watch(_Message):
    key: str
    seconds: float | None  # None ends the watch
    entry: bytes = b""


class Output(_Message):
    """Text that belongs to no step."""

    text: str


class End(_Message):
    ending: Ending
    last: Append
    clean: bool  # none of the run's code is still running
    worn: str | None = None  # why the process must serve no other run


class Abandoned(_Message):
    """Nothing that the run began is running any more."""


class Alive(_Message):
    """The loop of a shared process turns."""

    worn: str | None  # why it must be given no more runs


class Store(_Message):
    request: int
    value: bytes


class Fetch(_Message):
    request: int
    pointer: bytes


class ReadLog(_Message):
    """Asks for the next piece of a long log. The answer is its number of entries in 4 bytes, and then the entries."""

    request: int
    from_start: bool


class ReadInbox(_Message):
    request: int
    wanted: str  # a Wanted in JSON


class FindFlow(_Message):
    request: int
    name: str
    version: int | None


class ReadProgress(_Message):
    request: int
    step: str


class AskLimit(_Message):
    request: int
    asked: PermitRequest


class IsConnected(_Message):
    request: int
    connection: str


class GetToken(_Message):
    request: int
    connection: str
    rejected: str | None


class TakePermit(_Message):
    """Asks for a permit to open a transaction's connection."""

    request: int


class ReturnPermit(_Message):
    request: int


Request = Store | Fetch | ReadLog | ReadInbox | FindFlow | ReadProgress | AskLimit | IsConnected | GetToken | TakePermit
ForClaim = Append | Live | Idle | Watch | End | Abandoned | Alive | Request | ReturnPermit
FromExecutor = ForClaim | Imported | Ready | NotLoaded | Measured | Output

_encode = msgspec.msgpack.Encoder().encode


def frame(content: _Message | Sequence[tuple[int, _Message]]) -> bytes:
    body = _encode(content)
    return len(body).to_bytes(4) + body


class Frames:
    """Cuts a stream of bytes into messages."""

    def __init__(self, decoder: msgspec.msgpack.Decoder[Any]) -> None:
        self._decode = decoder.decode
        self._buffer = bytearray()

    def read(self, connection: socket.socket) -> list[Any] | None:
        """The messages that have arrived, without waiting. None once the other end is gone."""
        try:
            data = connection.recv(1 << 16, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return []
        except OSError:
            return None
        return self.feed(data) if data else None

    def feed(self, data: bytes) -> list[Any]:
        buffer = self._buffer
        if not buffer and len(data) == 4 + int.from_bytes(data[:4]):
            return [self._decode(data[4:])]
        buffer += data
        messages, start = [], 0
        while (end := start + 4 + int.from_bytes(buffer[start : start + 4])) <= len(buffer):
            messages.append(self._decode(buffer[start + 4 : end]))
            start = end
        del buffer[:start]
        return messages
