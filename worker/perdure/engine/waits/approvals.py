"""Waiting for a person: approvals and forms."""

from __future__ import annotations

import base64
import os
from collections.abc import Generator, Sequence
from typing import Any, Generic, TypeVar

from perdure.engine.scope import Scope, flow_scope
from perdure.engine.waits.signals import InboxWait
from perdure.model.effects import CloseWait, Effect, OpenWait
from perdure.model.inbox import Decision, Message, answer_topic
from perdure.model.schemas import schema_of
from perdure.model.text import readable
from perdure.model.typed import Misfit
from perdure.model.units import Duration

T = TypeVar("T")


class Question(InboxWait):
    topic: str

    def __init__(
        self, scope: Scope, kind: str, title: str, annotation: Any, timeout: Duration | None, name: str | None = None
    ) -> None:
        super().__init__(scope, name or kind, annotation, timeout)
        self._kind = kind
        self._title = readable(title, 500)
        self._annotation = annotation
        self.set_input({"title": title}, "A title")
        # The whole link is logged, since the flow may have given it to a step.
        self.ref = self.execution.replay.reference(self.key) or new_link()
        self.topic = answer_topic(self.ref)

    def describe(self) -> str:
        return f'the {self._kind} "{self._title}"'

    def opening_effects(self) -> Sequence[Effect]:
        schema = schema_of(self._annotation)
        return [OpenWait(self.key, self._kind, self.topic, self.until, self._title, self.ref, schema)]

    def closing_effects(self) -> Sequence[Effect]:
        return [CloseWait(self.key)]

    def reject(self, message: Message, error: Misfit, consume: Sequence[Effect]) -> None:
        # The rejected answer closed the link, so it is opened again for a better one.
        super().reject(message, error, (*consume, *self.opening_effects()))


def new_link() -> str:
    token = base64.b32encode(os.urandom(20)).decode().lower()
    return f"{os.environ.get('PERDURE_PUBLIC_URL', '').rstrip('/')}/wait/{token}"


class Pending(Generic[T]):
    """An open approval or form. Send out its `link`, then await it."""

    def __init__(self, question: Question) -> None:
        self._question = question
        self.link = question.ref
        question.execution.ask(question)

    def cancel(self) -> None:
        """Withdraws the request and closes its link, unless it has been answered."""
        if not self._question.delivered:
            self._question.execution.cancel(self._question)

    def __await__(self) -> Generator[Any, None, T]:
        return self._question.outcome().__await__()


def approval(title: str, *, timeout: Duration | None = None) -> Pending[Decision]:
    """Asks a person to approve or reject. Awaiting it gives a Decision, true if approved, or TimeoutError."""
    return Pending(Question(flow_scope("perdure.approval"), "approval", title, Decision, timeout))


def form(type: type[T], title: str | None = None, *, timeout: Duration | None = None) -> Pending[T]:
    """Asks a person to fill in `type`. Awaiting it gives their answer, or raises TimeoutError."""
    return Pending(Question(flow_scope("perdure.form"), "form", title or type.__name__, type, timeout))
