"""Child runs, and `continue_as`."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Generic, NoReturn, TypeVar

from msgspec.structs import replace

from perdure.engine.cleanup import enclosing
from perdure.engine.operation import Operation
from perdure.engine.scope import FlowError, Scope, flow_scope
from perdure.engine.waits.wait import Wait
from perdure.model import codec, failures
from perdure.model.effects import CancelChild, Effect, NewRun, StartChild
from perdure.model.entries import Entry, Kind, Phase
from perdure.model.errors import InvalidInput, RunCancelled, RunFailed
from perdure.model.inbox import Message, child_topic
from perdure.model.replay.children import RESUME, spawned_key

if TYPE_CHECKING:
    from perdure.engine.execution import Execution
    from perdure.engine.flow import Flow, FlowCall

R = TypeVar("R")


class ChildWait(Wait):
    """A wait for the end of the run that `ref` names."""

    kind = Kind.CHILD

    def __init__(self, scope: Scope, name: str, flow_name: str) -> None:
        super().__init__(scope, name, None)
        self.flow_name = flow_name

    def describe(self) -> str:
        return f"its child {self.flow_name} ({self.ref[:8]})"

    def take(self, message: Message) -> None:
        self.settle(Phase.FAILED if message.failed else Phase.COMPLETED, message.value)

    def decode_failure(self, data: bytes) -> BaseException:
        if not self.ref:  # it could not be started
            return super().decode_failure(data)
        error = failures.decode_error(data)
        return RunCancelled(self.ref, error.message) if error.code == "CANCELLED" else RunFailed(self.ref, error)


class ChildResult(ChildWait):
    def __init__(self, scope: Scope, name: str, flow: Flow[..., Any], run_id: str | None = None) -> None:
        super().__init__(scope, name, flow.name)
        self._flow = flow
        self.ref = run_id or self.execution.replay.reference(self.key) or str(uuid.uuid4())
        self.topic = child_topic(self.ref)

    def decode(self, data: bytes) -> Any:
        return self._flow.signature.decode_result(data)


class AwaitedChild(ChildResult):
    def __init__(self, scope: Scope, call: FlowCall[Any]) -> None:
        super().__init__(scope, call.flow.name, call.flow)
        self._start = _start(self, call, self.ref, detached=False)

    def opening_effects(self) -> Sequence[Effect]:
        return [self._start]

    def abort(self) -> None:
        execution = self.execution
        if self.noted and execution.cleanup and execution.cleanup.told:
            # The child may have clean-up of its own, which comes before its parent's.
            execution.record(None, [CancelChild(self.ref)], decisive=True)
            execution.waits.add(self)
        else:
            self.settle(Phase.CANCELLED, effects=[CancelChild(self.ref)] if self.noted else ())

    def take(self, message: Message) -> None:
        if self.cancelling and message.failed:
            self.settle(Phase.CANCELLED)
        else:
            super().take(message)


def _start(operation: Operation, call: FlowCall[Any], run_id: str, *, detached: bool) -> StartChild:
    operation.set_input(call.arguments, f"The input of {call.flow.name}")
    # The child's seed comes from the parent's, so a retry of the parent repeats the child's idempotency keys.
    seed = operation.execution.derive(operation.execution.replay.seed_key(operation))
    resumes = operation.execution.replay.child_to_resume(operation)
    return StartChild(_new_run(operation.execution, call, run_id, seed), detached, resumes)


def _new_run(execution: Execution, call: FlowCall[Any], run_id: str, seed: str) -> NewRun:
    execution.add_callee(call.flow)
    return call.new_run(id=run_id, seed=seed)


class Spawn(Operation):
    kind = Kind.CHILD

    def __init__(self, scope: Scope, call: FlowCall[Any]) -> None:
        super().__init__(scope, f"spawn:{call.flow.name}")
        self.start = _start(self, call, str(uuid.uuid4()), detached=True)

    def begin(self) -> None:
        self.settle(Phase.COMPLETED, effects=[self.start], ref=self.start.run.id)

    def deliver(self, entry: Entry, data: bytes) -> None:
        self.result = entry.ref
        super().deliver(entry, data)


class SpawnedResult(ChildResult):
    """The wait of `Child.result`. In a replay, the first one resumes a child that had failed or was cancelled."""

    def __init__(self, scope: Scope, flow: Flow[..., Any], spawned: str, newest: str, run: NewRun | None) -> None:
        replay = scope.execution.replay
        link = replay.take_child_link(spawned_key(spawned))
        super().__init__(scope, f"result:{flow.name}", flow, link.ref if link else newest)
        self._start: Sequence[Effect] = ()
        if link and link.phase is RESUME and run:
            self.ref = str(uuid.uuid4())
            self._start = [StartChild(replace(run, id=self.ref), True, link.ref)]
        self.ref = replay.reference(self.key) or self.ref
        self.topic = child_topic(self.ref)
        if self.ref != spawned:
            self._logged_input = codec.encode({"spawned": spawned})  # for a replay of this run; it is not compared

    def opening_effects(self) -> Sequence[Effect]:
        return self._start

    def abort(self) -> None:
        # The child must exist for a later wait, since a spawned run goes on whether or not it is awaited.
        self.settle(Phase.CANCELLED, effects=() if self.noted else self._start)

    def deliver(self, entry: Entry, data: bytes) -> None:
        self.ref = entry.ref
        super().deliver(entry, data)


class Cancellation(Operation):
    kind = Kind.CHILD

    def __init__(self, scope: Scope, name: str, run_id: str) -> None:
        super().__init__(scope, name)
        self._run_id = run_id

    def begin(self) -> None:
        self.settle(Phase.COMPLETED, effects=[CancelChild(self._run_id)], ref=self._run_id)


class Child(Generic[R]):
    """A spawned run. It outlives its parent, unless the parent is cancelled."""

    def __init__(self, flow: Flow[..., R], run_id: str, run: NewRun | None = None) -> None:
        self._flow = flow
        self._run = run  # what started it
        self._newest = run_id  # another run, once a replay has resumed the child
        self.id = run_id

    async def result(self) -> R:
        """Waits for the child to end, and returns its result. Raises RunFailed or RunCancelled."""
        wait = SpawnedResult(flow_scope("Child.result"), self._flow, self.id, self._newest, self._run)
        self._newest = wait.ref
        try:
            return await wait.perform()  # type: ignore[no-any-return]
        finally:
            self._newest = wait.ref  # a reused outcome may have named another

    async def cancel(self) -> None:
        """Cancels the child, unless it has already ended."""
        await Cancellation(flow_scope("Child.cancel"), f"cancel:{self._flow.name}", self._newest).perform()


async def await_child(call: FlowCall[Any]) -> Any:
    return await AwaitedChild(flow_scope(f"Awaiting {call.flow.name}(...)"), call).perform()


def _checked(call: FlowCall[R], what: str) -> FlowCall[R]:
    if not hasattr(call, "new_run"):
        raise InvalidInput(f"{what} takes a call of a @flow, such as ship(order_id); got {call!r}.")
    return call


async def spawn(call: FlowCall[R]) -> Child[R]:
    """Starts a child run without waiting for it: `child = await spawn(ship(order))`.

    Await `child.result()` later if you need its result.
    """
    operation = Spawn(flow_scope("perdure.spawn"), _checked(call, "spawn"))
    return Child(call.flow, await operation.perform(), operation.start.run)


async def continue_as(call: FlowCall[Any]) -> NoReturn:
    """Ends this run and goes on in a new one with an empty log. Signals, events, state and tags carry over."""
    execution = flow_scope("perdure.continue_as").execution
    if "key" in _checked(call, "continue_as").start_options:
        raise InvalidInput("A continuation cannot have a key of its own: its chain is known by its first run's.")
    if enclosing.get():
        raise FlowError("continue_as inside a saga would forget its undo steps. Call it after the block.")
    run = _new_run(execution, call, str(uuid.uuid4()), execution.derive(":continue"))
    execution.main.continue_as(run)
    await execution.loop.create_future()  # until the engine cancels the flow
    raise AssertionError
