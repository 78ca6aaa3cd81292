"""Back-offs, and what an operator may do about a step that has no outcome yet: retry it now, or resolve it.

A back-off is shown in the database, by an effect, and the operator's word comes back through the run's inbox. Reading
the inbox costs a query, so a run listens only when it has a reason to: one of its steps is backing off, or a message
has come while a step is unfinished.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

from perdure.engine.steps.connection_wait import ConnectionWait
from perdure.model import claims, failures
from perdure.model.effects import BackOff, Consume, Effect, EndBackOff
from perdure.model.entries import Entry, Phase
from perdure.model.errors import AppError, StepError
from perdure.model.interventions import TOO_LATE, TOPIC, Intervention, result_schema
from perdure.model.text import readable

if TYPE_CHECKING:
    from perdure.engine.execution import Execution
    from perdure.engine.signature import Signature
    from perdure.engine.steps.call import StepCall
    from perdure.model.inbox import Message
    from perdure.model.schemas import Schema
    from perdure.model.units import Micros

# A back-off this short is over before anybody could look, unless the step goes on failing.
_BRIEF: Micros = 250_000
_BRIEF_ATTEMPTS = 2


class _Hold:
    """Keeps a call from going on until a time. Messages that were sent before then come first."""

    def __init__(self, call: StepCall, until: Micros) -> None:
        self._call = call
        self.key = call.key
        self.until: Micros | None = until
        self.over = False

    def describe(self) -> str:
        return f'attempt {self._call.next_attempt} of step "{self.key}"'

    def expire(self) -> None:
        self.over = True
        self._call.begin()


class Interventions:
    """One listener for all the steps of a claim."""

    key = ":operator"
    topic = TOPIC
    until: Micros | None = None

    def __init__(self, execution: Execution) -> None:
        self._execution = execution
        self.calls: dict[str, StepCall] = {}  # those that an operator can know of, until the flow has their outcome
        self._holds: dict[str, _Hold] = {}
        self._listening = False
        self._woken = False

    def holds(self, call: StepCall) -> bool:
        """Whether a call that the log knows of must wait before it goes on. If so, it is begun again later."""
        execution, noted = self._execution, call.noted
        assert noted
        self.calls[call.key] = call
        if (hold := self._holds.pop(call.key, None)) and hold.over:
            return False
        backs_off, now = noted.phase is Phase.RETRYING, execution.host.now()
        if noted.epoch < execution.run.epoch and (backs_off or execution.run.mail or self._woken):
            self._listen()  # an outcome may have come while no worker had the run
        elif not backs_off:
            return False
        if backs_off and (noted.attempt > _BRIEF_ATTEMPTS or noted.until - noted.at - noted.duration >= _BRIEF):
            # Also in a later claim: a failure that the daemon logged for a step that it killed came with no effect.
            execution.record(None, [_back_off(call, noted, noted.until)])
            if noted.until > now:
                self._listen()
        self._hold(call, noted.until if backs_off else now)
        return True

    def _hold(self, call: StepCall, until: Micros) -> None:
        # No earlier than now, or an overdue attempt would overtake an outcome that was given while the run was stopped.
        hold = self._holds[call.key] = _Hold(call, max(until, self._execution.host.now()))
        self._execution.waits.add_alarm(hold)

    def _release(self, call: StepCall) -> None:
        if hold := self._holds.pop(call.key, None):
            self._execution.waits.remove_alarm(hold)

    def wake(self) -> None:
        """A message has come, which may be about a step that is running."""
        self._woken = True
        self.calls.update({attempt.key: attempt.call for attempt in self._execution.steps.running if attempt.marked})
        if self.calls:
            self._listen()

    def ended(self, call: StepCall, outcome: Entry) -> None:
        """The flow is given the call's outcome, live or from the log."""
        execution = self._execution
        self.calls.pop(call.key, None)
        self._release(call)
        if not self.calls:
            self._stop_listening()
        retried = outcome.attempt > 1 or (call.noted and call.noted.phase is Phase.RETRYING)
        # The claim before this one may have ended between the outcome's commit and this.
        if retried and outcome.epoch >= execution.run.epoch - 1:
            execution.record(None, [EndBackOff(call.key)])

    def _listen(self) -> None:
        if not self._listening:
            self._listening = True
            self._execution.waits.add(self)
            self._execution.waits.remove_alarm(self)  # the run does not wait for an operator

    def _stop_listening(self) -> None:
        if self._listening:
            self._listening = False
            self._execution.waits.remove(self)

    def describe(self) -> str:
        return "an operator"

    def expire(self) -> None:
        raise AssertionError("It has no deadline.")

    def take(self, message: Message) -> None:
        # Listening anew has the inbox read again before a hold ends, also if the next message is of the same instant.
        self._stop_listening()
        self._listen()
        told, consume = Intervention.decode(message.value), Consume([message.id])
        call = self.calls.get(told.key) if told.run_id == self._execution.run.run_id else None
        if call and (call.settled or call.cancelling):
            call = None
        if told.action == "retry":
            self._retry(call, told, consume)
        elif call is None:
            self._refuse(told, TOO_LATE, consume)
        else:
            self._resolve(call, told, consume)

    def _retry(self, call: StepCall | None, told: Intervention, consume: Effect) -> None:
        execution, noted = self._execution, call.noted if call and call.key in self._holds else None
        if not (call and noted and noted.phase is Phase.RETRYING and noted.attempt == told.attempt):
            execution.record(None, [consume], decisive=True)  # the attempt that it asks for has begun
            return
        # Logged, so that the back-off stays over if the claim ends before the attempt begins.
        now = execution.host.now()
        started = call.entry(Phase.STARTED, now, attempt=call.next_attempt)
        execution.note(call, started, [consume, _back_off(call, noted, now)])
        self._hold(call, now)  # an outcome may be the next message

    def _resolve(self, call: StepCall, told: Intervention, consume: Effect) -> None:
        execution = self._execution
        try:
            phase, value = _outcome(call, told)
        except Exception as error:  # a validator may raise anything
            self._refuse(told, f"it does not fit the step's result: {error}", consume)
            return
        if any(attempt.call is call for attempt in execution.steps.running):
            # Only the end of its process is sure to stop a step. The next claim finds the message before it starts one.
            self._stop_listening()
            execution.in_background(self._end_claim(f'Step "{call.key}" was stopped, since {told.by} resolved it'))
            return
        self._release(call)
        noted, effects = call.noted, [consume, EndBackOff(call.key)]
        if noted and noted.phase is Phase.WAITING:
            effects += ConnectionWait(call, noted).close()
        call.settle(phase, value, effects, attempt=noted.attempt if noted else 1, ref=told.by)

    async def _end_claim(self, reason: str) -> None:
        """Runs as a task, since a claim cannot end in the middle of a round."""
        self._execution.end(claims.Released("step_killed", readable(reason)))

    def _refuse(self, told: Intervention, why: str, consume: Effect) -> None:
        self._execution.main.transcript.add("error", readable(f"{told.refusal}, since {why}."), {})
        self._execution.record(None, [consume], decisive=True)


def _outcome(call: StepCall, told: Intervention) -> tuple[Phase, bytes]:
    if told.action == "fail":
        error = StepError(told.message, code="RESOLVED", retryable=False)
        return Phase.FAILED, failures.encode_failure(error, failures.describe(error, call.key))
    # Stored as if the step had returned it, so that a replay does not validate it again.
    return Phase.COMPLETED, call.step.signature.store_result(call.decode(told.value), must_keep_class=False)[0]


def _back_off(call: StepCall, failure: Entry, until: Micros) -> BackOff:
    error = failures.decode_error(failure.value)
    return BackOff(
        key=call.key,
        step=failure.name,
        code=error.code,
        message=readable(error.message, 1000),
        attempt=failure.attempt,
        failed_at=failure.at + failure.duration,
        until=until,
        schema=_schema(call.step.signature),
    )


@functools.lru_cache(maxsize=1024)
def _schema(signature: Signature) -> Schema:
    try:
        return result_schema(signature.annotation("return"))
    except AppError:
        return {}
