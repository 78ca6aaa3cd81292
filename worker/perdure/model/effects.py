"""What a run does to the database beside its log. Each commits with its entry, under the fence.

The tags and field names are read by `perdure.apply_effects` and `perdure.create_runs`.
"""

from typing import Any, Literal

import msgspec

from perdure.model import traces
from perdure.model.output import Output
from perdure.model.units import Micros


class NewRun(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    id: str
    flow: str
    version: int
    input: bytes
    flow_id: int | None = None  # None for a flow whose code is at hand
    key: str | None = None
    limit_key: str = ""
    priority: int | None = None
    delay: float | None = None
    tags: tuple[str, ...] = ()
    seed: str | None = None
    exclusive: str | None = None  # the value that it must hold
    overlap: str | None = None
    deadline: float | None = None  # seconds from its making
    debounce: float | None = None
    # The flows whose runs led to this one, by which the breaker tells a flow that starts itself.
    lineage: tuple[str, ...] = ()
    # The trace in which it is started, by whatever route. A child's and a continuation's is copied in SQL instead.
    trace: str | None = msgspec.field(default_factory=traces.current)


class _Effect(msgspec.Struct, frozen=True, tag_field="do"):
    pass


class AddTag(_Effect, frozen=True, tag="tag"):
    tag: str


class Spend(_Effect, frozen=True, tag="spend"):
    amount: float


class Consume(_Effect, frozen=True, tag="consume"):
    messages: list[int]


class SaveState(_Effect, frozen=True, tag="state"):
    state: bytes


class OpenWait(_Effect, frozen=True, tag="open_wait", omit_defaults=True):
    """A waitpoint that others must be able to find: an approval, a form or an event."""

    key: str
    kind: str
    topic: str
    until: Micros | None = None
    title: str | None = None
    link: str | None = None
    schema: dict[str, Any] | None = None
    match: dict[str, Any] | None = None


class CloseWait(_Effect, frozen=True, tag="close_wait"):
    key: str


class StartChild(_Effect, frozen=True, tag="start_child", omit_defaults=True):
    run: NewRun
    detached: bool
    resumes: str | None = None  # in a replay: the old run's child, which this one goes on from


class CancelChild(_Effect, frozen=True, tag="cancel_child"):
    id: str


class Answer(_Effect, frozen=True, tag="answer", omit_defaults=True):
    """What became of an ask. One that is only `taken` is open until this run answers it or ends."""

    topic: str
    key: str
    outcome: Literal["taken", "answered", "failed"]
    value: bytes | None = None


class SendSignal(_Effect, frozen=True, tag="signal"):
    to: str  # a run's id or key
    name: str
    payload: bytes
    key: str
    receipt: str  # the topic under which the sender is told "sent", "missing", or the status of a run that has ended


class Emit(_Effect, frozen=True, tag="emit"):
    name: str
    payload: bytes
    fields: dict[str, Any]
    key: str  # a UUID, by which a replay of a finished run does not emit it again


class SetCleanup(_Effect, frozen=True, tag="cleanup"):
    """How long the run may take to clean up after a cancel. With None, a cancel ends it at once."""

    seconds: float | None
    begins: bool = False  # the flow has just been told of a cancel


class BackOff(_Effect, frozen=True, tag="back_off"):
    """A step has failed and will be tried again. It is shown in `perdure.backoffs`."""

    key: str
    step: str
    code: str
    message: str
    attempt: int
    failed_at: Micros
    until: Micros
    schema: dict[str, Any]


class EndBackOff(_Effect, frozen=True, tag="end_back_off"):
    key: str


Effect = (
    AddTag
    | Spend
    | Output
    | Consume
    | SaveState
    | OpenWait
    | CloseWait
    | StartChild
    | CancelChild
    | Answer
    | SendSignal
    | Emit
    | SetCleanup
    | BackOff
    | EndBackOff
)
