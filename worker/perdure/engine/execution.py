"""One claim of one run: execute the flow from the top, answer it from the log, then go on live.

The flow is handed one outcome at a time, in the log's order, and runs until idle before the next.
Replay does exactly the same with the stored log, which is why it ends up in the same place.
"""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine, Sequence
from contextvars import Context
from typing import TYPE_CHECKING, Any
from uuid import UUID

from perdure.engine import replay, spinning
from perdure.engine.cleanup import Cancel, Cleanup
from perdure.engine.loop import FlowLoop
from perdure.engine.main_task import MainTask
from perdure.engine.operation import UNDECODED, Operation
from perdure.engine.replay import Divergence, LongLog, Replay
from perdure.engine.steps.call import StepQueue
from perdure.engine.waits.dispatcher import Dispatcher
from perdure.engine.waits.timers import start_timer
from perdure.model import claims, idempotency
from perdure.model.effects import AddTag
from perdure.model.entries import Entry, Kind, Phase
from perdure.model.errors import Damaged, TooLarge, Unavailable
from perdure.model.limits import MAX_TAGS
from perdure.model.pointers import is_pointer
from perdure.model.replay.undone import CANCEL
from perdure.model.text import readable
from perdure.model.typed import Misfit

if TYPE_CHECKING:
    from perdure.engine.flow import Flow
    from perdure.engine.host import Alarm, Host
    from perdure.model.effects import Effect

# How many writes a flow of pure steps may get ahead of the last commit.
_MAX_AHEAD = 1024


class Execution:
    """Executes a flow for one claim.

    Call every method on the real event loop, `outer`, except `record`, which any thread may call.
    """

    def __init__(
        self,
        flow: Flow[..., Any],
        run: claims.Assignment,
        log: list[Entry] | LongLog,
        host: Host,
        *,
        before_outcome: Callable[[str], None] | None = None,
    ) -> None:
        # Keep these below 30: from 30 attributes on, Python looks each of them up more slowly.
        self.flow = flow
        self.run = run
        self.host = host
        self.outer = asyncio.get_running_loop()
        self.loop = FlowLoop(start_timer, self._patience)  # type: ignore[abstract]  # the rest is I/O
        self.replay = Replay(log)
        self.steps = StepQueue(self)
        self.waits = Dispatcher(self)
        self.main = MainTask(self)
        self.cleanup = Cleanup(self) if flow.cleanup else None
        self._tags = set(run.tags)
        self.callees: dict[tuple[str, int], Flow[..., Any]] = {}  # the flows of the runs that it starts
        self._lookups = 0  # background lookups under way, of a child's flow by its name or of a connection

        self.delivered = 0  # how many outcomes the flow has been given
        self.before_outcome = before_outcome  # called with each outcome's key, in the task that awaits it
        self.live = False
        self.closed = False  # the claim has ended, so steps and waits do nothing
        self.stopping: claims.Ending | None = None  # how it ends at the next step boundary

        self._open: dict[str, Operation] = {}  # asked for and not yet delivered
        self._changed: deque[Operation] = deque()  # operations that are yet to be begun or aborted
        # Outcomes not yet delivered, each with the sequence number of its write.
        self._settled: deque[tuple[int, Operation, Entry]] = deque()
        self._committed = 0
        self._barrier = 0  # the last write that the flow has acted on
        self._fetched: bytes | None = None
        self._blocked = False
        self._idle = False  # as the host was last told
        self._scheduled = False
        self._background: set[asyncio.Task[None]] = set()

    # What the host calls

    def advance(self) -> None:
        """Takes the run as far as it can go now."""
        self._scheduled = False
        if self.closed or self._blocked:
            return
        try:
            if self.live or self._replay():
                self._proceed()
        except spinning.Spin as spin:
            self._stop_spinning(spin)
        except Exception as error:
            self._give_up(error)

    def committed(self, sequence: int) -> None:
        self._committed = sequence
        self.advance()

    def wake(self) -> None:
        """Called when the run's inbox may hold a new message."""
        self.mark_stale()
        self.advance()

    def mark_stale(self) -> None:
        self.waits.mark_stale()
        if self.cleanup:
            self.cleanup.mark_stale()

    def stop(self, ending: claims.Ending | None) -> None:
        """Starts no further step, and ends the claim once the running ones have ended. None withdraws the request."""
        self.stopping = ending
        self.advance_soon()

    @property
    def occupied(self) -> bool:
        """Whether it has work of its own under way, apart from steps."""
        return self._scheduled or bool(self._background)

    def interrupted_steps(self) -> set[str]:
        """The keys of the steps that the log shows as started and not ended."""
        return {key for key, call in self._open.items() if call.noted and call.noted.phase is Phase.STARTED}

    # What operations call

    def ask(self, operation: Operation) -> None:
        if self.closed:
            return
        self._open[operation.key] = operation
        if self.live:
            self._changed.append(operation)

    def expect(self, operation: Operation) -> Operation:
        """Opens an operation that the flow did not ask for, and that needs no beginning."""
        self._open[operation.key] = operation
        return operation

    def cleanup_needed(self) -> Cleanup:
        self.cleanup = self.cleanup or Cleanup(self)
        return self.cleanup

    def cancel(self, operation: Operation) -> None:
        if not operation.cancelling and not self.closed:
            operation.mark_cancelling()
            if self.live:
                self._changed.append(operation)

    def note(self, operation: Operation, entry: Entry, effects: Sequence[Effect] = ()) -> None:
        """Logs that an operation waits or will retry."""
        operation.mark_noted(entry)
        self._barrier = self.host.write(entry, effects)

    def settle(self, operation: Operation, entry: Entry, effects: Sequence[Effect] = ()) -> None:
        """Logs an operation's outcome. The flow gets it after those that were logged earlier."""
        operation.mark_settled()
        self._settled.append((self.host.write(entry, effects, urgent=operation.waits_for_commit), operation, entry))

    def record(self, entry: Entry | None, effects: Sequence[Effect] = (), *, decisive: bool = False) -> None:
        """Logs what needs no answer: a line, a tag, a mark. No step starts until a decisive one is committed."""
        if not self.live:
            self.replay.hold_back(entry, effects)
        elif not self.closed:
            sequence = self.host.write(entry, effects)
            if decisive:
                self._barrier = sequence
            self.host.send()

    def tag(self, name: str) -> None:
        if name not in self._tags:
            if len(self._tags) >= MAX_TAGS:
                raise TooLarge(f'The tag "{name}" is past the limit of {MAX_TAGS} tags on a run.')
            self._tags.add(name)
            self.record(None, [AddTag(name)])

    def add_callee(self, flow: Flow[..., Any]) -> None:
        self.callees[flow.name, flow.version] = flow

    def caught_up(self) -> bool:
        """Whether every write that the flow has acted on is committed. If not, it asks the host to commit."""
        if self._committed >= self._barrier:
            return True
        self.host.commit()
        return False

    def advance_soon(self) -> None:
        if not self._scheduled:
            self._scheduled = True
            self.outer.call_soon(self.advance, context=Context())

    def call_later(self, seconds: float, callback: Callable[[], None]) -> Alarm:
        """The timer behind every deadline. The test kit puts it on a clock of its own."""
        # uvloop rounds to milliseconds, and would fire early.
        return self.outer.call_later(seconds + 0.001, callback, context=Context())

    def in_background(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Does the engine's own I/O on the real loop, then advances."""

        def done(task: asyncio.Task[None]) -> None:
            self._background.discard(task)
            if not task.cancelled() and isinstance(error := task.exception(), Exception):
                self._give_up(error)
            self.advance()

        task = asyncio.Task(work, loop=self.outer, context=Context())
        self._background.add(task)
        task.add_done_callback(done, context=Context())
        return task

    def look_up(self, work: Coroutine[Any, Any, None]) -> None:
        """Background work that an operation needs before it can wait or settle. The claim does not end meanwhile."""

        async def counted() -> None:
            try:
                await work
            finally:
                self._lookups -= 1

        self._lookups += 1
        self.in_background(counted()).add_done_callback(lambda _: work.close())  # in case it was cancelled unstarted

    def derive(self, key: str) -> str:
        """A UUID that depends only on the run's seed and the key."""
        renewed = "".join(span.salt for span in self.replay.afresh if span.covers(key)) if self.replay.afresh else ""
        if salts := self.replay.salts:
            key += "".join(salts.get(key[:end], "") for end, letter in enumerate(key) if letter == "/")
        return idempotency.derive(self.run.seed, key + renewed)

    def chance(self, key: str) -> float:
        """A number from 0 up to 1 that depends only on the run's seed and the key."""
        return UUID(self.derive(key)).int % 2**53 / 2**53

    def end(self, ending: claims.Ending) -> None:
        if not self.closed:
            self.host.end(ending, clean=self.close())

    def close(self) -> bool:
        """Abandons the flow where it stands. Returns whether all of its code has stopped."""
        self.closed = True
        idle = not self.steps.running
        self.steps.close()
        self.waits.close()
        for in_background in self._background:
            in_background.cancel()
        return self.main.close() and idle

    # The loop

    def _replay(self) -> bool:
        """Whether the run has come to the end of its log, and goes on."""
        log = self.replay
        while log.remaining or not log.has_more:
            self.main.run_until_idle()
            if self.main.admission.undecided:
                return False
            if not log.remaining:
                self._go_live()
                return not self.closed
            if not self._replay_next():
                return False
        self._blocked = True
        self.in_background(self._read_on())
        return False

    async def _read_on(self) -> None:
        await self.replay.read_on()
        self._blocked = False

    def _replay_next(self) -> bool:
        entry = self.replay.remaining[0]
        operation = self._open.get(entry.key)
        if operation is None:
            if entry.key != CANCEL:
                raise replay.unasked(entry, self._open.values(), self.main.describe_outcome())
            operation = self.expect(Cancel(self))
        replay.check(entry, operation)
        if not entry.final:
            operation.mark_noted(entry)
        elif not self._deliver(operation, entry):
            return False
        self.replay.advance()
        return True

    def _go_live(self) -> None:
        # First, since a stored state that no longer fits is a divergence too.
        self.waits.open()
        self.live = True
        for entry, effects in self.replay.held_back:
            self.record(entry, effects, decisive=entry is not None and entry.kind is Kind.MARK)
        self._changed.extend(self._open.values())
        self.host.went_live(self.replay.replayed)

    def _proceed(self) -> None:
        """Does all that needs no waiting, in an order that a replay will repeat.

        Each round lets the flow's code run until it is idle, and begins or aborts what it asked for or cancelled. Then
        it hands the flow one outcome, the oldest that was logged, since a replay hands them over in the log's order.
        If that one is not yet committed, or its value must be fetched, the loop stops, and `advance` comes back. With
        no outcome left, a cancel that the flow is to see comes next, or else the dispatcher may end one wait.

        Steps start only after the loop, so a step that the flow cancels in the same round never begins. Last, if no
        step is running, the claim may end: the flow has returned, the worker is stopping, or it only waits, and parks.
        """
        changed, settled, steps = self._changed, self._settled, self.steps
        while True:
            if self.loop.ready:
                self.main.run_until_idle()
            if cleanup := self.cleanup:
                if cleanup.abrupt:
                    self.end(claims.Cancelled(cleanup.reason, cleanup.note))
                    return
                cleanup.store_seconds()
            if changed:
                self._take_changes()
            if settled:
                if not self._deliver_next():
                    break
            elif cleanup and cleanup.pending:
                if not cleanup.poll():
                    return
            elif changed or not self.waits.poll():
                break
        if steps.queued and not (cleanup and cleanup.pending):
            steps.start_next()
        if not (settled or self._blocked) and (self._idle or not steps.running):
            self._consider_ending()

    def _take_changes(self) -> None:
        """Begins what was asked for and aborts what was cancelled, unless the run is past its limit."""
        if self.delivered + len(self._open) > self.flow.max_steps * self.run.step_budgets:
            self.stopping = claims.Halted(
                "safety", f"run {self.run.run_id} passed its limit of {self.flow.max_steps:,} steps"
            )
            return
        while self._changed:
            operation = self._changed.popleft()
            if operation.settled:
                continue
            if operation.cancelling:
                operation.abort()
            elif self.replay.reusables and (reusable := self.replay.reusable(operation)):
                self.settle(operation, reusable)
            else:
                operation.begin()

    def _deliver_next(self) -> bool:
        sequence, operation, entry = self._settled[0]
        if sequence - (0 if operation.waits_for_commit else _MAX_AHEAD) > self._committed:
            self.host.commit()
            return False
        if not self._deliver(operation, entry):
            return False
        if sequence > self._barrier:
            self._barrier = sequence
        self._settled.popleft()
        return True

    def _deliver(self, operation: Operation, entry: Entry) -> bool:
        """False if the value must be fetched first."""
        data = entry.value
        if operation.result is UNDECODED and is_pointer(data):
            if self._fetched is None:
                self._blocked = True
                self.in_background(self._fetch(data))
                return False
            data, self._fetched = self._fetched, None
        try:
            operation.deliver(entry, data)
        except Misfit as error:
            raise Divergence(replay.logged(entry), f"no longer accepts its result: {error}") from None
        del self._open[entry.key]
        self.loop.advance_clock(entry.at, entry.at + entry.duration)
        self.delivered += 1
        return True

    async def _fetch(self, pointer: bytes) -> None:
        self._fetched = await self.host.fetch(pointer)
        self._blocked = False

    def _consider_ending(self) -> None:
        working = bool(self.steps.running or self.steps.queued)
        if working == self._idle:
            self._idle = not working
            self.host.set_idle(self._idle)
        if self.steps.running or self._lookups:
            return
        if self.main.finished:
            self._blocked = True
            self.main.finish()
        elif self.stopping and (working or self._changed):
            self.end(self.stopping)
        elif not working and not self.waits.unread:
            if not self.waits.any:
                self.main.fail_as_stuck()
            elif self.stopping or not self.waits.ends_soon():
                self.end(self.waits.park())

    def _patience(self) -> int:
        if self.closed:
            return spinning.WHILE_CLOSING
        # If the log has more entries, this code went idle in an earlier claim, so it is slow and not spinning.
        may_be_polling = not self.replay.remaining and (self._open or self.main.returned)
        return spinning.WHILE_AWAITED if may_be_polling else spinning.OTHERWISE

    def _stop_spinning(self, spin: spinning.Spin) -> None:
        if self.replay.remaining:
            self._give_up(Divergence(replay.logged(self.replay.remaining[0]), f"spins at {spin.line}"))
        else:
            self.main.fail(spin.as_error())

    def _give_up(self, error: Exception) -> None:
        if isinstance(error, Divergence):
            self.end(claims.Diverged(str(error)))
        elif isinstance(error, Unavailable | Damaged):
            self.end(claims.storage_trouble(error, self.host.now()))
        else:
            self.end(claims.Halted("error", readable(f"{type(error).__name__}: {error}")))
