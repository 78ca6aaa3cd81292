"""What the engine needs from whatever runs it: an executor, the test kit or `perdure verify`."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from perdure.engine.steps.step import Step
    from perdure.model.claims import Ending
    from perdure.model.connections import Token
    from perdure.model.effects import Effect
    from perdure.model.entries import Entry
    from perdure.model.flows import FlowSpec
    from perdure.model.idempotency import Receipt
    from perdure.model.inbox import InboxPage, Wanted
    from perdure.model.permits import PermitAnswer, PermitRequest
    from perdure.model.units import Micros


class Postponed(Exception):
    """A step's body cannot begin for want of something on this worker, which the message names.

    That is no failure of the step. The run is released once its other steps have ended, and goes on later.
    """


class Alarm(Protocol):
    def cancel(self) -> None: ...


class Host(Protocol):
    """One claim's view of the world. It answers through `Execution.committed`, `.wake` and `.stop`."""

    # A wait shorter than this many seconds stays in the process; a longer one parks the run.
    linger: float

    @property
    def data_environment(self) -> Any:
        """Where data steps work and what they may reach. With None they work in this process, with no limits."""

    def now(self) -> Micros:
        """The database's clock, or a little behind it."""

    def write(self, entry: Entry | None, effects: Sequence[Effect] = (), *, urgent: bool = False) -> int:
        """Queues an entry and effects that commit together, and returns a sequence number: 1, 2, 3 and so on.

        Writes commit in order, and soon even if nobody asks. An `urgent` one needs no `commit` after it.
        Any thread may call this.
        """

    def send(self) -> None:
        """Gets what is queued out of this process, which may be about to block or die. Any thread."""

    def commit(self) -> None:
        """Commits what is queued without delay."""

    def went_live(self, replayed: int) -> None:
        """Called when replay has reached the end of the log, with the number of steps that the log answered."""

    def may_start(self) -> bool:
        """False while another worker may have taken the run. The host finds out, and then calls `Execution.advance`."""

    def set_idle(self, idle: bool) -> None:
        """Tells whether the flow is only waiting. Its timeout does not run meanwhile."""

    def watch(self, entry: Entry, seconds: float) -> None:
        """Unless `unwatch` is called within `seconds`, kills this process and its children, and logs `entry`."""

    def unwatch(self, key: str) -> None: ...

    def has_subprocesses(self) -> bool: ...

    def body_of(self, step: Step[..., Any]) -> Callable[..., Any]:
        """The function to call for a step. The test kit replaces some."""

    async def store(self, value: bytes) -> bytes:
        """Puts a large value in the object store, trying until it works, and returns its pointer."""

    async def fetch(self, pointer: bytes) -> bytes:
        """Raises Unavailable or Damaged."""

    async def read_inbox(self, wanted: Wanted) -> InboxPage: ...

    async def find_flow(self, name: str, version: int | None) -> FlowSpec:
        """What a start by name would run now. Raises NotFound."""

    async def saved_progress(self, step: str) -> bytes:
        """What earlier claims committed for the step with this key. It is empty if there is none."""

    async def permit(self, request: PermitRequest) -> PermitAnswer:
        """A permit that is not returned counts until the claim ends."""

    async def is_connected(self, connection: str) -> bool: ...

    async def token(self, connection: str, rejected: str | None) -> Token:
        """Refreshed if it is about to expire, or is the `rejected` one."""

    async def transact(self, receipt: Receipt, body: Callable[[Any], Awaitable[bytes]]) -> Receipt:
        """Commits `body(connection)` with the receipt, unless its key has one. Returns the receipt that stands."""

    def end(self, ending: Ending, *, clean: bool) -> None:
        """Ends the claim, after all that is queued. Unless `clean`, the flow's code may still be running."""
