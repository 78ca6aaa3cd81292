"""A wait is an operation that ends with a message, or at its deadline."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from perdure.engine.operation import Operation
from perdure.model import failures, units
from perdure.model.entries import Phase
from perdure.model.errors import ErrorInfo

if TYPE_CHECKING:
    from perdure.engine.scope import Scope
    from perdure.model.effects import Effect
    from perdure.model.inbox import Message


class Wait(Operation):
    topic: str | None = None
    until: units.Micros | None = None
    ref = ""

    def __init__(self, scope: Scope, name: str, timeout: units.Duration | None) -> None:
        self._timeout = None if timeout is None else units.seconds(timeout, "timeout")
        super().__init__(scope, name)

    def describe(self) -> str:
        """Completes "Waiting for …"."""
        raise NotImplementedError

    def opening_effects(self) -> Sequence[Effect]:
        return ()

    def closing_effects(self) -> Sequence[Effect]:
        return ()

    def take(self, message: Message) -> None:
        raise NotImplementedError

    def begin(self) -> None:
        # The logged deadline stands, so a changed duration in the code is no divergence.
        if self.noted:
            self.until = self.noted.until or None
        else:
            now = self.execution.host.now()
            if self._timeout is not None:
                self.until = now + units.micros(self._timeout)
            entry = self.entry(Phase.WAITING, now, until=self.until or 0, ref=self.ref)
            self.execution.note(self, entry, self.opening_effects())
        self.execution.waits.add(self)

    def expire(self) -> None:
        error = TimeoutError(f"Timed out waiting for {self.describe()}.")
        self.fail(error, ErrorInfo("TIMEOUT", str(error), step=self.key))

    def fail(self, error: Exception, info: ErrorInfo, effects: Sequence[Effect] = ()) -> None:
        self.settle(Phase.FAILED, failures.encode_failure(error, info), effects)

    def settle(self, phase: Phase, value: bytes = b"", effects: Sequence[Effect] = (), **more: Any) -> None:
        self.execution.waits.remove(self)
        closing = self.closing_effects() if self.noted else ()
        super().settle(phase, value, (*effects, *closing), ref=self.ref, **more)
