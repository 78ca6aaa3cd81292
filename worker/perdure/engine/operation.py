"""An operation is anything that a flow asks for and the log answers: a step, a wait, a child, the time."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from perdure.model import codec, failures, secrets
from perdure.model.entries import CANCELLED, FAILED, Entry, Kind, Phase
from perdure.model.fingerprint import CanonicalEncoder, fingerprint, identify
from perdure.model.jsonio import preview
from perdure.model.limits import INLINE_INPUT

if TYPE_CHECKING:
    from perdure.engine.scope import Scope
    from perdure.model.effects import Effect
    from perdure.model.idempotency import Receipt
    from perdure.model.units import Micros

UNDECODED: Any = object()


def _cancel_at_next_await() -> None:
    """Cancels the calling task again once it waits, unless what cancelled it, such as a timeout, is over by then."""
    task = asyncio.current_task()
    assert task
    requests = task.cancelling()

    def again() -> None:
        if task.cancelling() >= requests:
            task.uncancel()
            task.cancel()

    task.get_loop().call_soon(again)


class Operation:
    kind = Kind.WAIT
    compares_input = True  # whether replay checks the input against the log; if not, it is logged only for display

    def __init__(self, scope: Scope, name: str) -> None:
        self.execution = execution = scope.execution
        self.key = scope.key(name)
        self.seen = execution.delivered
        # If false the flow sees the outcome at once, and it is committed before the next step that is not pure.
        self.waits_for_commit = False

        self.input: Any = None
        self.fingerprint = b""
        self.secrets: tuple[str, ...] = ()
        self._input_size = 0
        self._logged_input: bytes | None = b""  # None if it is encoded when it is needed

        self.noted: Entry | None = None  # its last entry that was not final
        self.cancelling = False
        self.settled = False  # its final entry has been written
        self.delivered = False  # the flow has been given its outcome
        self.result: Any = UNDECODED
        self.error: BaseException | None = None
        self._waiters: tuple[asyncio.Future[None], ...] = ()

    def set_input(self, value: Any, what: str) -> None:
        self.input = value
        self.fingerprint, self.secrets, self._input_size, data = identify(value, what)
        self._logged_input = data if self._input_size <= INLINE_INPUT else None

    def has_input_of(self, entry: Entry | Receipt) -> bool:
        if entry.fingerprint == self.fingerprint or not self.compares_input:
            return True
        if entry.secrets == self.secrets:
            return False
        # The process that logged it knew of other secrets than this one does.
        return entry.fingerprint == fingerprint(CanonicalEncoder(secrets.Finder(entry.secrets)).encode(self.input))

    def logged_input(self) -> bytes:
        if (data := self._logged_input) is None:
            return codec.encode_for_readers(self.input if self._input_size <= INLINE_INPUT else preview(self.input))
        known = secrets.current().known
        # A secret in it may have become known since.
        return codec.encode(codec.decode(data, reveal=True)) if known.active and known.occurs_in(data) else data

    def entry(self, phase: Phase, at: Micros, duration: Micros = 0, value: bytes = b"", **more: Any) -> Entry:
        epoch = self.execution.run.epoch
        return Entry(
            self.kind, self.key, phase, epoch, at, duration, self.fingerprint, self.logged_input(), value,
            self.seen, secrets=self.secrets, **more,
        )  # fmt: skip

    def mark_noted(self, entry: Entry) -> None:
        self.noted = entry

    def mark_cancelling(self) -> None:
        self.cancelling = True

    def mark_settled(self) -> None:
        self.settled = True

    def begin(self) -> None:
        """Starts the operation, for which the log has no outcome. `noted` tells how far an earlier claim got."""
        raise NotImplementedError

    def abort(self) -> None:
        """The flow cancelled it, begun or not. It must still settle, so that the log shows when."""
        self.settle(Phase.CANCELLED)

    def settle(self, phase: Phase, value: bytes = b"", effects: Sequence[Effect] = (), **more: Any) -> None:
        now = self.execution.host.now()
        began = self.noted.at if self.noted else now
        self.execution.settle(self, self.entry(phase, began, max(0, now - began), value, **more), effects)

    def decode(self, data: bytes) -> Any:
        return codec.decode(data, reveal=True)

    def decode_failure(self, data: bytes) -> BaseException:
        return failures.rebuild(data)

    def deliver(self, entry: Entry, data: bytes) -> None:
        """Hands the flow its outcome. Raises Misfit if a logged result no longer fits the annotation."""
        if entry.phase is FAILED:
            self.error = self.decode_failure(data)
            for error in failures.leaves(self.error):
                self.execution.main.remember_failure(error, entry)
        elif entry.phase is CANCELLED:
            self.error = asyncio.CancelledError()
        elif self.result is UNDECODED:
            self.result = self.decode(data) if data else None
        self.delivered = self.settled = True
        for waiter in self._waiters:
            if not waiter.done():
                waiter.set_result(None)

    async def outcome(self) -> Any:
        """A cancelled task also waits here for the final entry, so a step has ended before clean-up begins."""
        cancellation = None
        while not self.delivered:
            waiter: asyncio.Future[None] = asyncio.Future(loop=self.execution.loop)
            self._waiters += (waiter,)
            try:
                await waiter
            except asyncio.CancelledError as error:
                if self.execution.closed:
                    raise
                cancellation = error
                if not ((cleanup := self.execution.cleanup) and cleanup.lets_finish(self)):
                    self.execution.cancel(self)
        if self.execution.before_outcome:
            self.execution.before_outcome(self.key)
        if (raised := cancellation or self.error) is not None:
            if self.error is not None or not ((cleanup := self.execution.cleanup) and cleanup.keeps_result(self)):
                raise raised
            _cancel_at_next_await()
        return self.result

    async def perform(self) -> Any:
        self.execution.ask(self)
        return await self.outcome()
