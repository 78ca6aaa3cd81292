"""The entries of a run's log, and their bytes. docs/log-format.md has the layout."""

import enum
import struct
from contextlib import suppress

import msgspec

from perdure.model.errors import Damaged
from perdure.model.units import Micros

LOG_FORMAT = 1


class Kind(enum.IntEnum):
    STEP = 1
    WAIT = 2
    CHILD = 3
    CLOCK = 4  # perdure.now()
    # Replay looks these up by key; it takes all others in order.
    LINE = 5
    MARK = 6
    GROUP = 7  # the parent of nested entries, or a skipped step


class Phase(enum.IntEnum):
    STARTED = 1
    RETRYING = 2
    WAITING = 3
    # The flow sees these; each key has at most one.
    COMPLETED = 4
    FAILED = 5
    CANCELLED = 6
    SKIPPED = 7


# For the path that every step takes: on Python 3.11, looking up a member costs as much as a call.
STEP, LINE = Kind.STEP, Kind.LINE
STARTED, COMPLETED, FAILED, CANCELLED = Phase.STARTED, Phase.COMPLETED, Phase.FAILED, Phase.CANCELLED


class Entry(msgspec.Struct, array_like=True, gc=False):
    """Stored by position, so a new field goes last and has a default."""

    kind: Kind
    key: str
    phase: Phase
    epoch: int  # 0 in an entry reused from another run
    at: Micros
    duration: Micros = 0
    fingerprint: bytes = b""
    input: bytes = b""
    value: bytes = b""  # the output, the failure or the line
    seen: int = 0  # how many outcomes the flow had been given when it asked for this
    attempt: int = 1  # 0 for a line of flow code
    until: Micros = 0  # the next attempt, or a wait's deadline
    ref: str = ""  # a child's id, a wait's link or a consumed event's id
    secrets: tuple[str, ...] = ()  # those that the fingerprint holds as references
    rows: int | None = None

    @property
    def name(self) -> str:
        return name_of(self.key)

    @property
    def ordered(self) -> bool:
        return self.kind < LINE

    @property
    def final(self) -> bool:
        return self.phase >= COMPLETED


def name_of(key: str) -> str:
    return key.rpartition("/")[2].partition("#")[0]


OVERRIDE = ":override/"  # begins the key of a mark that holds what `Run.replay` changed in a group
_REUSABLE = ":offer/"
_LINK = ":link/"  # for one that is not final: a child to resume. Release 0.1 passes over it


def to_reusable(outcome: Entry) -> Entry:
    """Wraps another run's outcome as a reusable result: a mark that is taken only if the flow asks for its key."""
    prefix = _REUSABLE if outcome.final else _LINK
    return msgspec.structs.replace(outcome, kind=Kind.MARK, key=f"{prefix}{outcome.kind.value}/{outcome.key}")


def from_reusable(entry: Entry) -> Entry | None:
    if entry.kind is not Kind.MARK or not entry.key.startswith((_REUSABLE, _LINK)):
        return None
    _, kind, key = entry.key.split("/", 2)
    return msgspec.structs.replace(entry, kind=Kind(int(kind)), key=key)


encode_entry = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(list[Entry]).decode


def decode_entries(count: int, data: bytes) -> list[Entry]:
    """Entries from their bytes laid end to end, which only lack an array's header."""
    try:
        return _decode(struct.pack(">BI", 0xDD, count) + data)
    except msgspec.DecodeError as error:
        raise Damaged(f"The run's log cannot be decoded: {error}.") from None


# MessagePack's types from 0xC0 to 0xDF. For most, the tag gives the number of bytes that follow.
_FIXED = {0xCA: 4, 0xCB: 8, 0xCC: 1, 0xCD: 2, 0xCE: 4, 0xCF: 8, 0xD0: 1, 0xD1: 2, 0xD2: 4, 0xD3: 8}
# For the others a length follows: its width, and how many values it counts for each unit, or 0 if it counts bytes.
_COUNTED = {
    0xC4: (1, 0), 0xC5: (2, 0), 0xC6: (4, 0), 0xD9: (1, 0), 0xDA: (2, 0), 0xDB: (4, 0),
    0xDC: (2, 1), 0xDD: (4, 1), 0xDE: (2, 2), 0xDF: (4, 2),
}  # fmt: skip


def measure_entries(data: bytes | bytearray, most: int) -> tuple[int, int]:
    """How many whole entries `data` begins with, up to `most`, and where they end.

    Entries carry no length, and msgspec decodes only whole documents, so this steps over their values. It knows every
    type of MessagePack but its extensions, which no field of an entry uses.
    """
    count = end = position = 0
    with suppress(IndexError):
        while count < most:
            pending = 1
            while pending:
                tag = data[position]
                position += 1
                pending -= 1
                if tag < 0x80:
                    continue
                if tag < 0xA0:
                    pending += (tag & 15) * (2 if tag < 0x90 else 1)
                elif tag < 0xC0:
                    position += tag & 31
                elif tag in _COUNTED:
                    width, values = _COUNTED[tag]
                    length = int.from_bytes(data[position : position + width])
                    position += width if values else width + length
                    pending += values * length
                else:
                    position += _FIXED.get(tag, 0)
            if position > len(data):
                break
            count, end = count + 1, position
    return count, end
