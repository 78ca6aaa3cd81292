"""A handle on one run."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Mapping
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from perdure.client import intervening, joining, messages, reading, timeline
from perdure.client.chain_logs import LineReader
from perdure.client.streams import StreamReader
from perdure.engine.waits.handlers import read_answer
from perdure.model import codec, failures, units
from perdure.model.answers import encode_answer, find_wait, not_answered_yet
from perdure.model.errors import Refused, RunCancelled, RunFailed
from perdure.model.inbox import Decision, answer_topic
from perdure.model.interventions import NO_VALUE
from perdure.model.text import readable
from perdure.store.notify import Notice

if TYPE_CHECKING:
    from perdure.client.history import History
    from perdure.client.messages import Reply
    from perdure.client.session import Session
    from perdure.engine.flow import Flow
    from perdure.model.output import StreamItem
    from perdure.model.runs import LogLine, RunInfo, WaitInfo
    from perdure.model.tables import Rows

R = TypeVar("R")


async def answer(session: Session, wait: WaitInfo, value: Any) -> None:
    if wait.kind == "connection":  # an answer would be logged
        raise Refused("This link asks for a connection. Open it in a browser, or use `perdure connection set`.")
    data = encode_answer(wait, value)
    action = "submit" if wait.kind == "form" else "approve" if codec.decode(data)["approved"] else "reject"
    address = await session.value("answer", answer_topic(wait.link), data, session.actor, action)
    if address is None:
        raise Refused(f'The {wait.kind} "{wait.title}" has just been answered or closed.')
    await session.deliver(address)


def line_reader(run: Run[Any], cursor: str | None = None) -> LineReader:
    """For the CLI and the API, which read a chain's lines a page at a time."""
    return LineReader(run._session, run.id, cursor)


async def ask(run: Run[Any], name: str, payload: Any, key: str | None, timeout: units.Duration | None) -> Reply:
    """For the CLI and the API, which show a handler's error and do not raise it."""
    return await messages.ask(run._session, run.id, name, payload, key, timeout)


class Run(Generic[R]):
    """Made by `Client.start` and `Client.run`. If the flow's code is at hand, values come back in its types.

    After `continue_as` it acts on the live run of the chain. `info`, `history`, `output_of` and `query` stay with
    this one run, and `latest` gives a handle on the live one.
    """

    def __init__(self, session: Session, run_id: str, flow: Flow[..., R] | None = None) -> None:
        self._session = session.pinned()
        self._flow = flow
        self.id = run_id
        self.warnings: list[str] = []  # on a handle that `replay` returned: why the replay may be unwise

    def __repr__(self) -> str:
        return f"<run {self.id}>"

    async def result(self, timeout: units.Duration | None = None) -> R:
        """Waits for the end, also through `continue_as`. Raises RunFailed, RunCancelled or TimeoutError."""
        session = self._session
        await session.open()
        run_id, limit = session.checked_id(self.id), None if timeout is None else units.seconds(timeout, "timeout")
        try:
            async with asyncio.timeout(limit):
                row = await session.outcome(run_id)
        except TimeoutError:
            rows = await session.fetch("finished_runs", [run_id])
            if not rows:
                raise TimeoutError(f"Run {self.id} has not ended after {limit:g} s. It goes on.") from None
            row = rows[0]
        match row["status"]:
            case None:
                raise session.no_run(self.id)
            case "failed":
                raise RunFailed(self.id, failures.decode_error(row["error"]))
            case "cancelled":
                raise RunCancelled(self.id, row["reason"])
        value = codec.decode(await session.logs.get_value(row["output"]))
        return self._flow.signature.convert_result(value) if self._flow else value  # type: ignore[no-any-return]

    async def latest(self) -> Run[Any]:
        """Returns the newest run of its `continue_as` chain, which is this one if it has not continued."""
        (newest,) = await self._session.about(self.id, "newest_run")
        return self if newest == self.id else Run(self._session, newest)

    async def info(self, *, steps: bool = True) -> RunInfo:
        """Returns the run's status, input, output, claims and steps. `steps=False` spares reading its log."""
        return await reading.info(self._session, self.id, steps=steps)

    async def history(self) -> History:
        """Its log, to be read in pages. The client keeps it, and the next call fetches only what is new."""
        from perdure.client.history import read_history

        return await read_history(self._session, self.id)

    async def output_of(self, step: str) -> Any:
        """The output of the step with this key, also where it is stored by reference."""
        from perdure.client.history import read_output

        return await read_output(self._session, self.id, step)

    async def logs(self) -> list[LogLine]:
        """Returns the lines that its flow code and its steps printed and logged, and then its continuations' lines."""
        link = await self._session.about(self.id, "run_link")
        lines = timeline.lines((await self._session.logs.load(self.id)).entries())
        if link["next"]:
            reader = LineReader(self._session, self.id, f"{link['next']}.0")
            while reader.more:
                lines += await reader.read(10_000)
        return lines

    def stream(self, name: str = "default", *, after: str | None = None) -> AsyncGenerator[StreamItem, None]:
        """Yields the items of one of its streams as they arrive, until the run ends, also through `continue_as`.

        It begins with the first item, or with the one after the cursor `after`.
        """
        return StreamReader(self._session, self.id, name, after).items()

    async def state(self) -> Any:
        """Its declared state as last stored: None if it has none, or has not begun."""
        flow, data = await self._session.about(self.id, "run_state")
        if data is None:
            return None
        typed = self._flow and self._flow.state and self._flow.name == flow  # a chain may have gone on in another flow
        return self._flow.convert_state(codec.decode(data)) if self._flow and typed else codec.decode(data)

    async def query(self, sql: str, *, limit: int = 10_000, timeout: units.Duration = 60.0) -> Rows:
        """One DuckDB SELECT over its completed steps' results, each a table by its step's name or key.

        The rows are a list of dicts that also has `columns`, and `truncated` if there were more than `limit`.
        """
        from perdure.client.querying import query

        return await query(self._session, self.id, sql, limit, timeout)

    async def signal(self, name: str, payload: Any = None, *, key: str | None = None, connection: Any = None) -> None:
        """Sends a signal, which is kept until the flow takes it. Raises Refused if the run has finished.

        A repeat with the same name and `key` is dropped. With `connection`, it commits or rolls back with your
        transaction, as in `Client.start`.
        """
        async with joining.from_coroutine(connection) as joined:
            await messages.signal(self._session, self.id, name, payload, key, joined)

    async def ask(
        self, name: str, payload: Any = None, *, key: str | None = None, timeout: units.Duration | None = None
    ) -> Any:
        """Sends a signal and returns its answer: what the state's handler returned, or what the flow replied.

        It raises the handler's error, or Refused if the run ends first. After a TimeoutError the ask stays with the
        run. The same name and `key` ask only once, and always give the same answer.
        """
        reply = await messages.ask(self._session, self.id, name, payload, key, timeout)
        if reply.status == "open":
            raise not_answered_yet(f"Run {self.id}", name, reply.key)
        return read_answer(reply.status, reply.data, self._flow.handlers.get(name) if self._flow else None)

    async def approve(self, *, by: str | None = None, comment: str | None = None, step: str | None = None) -> None:
        """Approves its open approval. `step` is the key of the one meant, if there are several."""
        await answer(self._session, await self._open_wait("approval", step), Decision(True, by, comment))

    async def reject(self, *, by: str | None = None, comment: str | None = None, step: str | None = None) -> None:
        """Rejects its open approval. `step` is the key of the one meant, if there are several."""
        await answer(self._session, await self._open_wait("approval", step), Decision(False, by, comment))

    async def submit(self, value: Any, *, step: str | None = None) -> None:
        """Fills in its open form. Raises InvalidInput, naming the field, if the value does not fit."""
        await answer(self._session, await self._open_wait("form", step), value)

    async def _open_wait(self, kind: str, key: str | None) -> WaitInfo:
        waits = reading.waits(await self._session.fetch("waits_of_run", self._session.checked_id(self.id)))
        if wait := find_wait(waits, kind, key, f"Run {self.id}"):
            return wait
        run = await (await self.latest()).info(steps=False)
        subject = f"Run {self.id}" if run.id == self.id else f"Run {self.id} went on as run {run.id}, which"
        raise Refused(f"{subject} is {run.status} and has no open {f'{kind} {key}' if key else kind}.")

    async def pause(self) -> None:
        """Pauses a run. Steps in flight finish first, and a waiting run keeps its timers and signals."""
        await self._session.about(self.id, "pause", self._session.actor)
        self._session.notifier.send(Notice.CONTROL)

    async def resume(self) -> None:
        """Lets a paused run go on, or takes back a pause that has not happened yet."""
        await self._session.about(self.id, "resume", self._session.actor)
        self._session.notifier.send(Notice.READY, Notice.CONTROL)

    async def retry(self, *, step: str | None = None) -> None:
        """Tries its steps that are backing off now, or only the one with this name or key."""
        await intervening.retry(self._session, self.id, step)

    async def resolve(self, step: str, *, value: Any = NO_VALUE, fail: str | None = None) -> bool:
        """Gives an unfinished step its result, or a message to fail with.

        Returns False if the run cannot take that yet, as while it is paused. It then does so when it goes on.
        """
        return await intervening.resolve(self._session, self.id, step, value, fail)

    async def cancel(self, reason: str | None = None, *, force: bool = False) -> None:
        """Cancels an unfinished run, its running steps and its children.

        A flow with `cleanup`, or inside a saga, first cleans up. `force` ends it and its descendants at once.
        """
        reason = readable(reason or "Cancelled by user")
        await self._session.about(self.id, "cancel", reason, self._session.actor, bool(force))
        self._session.notifier.send(Notice.CONTROL, Notice.ENDED, Notice.READY)
        await self._session.deliver()

    async def replay(
        self,
        *,
        from_failed: bool = False,
        from_step: str | None = None,
        version: int | None = None,
        map: Mapping[str, str] | None = None,
        prompt: Mapping[str, str] | None = None,
        model: Mapping[str, str] | None = None,
    ) -> Run[R]:
        """Makes a new run from this finished one: from the start, or reusing what came before a step.

        `map` gives the new names of steps that were renamed in `version`. `prompt` and `model` give an
        agent step, by its name, another one; the replay then starts there. The new handle's `warnings` name the steps
        that ran because of the failure, such as a refund, which the replay does not undo.
        """
        from perdure.client.replaying import replay

        old = await self.latest() if from_failed else self  # only the last run of a chain can have failed
        new_id, warnings = await replay(
            self._session,
            old.id,
            from_failed=from_failed,
            from_step=from_step,
            version=version,
            renames=map or {},
            changes={"prompt": prompt or {}, "model": model or {}},
        )
        await self._session.record("replay", new_id, run_id=old.id)
        new = Run(self._session, new_id, old._flow if version is None else None)
        new.warnings = warnings
        return new
