"""One call of a step, through its attempts, and the queue in which calls wait to start."""

from __future__ import annotations

import asyncio
import copy
from collections import deque
from collections.abc import Sequence
from contextvars import copy_context
from typing import TYPE_CHECKING, Any

from perdure.engine.host import Postponed
from perdure.engine.operation import Operation
from perdure.engine.scope import Scope, current, flow_scope
from perdure.engine.steps.attempt import Attempt
from perdure.engine.steps.connection_wait import ConnectionWait, open_request
from perdure.engine.steps.interventions import Interventions
from perdure.engine.steps.output import StepOutput, mark_of
from perdure.engine.steps.permits import PermitLine
from perdure.model import claims, codec, units
from perdure.model.entries import COMPLETED, Entry, Kind, Phase
from perdure.model.output import SaveProgress
from perdure.model.text import readable

if TYPE_CHECKING:
    from perdure.engine.execution import Execution
    from perdure.engine.steps.step import Step
    from perdure.model.effects import Effect

Arguments = tuple[tuple[Any, ...], dict[str, Any]]

# A step that is usually quick gets its start mark only when it has run this long.
_MARK_AFTER = 0.25
_POSTPONE: units.Micros = 2_000_000


async def call_step(step: Step[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    scope = current.get()
    if type(scope) is not Scope:
        scope = flow_scope("Awaiting a step that flow code called")
    call = StepCall(scope, step, args, kwargs)
    scope.execution.ask(call)
    return await call.outcome()


class StepCall(Operation):
    kind = Kind.STEP
    output: StepOutput | None = None  # once it has streamed or saved progress
    permit: int | None = None  # of its limit, for its next or present attempt

    def __init__(self, scope: Scope, step: Step[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        Operation.__init__(self, scope, step.name)
        self.step = step
        self.waits_for_commit = not step.pure
        self.context = copy_context()
        self._attempt: Attempt | None = None  # the one that is running
        self.arguments = args, kwargs
        self.mutable = False
        self.set_input(step.signature.bind(args, kwargs), step.signature.input_title)
        for argument in (*args, *kwargs.values()) if kwargs else args:
            if type(argument) not in codec.LEAVES:
                self._set_arguments_apart()
                break

    def _set_arguments_apart(self) -> None:
        """Keeps what the step does to its arguments from reaching the flow, since a replay skips the step."""
        self.mutable = True
        if not self.execution.replay.has_outcome(self.key):
            self._logged_input = self.logged_input()  # before the flow can change them
            self.arguments = self.copy_arguments()

    def copy_arguments(self) -> Arguments:
        encoder = codec.Encoder()
        data = encoder.encode(self.arguments)
        return codec.decode(data, reveal=True) if encoder.exact else copy.deepcopy(self.arguments)

    @property
    def next_attempt(self) -> int:
        """An attempt that a crash or a deploy cut short is made again under the same number."""
        return self.noted.attempt + (self.noted.phase is Phase.RETRYING) if self.noted else 1

    def begin(self) -> None:
        if self.noted and self.execution.steps.interventions.holds(self):
            return  # it backs off, and is begun again afterwards
        if self.noted is None or self.noted.phase is not Phase.WAITING:
            self.execution.steps.enqueue(self)
        else:
            self.execution.waits.add(ConnectionWait(self, self.noted))

    def start_attempt(self) -> Attempt:
        self._attempt = Attempt(self)
        return self._attempt

    def is_running(self, attempt: Attempt) -> bool:
        return self._attempt is attempt

    def open_output(self) -> StepOutput:
        """Any thread may call this."""
        return self.output or vars(self).setdefault("output", StepOutput(self))

    def grant(self, permit: int) -> None:
        self.permit = permit

    def _give_back_permit(self, pause: float = 0) -> None:
        assert self.permit is not None
        self.execution.steps.line_for(self).give_back(self.permit, pause)
        self.permit = None

    def attempt_ended(self, attempt: Attempt, entry: Entry) -> None:
        execution, self._attempt = self.execution, None
        self.step._note_duration(entry.duration)
        if self.permit:
            self._give_back_permit(attempt.retry_after)
        effects = self.output.attempt_ended(entry) if self.output else ()
        if entry.phase is COMPLETED:
            self.result = attempt.result
            if execution.steps.note_completed(self):
                # The flow runs ahead of the commit, so that its end can share it. Flow code has no effects, and nothing
                # that has any begins before the commit. The entry leaves first, in case that code kills the process.
                self.waits_for_commit = False
                execution.settle(self, entry, effects)
                execution.host.send()
            else:
                execution.settle(self, entry, effects)
        elif attempt.missing and not self.cancelling:
            # It waits for the connection in place of failing, and so uses up no retry.
            entry, opening = open_request(self, attempt.missing, entry)
            execution.note(self, entry, [*effects, *opening])
            self.begin()
        elif entry.final:
            execution.settle(self, entry, effects)
        else:
            execution.note(self, entry, effects)
            self.begin()
        # Last, since printed output may be added to the attempt until its entry is written.
        execution.steps.remove(attempt)
        # A settled call that waits for its commit needs no advance here, since the commit brings one.
        if not (self.settled and self.waits_for_commit) or execution.steps.queued:
            execution.advance_soon()

    def attempt_postponed(self, attempt: Attempt, shortage: Postponed) -> None:
        execution, self._attempt = self.execution, None
        execution.steps.remove(attempt)
        if self.permit:
            self._give_back_permit()
        if self.cancelling:
            self.abort()
        else:
            execution.steps.enqueue(self)
        reason = readable(f'Step "{self.key}" is waiting for {shortage}')
        execution.stop(claims.Released("storage", reason, execution.host.now() + _POSTPONE))

    def abort(self) -> None:
        if self._attempt:
            self._attempt.cancel()
        elif self.noted and self.noted.phase is Phase.WAITING:
            self.settle(Phase.CANCELLED, effects=ConnectionWait(self, self.noted).close(), attempt=self.next_attempt)
        else:
            self.settle(Phase.CANCELLED, attempt=self.next_attempt - 1)

    def settle(self, phase: Phase, value: bytes = b"", effects: Sequence[Effect] = (), **more: Any) -> None:
        """Ends it between two attempts: the flow has cancelled it, or an operator has resolved it."""
        if phase is COMPLETED and (self.output or self.execution.replay.has_mark(mark_of(self.key))):
            effects = [*effects, SaveProgress(self.key)]
        Operation.settle(self, phase, value, effects, **more)
        if self.permit:
            self._give_back_permit()
        elif self.step.limit:
            self.execution.steps.line_for(self).withdraw(self)

    def deliver(self, entry: Entry, data: bytes) -> None:
        Operation.deliver(self, entry, data)
        if self.noted or self.key in self.execution.steps.interventions.calls:
            self.execution.steps.interventions.ended(self, entry)

    def decode(self, data: bytes) -> Any:
        return self.step.signature.decode_result(data)


class StepQueue:
    """Starts calls in the order they were made, as far as the flow's limit, the log and the lease allow.

    A call that needs a permit steps aside into the line for its limit, and comes back to the front when it has one.
    """

    def __init__(self, execution: Execution) -> None:
        self._execution = execution
        self._timer: asyncio.TimerHandle | None = None
        self.queued: deque[StepCall] = deque()
        self.running: dict[Attempt, None] = {}
        self.prompts: dict[str, tuple[str, dict[str, Any]]] = {}  # the title and schema that ask for each connection
        self.interventions = Interventions(execution)
        self._room = execution.flow.max_parallel_steps  # less the calls for which a permit is being asked
        self._lines: dict[str, PermitLine] = {}
        self._likely_last = ""
        self.last_completed = ""

    def expect_last(self, key: str) -> None:
        """Tells it the key of the step after which the flow is likely to return. A wrong guess does no harm."""
        self._likely_last = key

    def note_completed(self, call: StepCall) -> bool:
        """Returns whether the flow is likely to return now."""
        self.last_completed = call.key
        return call.key == self._likely_last and len(self.running) == 1 and not self.queued

    def enqueue(self, call: StepCall) -> None:
        self.queued.append(call)

    def put_first(self, call: StepCall) -> None:
        self.queued.appendleft(call)

    def line_for(self, call: StepCall) -> PermitLine:
        limit = call.step.limit
        assert limit
        if limit.name not in self._lines:
            self._lines[limit.name] = PermitLine(self._execution, limit)
        return self._lines[limit.name]

    def keep_room(self) -> None:
        self._room -= 1

    def free_room(self) -> None:
        self._room += 1

    def remove(self, attempt: Attempt) -> None:
        del self.running[attempt]

    def remember_prompt(self, connection: str, title: str, schema: dict[str, Any]) -> None:
        """A step that finds the connection gone asks for it as the flow did."""
        self.prompts[connection] = title, schema

    def start_next(self) -> None:
        execution, queued, running, unmarked = self._execution, self.queued, self.running, []
        while queued and len(running) < self._room:
            call = queued[0]
            if not call.settled:
                if execution.stopping or not (call.step.pure or execution.caught_up()):
                    break
                if not execution.host.may_start():
                    break
                if call.step.limit and not call.permit:
                    self.line_for(call).join(queued.popleft())
                    continue
                attempt = call.start_attempt()
                running[attempt] = None
                # After a crash every step is marked, so that the one at fault is known next time. In a shared process
                # every step looks slow, since it waits for its turn.
                if not (call.step.quick or execution.run.shared) or execution.run.crashes:
                    unmarked.append(attempt)
            queued.popleft()
        if unmarked:
            self.mark(unmarked)
        if running and self._timer is None:
            self._timer = execution.outer.call_later(_MARK_AFTER, self._mark_slow)

    def _mark_slow(self) -> None:
        self._timer = None
        slow, young, now = list[Attempt](), list[Attempt](), self._execution.host.now()
        for attempt in self.running:
            if not attempt.marked:
                (slow if now - attempt.began >= _MARK_AFTER * 0.9e6 else young).append(attempt)
        if slow:
            self.mark(slow)
        if young:
            self._timer = self._execution.outer.call_later(_MARK_AFTER - (now - young[0].began) / 1e6, self._mark_slow)

    def mark(self, attempts: list[Attempt]) -> None:
        """Logs that they have started."""
        for attempt in attempts:
            attempt.log_start()
        self._execution.host.send()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        for attempt in self.running:
            attempt.task.cancel()
