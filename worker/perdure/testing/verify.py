"""Replaying stored runs against the code at hand, executing no step and writing nothing."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import msgspec

from perdure.client.session import Session
from perdure.engine.execution import Execution
from perdure.engine.flow import Flow
from perdure.model import claims, failures, secrets
from perdure.model.errors import Damaged, InvalidInput, NotFound, Unavailable
from perdure.model.exports import Export
from perdure.model.runs import Status
from perdure.store.secrets import load_secrets

if TYPE_CHECKING:
    from pathlib import Path

    from perdure.executor.app import App
    from perdure.model.effects import Effect
    from perdure.model.entries import Entry
    from perdure.model.units import Micros

Outcome = Literal["ok", "diverged", "unserved", "unreadable"]

_PAGE = 200
_UNFINISHED = [status.value for status in Status if not status.finished]


class Verdict(msgspec.Struct, frozen=True):
    run_id: str
    flow: str
    version: int
    outcome: Outcome
    detail: str | None = None
    steps: int = 0  # how many were answered from the log


async def verify_runs(
    url: str,
    workspace: str | None,
    app: App,
    run_ids: Sequence[str] | None,
    *,
    before_step: Callable[[str], None] | None = None,
) -> AsyncIterator[Verdict]:
    """A verdict on each named run, or on every unfinished run that has begun. Raises NotFound for a wrong id.

    `before_step(key)` is called in the flow's own task, just before it is handed a logged outcome.
    """
    session = Session(url, workspace)
    try:
        await session.open()
        secrets.current().adopt(await load_secrets(session.database, session.workspace, session.keys))
        for run_id in run_ids or ():
            yield await _verify(session, app, run_id, before_step)
        if run_ids is None:
            async for run_id in _begun(session):
                try:
                    yield await _verify(session, app, run_id, before_step)
                except NotFound:
                    continue  # it has ended and been cleaned up since it was listed
    finally:
        await session.close()


async def _begun(session: Session) -> AsyncIterator[str]:
    before = None
    while page := await session.fetch("list_runs", None, _UNFINISHED, None, None, None, before, _PAGE, None):
        for row in page:
            # A replay has a log before its first claim.
            if row["epoch"] or row["replay_of"]:
                yield str(row["id"])
        before = page[-1]["id"]


async def _verify(session: Session, app: App, run_id: str, before_step: Callable[[str], None] | None) -> Verdict:
    row = await session.about(run_id, "run_source")
    run = claims.Assignment(
        row["id"], row["flow"], row["version"], row["epoch"], row["seed"], row["input"],
        workspace=session.workspace, tags=row["tags"], step_budgets=row["step_budgets"], state=row["state"],
        reason=claims.LAST_RESORT,
    )  # fmt: skip
    stored = await session.database.row("flow_by_id", row["flow_id"])
    flow = _code_for(app, run, stored["document"], stored["uses"])
    if isinstance(flow, Verdict):
        return flow
    try:
        log = (await session.logs.load(run.run_id)).entries()
    except (Damaged, Unavailable) as error:
        return _verdict(run, "unreadable", str(error))
    return await verify_log(flow, run, log, session.logs.get_value, before_step)


def _code_for(app: App, run: claims.Assignment, document: bytes | None, uses: list[str]) -> Flow[..., Any] | Verdict:
    if document:
        if lacking := sorted({*uses} - {*app.manifest.capabilities}):
            return _verdict(run, "unserved", f"This code lacks {', '.join(lacking)}, which the document uses.")
        return app.graph_flow(document, run.version)
    missing = f"This code has no flow {run.flow} of version {run.version}."
    return app.flows.get((run.flow, run.version)) or _verdict(run, "unserved", missing)


def read_export(path: Path) -> Export:
    try:
        return Export.read(path.read_bytes(), str(path))
    except OSError as error:
        raise InvalidInput(f"Cannot read {path}: {error.strerror}.") from None


class _StandIns(dict[str, str]):
    """A value for every secret. A fingerprint holds only a secret's name, so any value replays the same."""

    def __contains__(self, name: object) -> bool:
        return True

    def __missing__(self, name: str) -> str:
        return secrets.placeholder(name)


async def verify_export(
    export: Export, code: App | Flow[..., Any], before_step: Callable[[str], None] | None = None
) -> Verdict:
    """Replays an exported run with no database and no secrets."""
    run = claims.Assignment(
        export.id, export.flow, export.version, export.epoch, export.seed, export.input, workspace=export.workspace,
        tags=export.tags, step_budgets=export.step_budgets, state=export.state, reason=claims.LAST_RESORT,
    )  # fmt: skip
    flow = code if isinstance(code, Flow) else _code_for(code, run, export.document, export.uses)
    if isinstance(flow, Verdict):
        return flow

    async def fetch(pointer: bytes) -> bytes:
        raise Damaged("The export lacks one of the run's values.")

    async def replay() -> Verdict:
        secrets.use_in_this_task(secrets.Stored(export.workspace, _StandIns(), stamp=1))
        try:
            return await verify_log(flow, run, export.entries(), fetch, before_step)
        except Damaged as error:
            return _verdict(run, "unreadable", str(error))

    return await asyncio.create_task(replay())


async def verify_log(
    flow: Flow[..., Any],
    run: claims.Assignment,
    log: list[Entry],
    fetch: Callable[[bytes], Awaitable[bytes]],
    before_step: Callable[[str], None] | None = None,
) -> Verdict:
    """Replays one log to its end. What `before_step` raises is raised here, and is no fault of the flow."""
    host = _ReadOnlyHost(flow, run, log, fetch, before_step)
    try:
        host.execution.advance()
        ending = await host.over
    finally:
        host.execution.close()
    steps = host.execution.replay.replayed
    if ending is None:
        return _verdict(run, "ok", None, steps)
    if isinstance(ending, claims.Failed):  # the code spins at the log's end
        return _verdict(run, "diverged", failures.decode_error(ending.error).message, steps)
    assert isinstance(ending, claims.Diverged | claims.Halted | claims.Released)
    return _verdict(run, "diverged" if isinstance(ending, claims.Diverged) else "unreadable", ending.reason, steps)


def _verdict(run: claims.Assignment, outcome: Outcome, detail: str | None, steps: int = 0) -> Verdict:
    return Verdict(run.run_id, run.flow, run.version, outcome, detail, steps)


class _ReadOnlyHost:
    """Closes the flow where its log ends. Until then the engine only reads."""

    linger = 0.0
    data_environment = None

    def __init__(
        self,
        flow: Flow[..., Any],
        run: claims.Assignment,
        log: list[Entry],
        fetch: Callable[[bytes], Awaitable[bytes]],
        before_step: Callable[[str], None] | None,
    ) -> None:
        self._fetch = fetch
        self._before_step = before_step
        self.over: asyncio.Future[claims.Ending | None] = asyncio.get_running_loop().create_future()
        self.execution = Execution(flow, run, log, self, before_outcome=self._before_outcome)

    def _before_outcome(self, key: str) -> None:
        if self._before_step and not self.over.done():
            try:
                self._before_step(key)
            except Exception as error:
                self.over.set_exception(error)

    def now(self) -> Micros:
        return time.time_ns() // 1000

    async def fetch(self, pointer: bytes) -> bytes:
        return await self._fetch(pointer)

    def went_live(self, replayed: int) -> None:
        self.execution.close()
        self.end(None, clean=True)

    def end(self, ending: claims.Ending | None, *, clean: bool) -> None:
        if not self.over.done():
            self.over.set_result(ending)

    def write(self, entry: Entry | None, effects: Sequence[Effect] = (), *, urgent: bool = False) -> int:
        """Drops the lines, tags and marks that the code now has and the log lacks."""
        return 0

    def send(self) -> None:
        """Nothing is ever queued."""

    def _live_only(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise AssertionError("A run that is being verified must not go on.")

    saved_progress = permit = _live_only
    commit = may_start = set_idle = watch = unwatch = has_subprocesses = _live_only
    body_of = store = read_inbox = find_flow = is_connected = token = transact = _live_only
