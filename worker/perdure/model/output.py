"""A run's output beside its log: the items of its streams, and the progress of its steps.

The effects' tags and field names are read by `perdure.store_output`.
"""

import re
from datetime import datetime
from typing import Any

import msgspec

from perdure.model import codec
from perdure.model.errors import InvalidInput
from perdure.model.limits import KIB, MIB

MAX_ITEM = 1 * MIB
MAX_STREAMED = 64 * MIB  # by one attempt of a step, or by a run's flow code
ITEM_OVERHEAD = 100  # what an item costs beyond its value, so that a flood of empty ones is limited too
MAX_PROGRESS = 64 * KIB


class _Output(msgspec.Struct, frozen=True, tag_field="do", omit_defaults=True):
    pass


class Publish(_Output, frozen=True, tag="publish"):
    name: str
    value: bytes
    step: str = ""  # empty for flow code
    place: str | None = None  # where flow code made it. An item whose place is taken is a repeat, and is dropped


class Reset(_Output, frozen=True, tag="reset"):
    """Adds an item with `reset` to each stream in which the step has items since its last one."""

    step: str


class SaveProgress(_Output, frozen=True, tag="progress"):
    step: str
    value: bytes | None = None  # None deletes it


Output = Publish | Reset | SaveProgress


class StreamItem(msgspec.Struct, frozen=True):
    """One item of a run's stream.

    `cursor` is text: pass it as `after` to go on from here. `step` is the key of the step that made the item, or None
    for flow code. An item with `reset` has no value. It says that its step is running again, so a reader should drop
    that step's earlier items.
    """

    value: Any
    cursor: str
    step: str | None
    reset: bool


class Progress(msgspec.Struct, frozen=True):
    """What a step that has not completed last gave `perdure.progress`, and when."""

    step: str
    value: Any
    at: datetime


def to_item(position: int, step: str, value: bytes | None) -> StreamItem:
    return StreamItem(None if value is None else codec.decode(value), str(position), step or None, value is None)


def position_of(cursor: str | None) -> int:
    if cursor is None or cursor == "":
        return 0
    if not isinstance(cursor, str) or not re.fullmatch(r"[0-9]{1,18}", cursor):
        raise InvalidInput(f"{cursor!r:.60} is not the cursor of a stream's item. Pass an item's cursor as it is.")
    return int(cursor)
