"""How a replay of a finished run avoids changing its state twice.

A replay inherits the old run's last state, since the signals that handlers applied are in no log. That state also
holds the flow's own changes from work that the replay does again. So `perdure.change` logs how to undo each change, and
a replay begins with the list of those that it will come to again. At its first claim it undoes them, newest first.

That is exact only if nothing else has changed the state since the first of them. Otherwise the state stays as it is,
and a change that the flow asks for again, with the same key and function, is answered without being made.
"""

from __future__ import annotations

import msgspec

from perdure.model import codec
from perdure.model.entries import Entry, Kind, Phase, from_reusable, to_reusable
from perdure.model.fingerprint import fingerprint
from perdure.model.units import Micros

# The `ref` of a change, by whether its function returned the new state.
CHANGED, REPLACED = ":changed", ":replaced"
REDONE = ":changes"  # the key of the reusable result that holds the list
# With the run's id, the key of the mark that says what became of the list.
REWOUND, NOT_REWOUND = ":rewound/", ":not-rewound/"
_BEFORE = ":before/"


class MadeChange(msgspec.Struct, frozen=True, array_like=True):
    key: str
    function: bytes
    ref: str
    value: bytes
    after: bytes  # the fingerprint of the state that it left
    before: bytes  # the state that it found, compressed with the one that it left as the dictionary


def undo_mark(key: str, epoch: int, at: Micros, before: bytes, after: bytes) -> Entry:
    import zstandard

    known = zstandard.ZstdCompressionDict(after, dict_type=zstandard.DICT_TYPE_RAWCONTENT)
    difference = zstandard.ZstdCompressor(dict_data=known).compress(before)
    value = codec.encode(difference)
    return Entry(Kind.MARK, _BEFORE + key, Phase.COMPLETED, epoch, at, fingerprint=fingerprint(after), value=value)


def undo(state: bytes, changes: list[MadeChange]) -> bytes | None:
    """The state before these changes, or None if something else has changed it since the first."""
    import zstandard

    for change in reversed(changes):
        if change.after != fingerprint(state):
            return None
        known = zstandard.ZstdCompressionDict(state, dict_type=zstandard.DICT_TYPE_RAWCONTENT)
        state = zstandard.ZstdDecompressor(dict_data=known).decompress(change.before)
    return state


def listed_in(entry: Entry) -> list[MadeChange]:
    return [MadeChange(*fields) for fields in codec.decode(entry.value)]


def _is_change(entry: Entry) -> bool:
    return entry.kind is Kind.WAIT and entry.phase is Phase.COMPLETED and entry.ref in (CHANGED, REPLACED)


def changes_made(log: list[Entry], kept: list[Entry]) -> list[Entry]:
    """The entry that lists the old run's changes which the new run, beginning with `kept`, may ask for again."""
    made: dict[str, MadeChange] = {}
    marks: dict[str, Entry] = {}
    logged: set[str] = set()
    is_listed = False
    for entry in log:
        if (reusable := from_reusable(entry)) and reusable.key == REDONE:
            # The old run is a replay too, and its state holds these unless it undid them.
            made = {key: change for key, change in made.items() if key in logged}
            made, is_listed = made | {change.key: change for change in listed_in(reusable)}, True
        elif entry.key.startswith(REWOUND) and entry.epoch:
            made = {key: change for key, change in made.items() if key in logged}
        elif entry.key.startswith(_BEFORE):
            marks[entry.key.removeprefix(_BEFORE)] = entry
        elif _is_change(entry):
            mark = marks.get(entry.key)
            way_back = (mark.fingerprint, codec.decode(mark.value)) if mark else (b"", b"")
            logged.add(entry.key)
            made.pop(entry.key, None)
            made[entry.key] = MadeChange(entry.key, entry.fingerprint, entry.ref, entry.value, *way_back)
    stays = {outcome.key for entry in kept if _is_change(outcome := from_reusable(entry) or entry)}
    redone = [list(msgspec.structs.astuple(change)) for key, change in made.items() if key not in stays]
    if not (redone or is_listed):
        return []
    return [to_reusable(Entry(Kind.WAIT, REDONE, Phase.COMPLETED, 0, 0, value=codec.encode(redone)))]
