"""What a run waits for, and what has come for it."""

from typing import Any

import msgspec

from perdure.model.units import Micros

# One read returns at most this many messages.
INBOX_PAGE = 500


def signal_topic(name: str) -> str:
    return f"signal:{name}"


def event_topic(name: str) -> str:
    return f"event:{name}"


def child_topic(run_id: str) -> str:
    return f"child:{run_id}"


def answer_topic(link: str) -> str:
    """The topic of an approval or a form, from its link or from the token that ends the link."""
    return f"answer:{link.rstrip('/').rpartition('/')[2]}"


class EventQuery(msgspec.Struct, frozen=True):
    key: str  # of the wait
    name: str
    match: dict[str, Any]
    seen: list[int]  # events that earlier waits took


class EventsTaken(msgspec.Struct, frozen=True):
    """The events that a run's waits of one name and match took. The fields are read by `perdure.carry_events`."""

    name: str
    match: dict[str, Any]
    taken: list[int]


class Wanted(msgspec.Struct, frozen=True):
    inbox: dict[str, int]  # how many messages of each topic
    children: list[str]
    events: list[EventQuery]


class Message(msgspec.Struct, frozen=True, array_like=True):
    """A message from the inbox, a child's outcome or an event."""

    topic: str
    at: Micros
    value: bytes
    id: int = 0  # the message's or the event's
    failed: bool = False  # the value is a child's error
    key: str = ""  # the one wait that an event matched
    ask: str = ""  # the key under which its sender waits for an answer


class InboxPage(msgspec.Struct, frozen=True):
    # The run's count of deliveries as of this read; parking succeeds only if it has not moved.
    counter: int
    messages: list[Message]  # with the first of each topic that only another live build has a handler for
    cut: bool = False  # later messages were left out for their size
    newer_build: bool = False  # whether a newer build of the flow is live


class Decision(msgspec.Struct, frozen=True):
    """The answer to an approval. It is true if approved."""

    approved: bool
    by: str | None = None
    comment: str | None = None

    def __bool__(self) -> bool:
        return self.approved
