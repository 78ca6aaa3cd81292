"""A child run of a flow whose code is not at hand.

The flow is looked up only when the child is started, so a replay does not care which version is active by then.
"""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from perdure.engine.waits.children import ChildWait
from perdure.model import codec, failures, inputs
from perdure.model.effects import CancelChild, Effect, StartChild
from perdure.model.entries import Entry, Phase
from perdure.model.errors import ErrorInfo, InvalidInput, NotFound
from perdure.model.inbox import child_topic

if TYPE_CHECKING:
    from perdure.engine.scope import Scope


class ChildByName(ChildWait):
    """Its result is the child's, or if it does not `wait`, the child's id."""

    def __init__(self, scope: Scope, name: str, flow: str, given: Any, version: int | None, *, wait: bool) -> None:
        super().__init__(scope, name, flow)
        self._version, self._wait = version, wait
        self.set_input({"flow": flow, "input": given}, f"The input of {flow}")
        self._given = codec.encode(given)  # as it is now: the flow's code goes on during the lookup
        self._start: Sequence[Effect] = ()

    def begin(self) -> None:
        if self.noted:
            self._await_child(self.noted.ref)
        else:
            self.execution.look_up(self._start_child())

    async def _start_child(self) -> None:
        execution = self.execution
        try:
            spec = await execution.host.find_flow(self.flow_name, self._version)
            parameters = inputs.Parameters.from_schema(spec.name, spec.input_schema)
            given, seed = codec.decode(self._given, reveal=True), execution.derive(execution.replay.seed_key(self))
            run = inputs.new_run(spec, parameters, given, id=str(uuid.uuid4()), seed=seed)
        except (NotFound, InvalidInput) as error:
            if not self.settled:
                self.fail(error, ErrorInfo(error.code, failures.describe(error).message, step=self.key))
            return
        if self.settled:
            return
        self._start = [StartChild(run, not self._wait, execution.replay.child_to_resume(self))]
        if self._wait:
            self._await_child(run.id)
        else:
            self.ref = run.id
            self.settle(Phase.COMPLETED, effects=self._start)

    def _await_child(self, run_id: str) -> None:
        self.ref, self.topic = run_id, child_topic(run_id)
        super().begin()

    def opening_effects(self) -> Sequence[Effect]:
        return self._start

    def abort(self) -> None:
        self.ref = self.noted.ref if self.noted else ""
        self.settle(Phase.CANCELLED, effects=[CancelChild(self.ref)] if self.ref else ())

    def deliver(self, entry: Entry, data: bytes) -> None:
        self.ref = entry.ref
        if not self._wait:
            self.result = entry.ref
        super().deliver(entry, data)
