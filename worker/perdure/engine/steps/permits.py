"""A run's calls that need a permit of one limit.

The run has one place in the limit's queue, for the first of these calls, and goes to the back when that has its permit.
So a run with a thousand calls takes turns with a run that has one. Nothing about a permit is logged: a later claim
asks again, and finds the place that the run had.
"""

from __future__ import annotations

import asyncio
from collections import deque
from contextlib import nullcontext
from typing import TYPE_CHECKING

from perdure.model import units
from perdure.model.permits import (
    MAX_PAUSE,
    LeaveQueue,
    Limit,
    PermitAnswer,
    ReturnPermit,
    TakePermit,
    permit_topic,
    terms_of,
)

if TYPE_CHECKING:
    from perdure.engine.execution import Execution
    from perdure.engine.steps.call import StepCall
    from perdure.model.inbox import Message


class PermitLine:
    """While the run waits for its turn, this is one of its open waits."""

    until: units.Micros | None = None

    def __init__(self, execution: Execution, limit: Limit) -> None:
        self._execution = execution
        self._limit = limit
        self.key = self.topic = permit_topic(limit.name)
        self._calls: deque[StepCall] = deque()
        self._in_order = asyncio.Lock()
        self._taken = 0
        self._asking = False
        self._parks_at: units.Micros | None = None  # set while the run has a place in the queue

    def join(self, call: StepCall) -> None:
        """Takes a call that could start now, but for its permit."""
        if not self._calls or self._calls[0] is not call:
            self._calls.append(call)
        if self._calls[0] is call:
            assert call.step.limit
            self._limit, self._asking = call.step.limit, True
            self._execution.steps.keep_room()
            self._execution.look_up(self._ask(call.key))

    async def _ask(self, step: str) -> None:
        limit, steps = self._limit, self._execution.steps
        async with self._in_order:
            request = TakePermit(limit.name, limit.rate, limit.concurrency, step, self._taken + 1)
            answer = await self._execution.host.permit(request)
        steps.free_room()
        self._asking = False
        self._skip_cancelled()
        if answer.granted:
            self._taken, self._parks_at = self._taken + 1, None
            self._hand_out()
        elif self._calls:
            self._wait(answer)
        else:
            self._leave()

    def _hand_out(self) -> None:
        if not self._calls:
            return self.give_back(self._taken)
        call = self._calls.popleft()
        call.grant(self._taken)
        self._skip_cancelled()
        if self._calls:
            self._ask_again()
        return self._execution.steps.put_first(call)

    def _wait(self, answer: PermitAnswer) -> None:
        """A deadline keeps the run in its process, which is worth it only if its turn may come soon."""
        host = self._execution.host
        self._parks_at = self._parks_at or host.now() + units.micros(host.linger)
        until = answer.opens_at or self._parks_at
        self.until = until if answer.near and host.now() < self._parks_at >= until else None
        self._execution.waits.add(self)

    def _ask_again(self) -> None:
        """By way of the run's own queue, so that no permit is taken for a call that has no room to start."""
        self._execution.waits.remove(self)
        self._execution.steps.put_first(self._calls[0])

    def take(self, message: Message) -> None:
        self._ask_again()

    def expire(self) -> None:
        self._ask_again()

    def describe(self) -> str:
        limit = self._limit
        return f'a permit of the limit "{limit.name}" ({terms_of(limit)}) for step "{self._calls[0].key}"'

    def withdraw(self, call: StepCall) -> None:
        """The call has been cancelled."""
        if self._calls and self._calls[0] is call and not self._asking:
            self._skip_cancelled()
            if self._calls:
                self._ask_again()
            else:
                self._leave()

    def _skip_cancelled(self) -> None:
        while self._calls and self._calls[0].settled:
            self._calls.popleft()

    def _leave(self) -> None:
        self._parks_at = None
        self._execution.waits.remove(self)
        self._execution.look_up(self._tell(LeaveQueue(self._limit.name)))

    def give_back(self, permit: int, pause: float = 0) -> None:
        if pause or self._limit.concurrency:
            self._execution.look_up(self._tell(ReturnPermit(self._limit.name, permit, min(pause, MAX_PAUSE))))

    async def _tell(self, request: LeaveQueue | ReturnPermit) -> None:
        """The run's next request must not overtake its leaving, nor a pause."""
        async with self._in_order if isinstance(request, LeaveQueue) or request.pause else nullcontext():
            await self._execution.host.permit(request)
