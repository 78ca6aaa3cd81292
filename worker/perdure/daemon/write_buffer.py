"""What a claim has yet to commit, and the writes that it is cut into."""

from __future__ import annotations

from collections import deque

import msgspec

from perdure.executor.protocol import Append
from perdure.model.claims import FINAL_ENDINGS, Assignment, Completed, Continued, Ending, Failed, Parked
from perdure.model.limits import KIB, MIB
from perdure.store import logfile
from perdure.store.logs import StoredLog

# A write's weight is its bytes, plus _EFFECT_WEIGHT for the work of each effect. Appends are merged into one write up
# to _MAX_WEIGHT, which keeps every commit short, whatever one run has gathered. Only a single append can weigh more.
_MAX_WEIGHT, _EFFECT_WEIGHT = 2 * MIB, 2 * KIB
# For a run that continues, perdure.carry_events does an effect's work for each kind of event that the run waited for,
# and looks up each event that it took.
_EVENT_WEIGHT = 64
# A whole log up to this size is compressed on the spot, and commits with the run's end.
_SMALL_LOG = 32 * KIB

_compressor = logfile.compressor()


class Write(msgspec.Struct, gc=False):
    """One write. It is sent again unchanged until the database answers, so that a repeat can be recognised."""

    number: int
    append: Append  # all of its appends, merged into one
    data: bytes
    weight: int
    first_sent: float
    hold: float  # for how many seconds after its commit the run is sure to stay with this worker
    replayed: int | None
    recovered: bool = False  # it is the first progress of a claim that follows others
    ending: Ending | None = None
    log: bytes | None = None


class WriteBuffer:
    def __init__(self, run: Assignment) -> None:
        self._appends: deque[Append] = deque()
        self._commits = run.commits
        self._length = run.entries
        self._recovering = run.epoch > 1
        self._whole: bytearray | None = bytearray()  # the log, while it is small and has no checkpoint
        self.write: Write | None = None  # sent, with no verdict yet
        self.ending: Ending | None = None
        self._replayed: int | None = None
        self.committed = 0  # the last sequence number
        self.in_journal = 0  # entries that no checkpoint has yet

    def loaded(self, log: StoredLog | None) -> None:
        """None stands for a long log, any of which may be in the journal."""
        self.in_journal = log.count - log.checkpointed if log else self._length
        self._whole = bytearray(log.data) if log and not log.checkpointed and len(log.data) <= _SMALL_LOG else None

    def forget_log(self) -> None:
        """Drops the copy of the whole log, since the database has pieces that it does not match."""
        self._whole = None

    def add(self, append: Append) -> None:
        self._appends.append(append)

    def went_live(self, replayed: int) -> None:
        self._replayed = replayed

    def end(self, ending: Ending) -> None:
        self.ending = ending

    def checkpointed(self, entries: int) -> None:
        self.in_journal -= entries

    def next_write(self, now: float, hold: float) -> Write | None:
        appends = self._appends
        if self.write or not (appends or self.ending or self._replayed is not None):
            return self.write
        append = appends.popleft() if appends else Append(self.committed)
        data = b"".join(append.entries)
        weight = _weigh(append) if append.effects else len(data)
        if appends:
            while appends and (merged := weight + _weigh(appends[0])) <= _MAX_WEIGHT:
                weight = merged
                append.extend(appends.popleft())
            data = b"".join(append.entries)
        write = self.write = Write(self._commits + 1, append, data, weight, now, hold, self._replayed)
        self._replayed = None
        if self._recovering and append.progressed:
            write.recovered, self._recovering = True, False
        self._length += len(append.entries)
        if self._whole is not None:
            self._whole += data
            if len(self._whole) > _SMALL_LOG:
                self._whole = None
        if self.ending and not appends:
            write.ending = self.ending
            write.weight += _weigh_ending(self.ending)
            if isinstance(write.ending, FINAL_ENDINGS) and self._whole:
                write.log = logfile.pack(self._length, self._whole, _compressor)
        return write

    def acknowledge(self, write: Write) -> bool:
        """Returns whether there is more to write."""
        self._commits, self.write = write.number, None
        self.committed = write.append.sequence or self.committed
        self.in_journal += len(write.append.entries)
        return bool(self._appends or self.ending or self._replayed is not None)

    def replace_with(self, ending: Ending) -> None:
        """Gives up on a write that the database refuses, and on all after it."""
        self._appends.clear()
        self.forget_log()
        self.write, self.ending = None, ending


def _weigh(append: Append) -> int:
    return sum(map(len, append.entries)) + sum(map(len, append.effects)) + _EFFECT_WEIGHT * len(append.effects)


def _weigh_ending(ending: Ending) -> int:
    if type(ending) is Completed:
        return len(ending.output)
    if type(ending) is Failed:
        return len(ending.error)
    if type(ending) is Continued:
        work = sum(_EFFECT_WEIGHT + _EVENT_WEIGHT * len(kind.taken) for kind in ending.events)
        return len(ending.run.input) * 4 // 3 + len(msgspec.msgpack.encode(ending.events)) + work  # input is in base64
    return sum(map(len, ending.topics)) if type(ending) is Parked else 0
