"""Whether this build takes a run's input, or leaves the run to another build."""

from __future__ import annotations

import asyncio
from typing import TYPE_CHECKING, Any

from perdure.model import claims, inputs
from perdure.model.inbox import Wanted
from perdure.model.text import readable
from perdure.model.typed import Misfit
from perdure.model.unknown_fields import drops_fields

if TYPE_CHECKING:
    from perdure.engine.execution import Execution


class Admission:
    def __init__(self, execution: Execution) -> None:
        self._execution = execution
        self._decision: asyncio.Future[None] | None = None

    @property
    def undecided(self) -> bool:
        """While it is, the run must not go live: a claim that passes it on leaves nothing behind."""
        return self._decision is not None and not self._decision.done()

    async def arguments(self, given: Any) -> dict[str, Any]:
        """Awaited in the flow's task. It never returns if the run is passed on."""
        execution = self._execution
        flow, run = execution.flow, execution.run
        may_pass_on = flow.in_code and run.reason != claims.LAST_RESORT
        try:
            arguments = flow.parameters.convert(given)
        except Misfit as misfit:
            if not flow.in_code:
                raise
            assert run.input is not None
            # If the run has a log, some build has taken this input before.
            if execution.replay.remaining or inputs.is_for_other_code(flow.spec, run.input):
                reason = f"{misfit} The run was started for other code, and goes on when a worker has that."
                await self._pass_on(claims.Diverged(readable(reason), by_input=True))
            elif may_pass_on:
                await self._pass_on(claims.Released("declined", readable(str(misfit))))
            raise
        if may_pass_on and drops_fields(given, arguments):
            ending = claims.Released("deferred", "Its input has fields that only a newer build may know")
            await self._pass_on(ending, only_to_newer=True)
        return arguments

    def _pass_on(self, ending: claims.Ending, *, only_to_newer: bool = False) -> asyncio.Future[None]:
        execution = self._execution
        decision = self._decision = execution.loop.create_future()

        async def decide() -> None:
            if only_to_newer and not (await execution.host.read_inbox(Wanted({}, [], []))).newer_build:
                decision.set_result(None)
            else:
                execution.end(ending)

        execution.in_background(decide())
        return decision
