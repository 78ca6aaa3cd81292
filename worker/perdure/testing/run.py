"""A handle on a run in the simulator."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

from msgspec.structs import replace

from perdure.client import timeline
from perdure.engine.waits.handlers import read_answer
from perdure.model import codec, failures, units
from perdure.model.answers import check_message, encode_answer, find_wait, not_answered_yet, unanswered
from perdure.model.errors import ErrorInfo, Refused, RunCancelled, RunFailed
from perdure.model.inbox import Decision
from perdure.model.interventions import NO_VALUE
from perdure.model.runs import LogLine, Status, StepInfo, UnreadSignal, WaitInfo
from perdure.model.text import readable
from perdure.testing import operating, output, replays
from perdure.testing.errors import Stuck

if TYPE_CHECKING:
    from collections.abc import AsyncGenerator

    from perdure.model.output import Progress, StreamItem
    from perdure.model.permits import HeldBack
    from perdure.testing.memory_daemon import MemoryDaemon
    from perdure.testing.stored_run import StoredRun

R = TypeVar("R")


class RunView:
    """What can be read of a run as it stands. It follows the run through `continue_as`."""

    def __init__(self, daemon: MemoryDaemon, run: StoredRun) -> None:
        self._daemon = daemon
        self._run = run

    def __repr__(self) -> str:
        return f"<run of {self.flow}, {self.status}{f': {self.reason}' if self.reason else ''}>"

    @property
    def id(self) -> str:
        """The run's id, which stays the same through `continue_as`."""
        return self._run.id

    @property
    def warnings(self) -> list[str]:
        """For a run that `replay` made: why the replay may be unwise."""
        return self._run.warnings

    @property
    def flow(self) -> str:
        """The name of the run's flow."""
        return self._run.flow.name

    @property
    def status(self) -> Status:
        """The run's status now, such as `Status.WAITING` or `Status.COMPLETED`."""
        return self._run.status

    @property
    def reason(self) -> str | None:
        """Why it is blocked, or why it was cancelled."""
        return self._run.shown_reason

    @property
    def cancelling(self) -> bool:
        """Whether it has been cancelled, and is cleaning up."""
        return self._run.cancelling

    @property
    def held_by(self) -> str | None:
        """While it waits for its exclusive key, the id of the run that holds it."""
        return self._daemon.store.keys.held_by(self._run)

    @property
    def error(self) -> ErrorInfo | None:
        """Why the run failed, or None if it has not."""
        outcome = self._run.outcome
        return failures.decode_error(outcome.value) if outcome and self.status is Status.FAILED else None

    @property
    def state(self) -> Any:
        """The run's declared state as last stored, or None if it has none."""
        data = self._run.state
        return None if data is None else self._daemon.code_of(self._run.flow).convert_state(codec.decode(data))

    @property
    def tags(self) -> list[str]:
        """The tags that the run was started with, and those that it has added."""
        return list(self._run.tags)

    @property
    def spent(self) -> float:
        """The total that the run has reported with `perdure.spend`."""
        return self._run.spent

    @property
    def steps(self) -> list[StepInfo]:
        """Its steps, waits and children, in the order in which they began."""
        run, found = self._run, []
        for log in (*run.earlier_logs, run.log):
            whole = [replace(entry, value=self._daemon.store.get_value(entry.value)) for entry in log]
            found += timeline.steps(whole, [], run.status if log is run.log else Status.COMPLETED)
        for step in found:
            # A crashed run is taken on at once, so a step that has begun is running.
            if step.status == "pending":
                step.status = "running"
        return found

    @property
    def logs(self) -> list[LogLine]:
        """What it wrote with `perdure.log`, and the signals that it ignored."""
        return [line for log in (*self._run.earlier_logs, self._run.log) for line in timeline.lines(log)]

    @property
    def waits(self) -> list[WaitInfo]:
        """Its open approvals and forms."""
        return [
            WaitInfo(
                run_id=self.id,
                key=wait.key,
                kind=wait.kind,
                title=wait.title or "",
                link=wait.link,
                schema=wait.schema,
                opened_at=units.to_datetime(opened),
                until=None if wait.until is None else units.to_datetime(wait.until),
            )
            for wait, opened in self._run.waits.values()
            if wait.link
        ]

    @property
    def unread(self) -> list[UnreadSignal]:
        """The signals that it has not taken, oldest first."""
        return [
            UnreadSignal(
                name=message.topic.removeprefix("signal:"),
                payload=codec.decode(message.value),
                sent_at=units.to_datetime(message.at),
                asked=bool(message.ask),
            )
            for message in self._run.inbox.values()
            if message.topic.startswith("signal:")
        ]

    @property
    def progress(self) -> list[Progress]:
        """What its steps that have not completed last gave `perdure.progress`."""
        return self._run.output.progress(self._run.part.id)

    @property
    def held_back(self) -> list[HeldBack]:
        """The limits in whose queues it waits."""
        return self._daemon.store.permits.held_back(self._run)

    def streamed(self, name: str = "default") -> list[StreamItem]:
        """The items that one of its streams has so far."""
        return self._run.output.read(name, None)

    @property
    def children(self) -> list[Self]:
        """Handles on the child runs that it has started."""
        return [self._sibling(child) for child in self._run.children]

    def _sibling(self, run: StoredRun) -> Self:
        return type(self)(self._daemon, run)


class SimulatedRun(RunView, Generic[R]):
    """A run in a simulator, from `Simulator.start`.

    Each action returns once every run has gone as far as it can. Only `result` and `ask` skip time.
    """

    async def result(self, timeout: units.Duration | None = None) -> R:
        """Skips time until it ends. Raises RunFailed, RunCancelled, Stuck, or TimeoutError after simulated time."""
        __tracebackhide__ = True
        daemon, run = self._daemon, self._run
        limit = None if timeout is None else daemon.clock.now + units.micros(units.seconds(timeout, "timeout"))
        await daemon.skip(limit, until=lambda: run.status.finished or run.status is Status.PAUSED)
        if run.outcome is None:
            if limit is not None and run.status is not Status.PAUSED:
                raise TimeoutError(f"The run of {self.flow} has not ended after {timeout}. {self.reason or ''}".strip())
            raise Stuck(f"The run of {self.flow} cannot end. {' '.join(_hold_ups(run))}")
        if run.status is Status.CANCELLED:
            raise RunCancelled(self.id, run.reason or "")
        if error := self.error:
            failed = RunFailed(self.id, error)
            if error.traceback:
                failed.add_note(error.traceback)
            raise failed
        result: R = daemon.code_of(run.flow).signature.decode_result(daemon.store.get_value(run.outcome.value))
        return result

    def stream(self, name: str = "default", *, after: str | None = None) -> AsyncGenerator[StreamItem, None]:
        """Yields a stream's items until the run ends, skipping time whenever there is no next one. Raises Stuck."""
        return output.follow(self._daemon, self._run, name, after)

    async def latest(self) -> Self:
        """Returns this handle, which follows the run through `continue_as` as it is."""
        return self

    async def signal(self, name: str, payload: Any = None, *, key: str | None = None, connection: Any = None) -> None:
        """Sends a signal, which is kept until the flow takes it. Raises Refused if the run has finished.

        A repeat with the same name and `key` is dropped. There is no database here, so `connection` is ignored.
        """
        if not self._daemon.store.messages.post(self._run, name, check_message(name, payload, key), key):
            raise self._refusal("receive a signal")
        await self._daemon.settle()

    async def ask(
        self, name: str, payload: Any = None, *, key: str | None = None, timeout: units.Duration | None = None
    ) -> Any:
        """Sends a signal, skips time until it is answered, and returns the answer, as `Run.ask` does.

        Raises Stuck if nothing could ever answer it, and there is no `timeout`.
        """
        __tracebackhide__ = True
        daemon, run, whose = self._daemon, self._run, f"The run of {self.flow}"
        limit = None if timeout is None else daemon.clock.now + units.micros(units.seconds(timeout, "timeout"))
        messages = daemon.store.messages
        key = messages.new_key() if key is None else key
        if not messages.post(run, name, check_message(name, payload, key), key, ask=True):
            raise self._refusal("be asked")
        await daemon.skip(limit, until=lambda: messages.outcome(run, name, key) is not None)
        if (outcome := messages.outcome(run, name, key)) is None:
            if limit is not None:
                raise not_answered_yet(whose, name, key)
            raise Stuck(f'{whose} cannot answer "{name}". {" ".join(_hold_ups(run))}')
        status, data = outcome
        if data is None:
            raise unanswered(whose, name, status)
        return read_answer(status, data, daemon.code_of(run.flow).handlers.get(name))

    async def approve(self, *, by: str | None = None, comment: str | None = None, step: str | None = None) -> None:
        """Approves its open approval. `step` is the key of the one meant, if there are several."""
        await self._answer("approval", step, Decision(True, by, comment))

    async def reject(self, *, by: str | None = None, comment: str | None = None, step: str | None = None) -> None:
        """Rejects its open approval. `step` is the key of the one meant, if there are several."""
        await self._answer("approval", step, Decision(False, by, comment))

    async def submit(self, value: Any, *, step: str | None = None) -> None:
        """Fills in its open form. Raises InvalidInput, naming the field, if the value does not fit."""
        await self._answer("form", step, value)

    async def pause(self) -> None:
        """Pauses a run. Steps in flight finish first, and a waiting run keeps its timers and signals."""
        if self.status not in (Status.PENDING, Status.RUNNING, Status.WAITING):
            raise self._refusal("be paused")
        self._daemon.pause(self._run)
        await self._daemon.settle()

    async def resume(self) -> None:
        """Lets a paused run go on, or takes back a pause that has not happened yet."""
        if self._run.pause_requested:
            self._run.pause_requested = False
        elif self.status is Status.PAUSED:
            self._daemon.store.unpause(self._run)
        else:
            raise self._refusal("be resumed")
        await self._daemon.settle()

    async def replay(self, *, from_failed: bool = False, from_step: str | None = None) -> Self:
        """Makes a new run from this finished one: from the start, or reusing what came before a step."""
        new = replays.replay(self._daemon, self._run, from_failed=from_failed, from_step=from_step)
        await self._daemon.settle()
        return self._sibling(new)

    async def retry(self, *, step: str | None = None) -> None:
        """Tries its steps that are backing off now, or only the one with this name or key."""
        await operating.retry(self._daemon, self._run, step)

    async def resolve(self, step: str, *, value: Any = NO_VALUE, fail: str | None = None) -> bool:
        """Gives an unfinished step its result, or a message to fail with.

        Returns False if the run cannot take that yet, as while it is paused. It then does so when it goes on.
        """
        return await operating.resolve(self._daemon, self._run, step, value, fail)

    async def cancel(self, reason: str | None = None, *, force: bool = False) -> None:
        """Cancels an unfinished run, its running steps and its children.

        A flow with `cleanup`, or inside a saga, first cleans up. `force` ends it and its descendants at once.
        """
        self._refuse_if_finished("be cancelled")
        self._daemon.store.cancel(self._run, readable(reason or "Cancelled by user"), force=force)
        await self._daemon.settle()

    def _refuse_if_finished(self, action: str) -> None:
        if self.status.finished:
            raise self._refusal(action)

    def _refusal(self, action: str) -> Refused:
        return Refused(f"The run of {self.flow} is {self.status}, so it cannot {action}.")

    async def _answer(self, kind: str, key: str | None, value: Any) -> None:
        if not (wait := find_wait(self.waits, kind, key, f"The run of {self.flow}")):
            why = self.error.message if self.error else self.reason or ""
            named = f"{kind} {key}" if key else kind
            raise Refused(f"The run of {self.flow} is {self.status} and has no open {named}. {why}".strip())
        data = encode_answer(wait, value)
        opened, _ = self._run.waits.pop(wait.key)
        self._daemon.store.post(self._run, opened.topic, data)
        await self._daemon.settle()


def _hold_ups(run: StoredRun) -> list[str]:
    own = [f"{reason.removesuffix('.')}."] if (reason := run.shown_reason) else []
    for child in [child for child in run.children if not child.status.finished][:3]:
        own += [f"Its child {child.flow.name} is {child.status}.", *_hold_ups(child)]
    return own
