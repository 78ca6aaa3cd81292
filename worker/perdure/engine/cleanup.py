"""A cancel that the flow can see.

Most runs are cancelled in the database, and their owner only finds that it has lost them. A flow with `cleanup`, or one
that is inside a saga, tells the database how long it needs (`SetCleanup`). A cancel then only marks its run, and puts a
message in its inbox. The engine logs that message as an outcome like any other, and on giving it to the flow cancels
the flow's task. So every replay raises CancelledError at the same place, and the steps that follow are ordinary steps.

An execution has a `Cleanup` only if its flow needs one.
"""

from __future__ import annotations

from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING

from perdure.engine.operation import Operation
from perdure.engine.scope import Scope
from perdure.model import codec
from perdure.model.effects import SetCleanup
from perdure.model.entries import Entry, Kind, Phase
from perdure.model.inbox import Wanted
from perdure.model.replay.undone import CANCEL
from perdure.model.text import readable

if TYPE_CHECKING:
    from perdure.engine.execution import Execution

TOPIC = "cleanup"
_IN_A_SAGA = 600.0  # seconds, unless the flow says otherwise
_UNKNOWN = -1.0
_MOST_PROBLEMS = 10


@dataclass(eq=False)
class Block:
    """The block of one saga."""

    after_cancel: bool  # it is itself part of a clean-up
    stopped_at: int | None = None  # how many outcomes the flow had been given when the block raised


# The blocks that the calling code is in, outermost first.
enclosing: ContextVar[tuple[Block, ...]] = ContextVar("perdure sagas", default=())


class Cancel(Operation):
    """The place in the log at which the flow is told. Nothing awaits it."""

    compares_input = False

    def __init__(self, execution: Execution) -> None:
        super().__init__(Scope(execution), CANCEL)
        self.cancelling = True

    def deliver(self, entry: Entry, data: bytes) -> None:
        self.execution.cleanup_needed().tell(codec.decode(entry.input)["reason"])


class Cleanup:
    def __init__(self, execution: Execution) -> None:
        self._execution = execution
        self._blocks: set[Block] = set()  # those that are open
        # Only an earlier claim can have asked for time, so a first claim has nothing to look for yet.
        self._stale = execution.run.epoch > 1
        self._stored = _UNKNOWN if self._stale else None  # the seconds that the database has
        self._reading = False
        self._found: str | None = None  # the reason of a cancel that has been read and not yet logged
        self._problems: list[str] = []
        self.told = False
        self.reason = ""  # as it was told
        self.abrupt = False  # it had left its last saga by then, so no more of its code may run

    @property
    def _seconds(self) -> float | None:
        return self._execution.flow.cleanup or (_IN_A_SAGA if self._blocks else None)

    # What the execution calls

    def mark_stale(self) -> None:
        """The inbox may hold something new."""
        self._stale = True

    def store_seconds(self) -> None:
        """Called whenever the flow's code is idle, so that the database knows before the next step begins."""
        if self._stored != (seconds := self._seconds) and not (self.told or self._execution.main.returned):
            self._stored = seconds
            self._execution.record(None, [SetCleanup(seconds)], decisive=True)

    @property
    def pending(self) -> bool:
        """Whether a cancel may have come. Meanwhile no step starts, no wait ends, and the run does not park."""
        if self.told or self._execution.main.returned:
            return False  # for a flow that has returned, a cancel is too late
        return self._stale or self._reading or self._found is not None

    def poll(self) -> bool:
        """Looks for a cancel. Returns whether it has logged one, which is then the flow's next outcome."""
        execution = self._execution
        if self._found is not None:
            cancel = Cancel(execution)
            cancel.set_input({"reason": self._found}, "The reason for the cancel")
            execution.expect(cancel)
            cancel.settle(Phase.CANCELLED, effects=[SetCleanup(self._seconds, begins=True)])
            self._found = None
            return True
        if not self._reading:
            self._stale, self._reading = False, True
            execution.in_background(self._read())
        return False

    async def _read(self) -> None:
        page = await self._execution.host.read_inbox(Wanted({TOPIC: 1}, [], []))
        self._found = next((codec.decode(found.value) for found in page.messages if found.topic == TOPIC), None)
        self._reading = False

    def tell(self, reason: str) -> None:
        self.told, self.reason, self.abrupt = True, reason, self._seconds is None
        if not self.abrupt:
            self._execution.main.cancel(reason)

    # What sagas and their operations call

    def open_block(self) -> Block:
        self._blocks.add(block := Block(after_cancel=self.told))
        return block

    def close_block(self, block: Block) -> None:
        self._blocks.remove(block)

    def lets_finish(self, operation: Operation) -> bool:
        """Whether a cancelled task's step goes on: it was under way beside the failure that stopped its saga."""
        return operation.kind is Kind.STEP and any(
            operation.seen < (block.stopped_at or 0) for block in enclosing.get()
        )

    def keeps_result(self, operation: Operation) -> bool:
        """Whether a cancelled task still gets the result of work that completed, so that it can register its undo."""
        return operation.kind in (Kind.STEP, Kind.CHILD) and not self._blocks.isdisjoint(enclosing.get())

    def report(self, problem: str) -> None:
        self._problems.append(readable(problem, 500).rstrip(".") + ".")

    @property
    def note(self) -> str | None:
        """What went wrong in cleaning up, for the run's reason or error."""
        more = len(self._problems) - _MOST_PROBLEMS
        return " ".join(self._problems[:_MOST_PROBLEMS] + [f"And {more:,} more."] * (more > 0)) or None
