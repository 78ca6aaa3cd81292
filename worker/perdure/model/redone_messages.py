"""What a replay of a finished run does about the messages that the old run took in work that is done again."""

from __future__ import annotations

from urllib.parse import unquote

import msgspec

from perdure.model.entries import Entry, Kind, Phase, from_reusable, name_of
from perdure.model.inbox import Message, signal_topic
from perdure.model.redone_changes import changes_made

__all__ = ["changes_made", "signals_taken", "taken_by", "took"]

_RECEIVE = "receive:"
_TOOK = "took:"


def took(message: Message) -> str:
    """The `ref` of a wait that took this signal, where the wait's key does not say all of that."""
    return _TOOK + msgspec.json.encode((message.topic, message.ask)).decode()


def taken_by(entry: Entry) -> Message | None:
    """The signal that a logged wait took, if it took one."""
    if entry.kind is not Kind.WAIT or entry.phase is not Phase.COMPLETED:
        return None
    if entry.ref.startswith(_TOOK):
        topic, ask = msgspec.json.decode(entry.ref.removeprefix(_TOOK))
    elif entry.name.startswith(_RECEIVE):
        topic, ask = signal_topic(unquote(entry.name.removeprefix(_RECEIVE))), ""
    else:
        return None
    return Message(topic, entry.at + entry.duration, entry.value, ask=ask)


def _taken(log: list[Entry]) -> dict[str, Message]:
    entries = (from_reusable(entry) or entry for entry in log)
    return {entry.key: message for entry in entries if (message := taken_by(entry))}


def signals_taken(log: list[Entry], kept: list[Entry], from_step: str | None) -> list[Message]:
    """Whoever replays from a `receive` itself wants another signal there, so those of its name are left out."""
    reused, target = _taken(kept), name_of(from_step or "")
    return [message for key, message in _taken(log).items() if key not in reused and name_of(key) != target]
