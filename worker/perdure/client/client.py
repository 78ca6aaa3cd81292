"""The asynchronous client."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar, overload

import msgspec

from perdure.client import access, graphs, joining, reading
from perdure.client.health import check_periods
from perdure.client.operating import OperatingMethods
from perdure.client.run import Run, answer
from perdure.client.searching import SearchMethods
from perdure.client.session import Session
from perdure.client.starting import Start, Starter
from perdure.client.vault import VaultMethods
from perdure.model import codec, units
from perdure.model.answers import LINK_CLOSED, encode_message
from perdure.model.documents import Draft, GraphInfo, Problem
from perdure.model.errors import InvalidInput, NotFound, Refused
from perdure.model.inbox import answer_topic
from perdure.model.jsonio import jsonable, to_jsonb
from perdure.model.runs import (
    AuditRecord,
    FlowInfo,
    LeaseInfo,
    Outcomes,
    WaitInfo,
    WorkerInfo,
    WorkspaceInfo,
)
from perdure.model.text import check_name
from perdure.model.triggers import TriggerInfo
from perdure.store.notify import Notice

if TYPE_CHECKING:
    from perdure.client.joining import Joined
    from perdure.engine.flow import FlowCall

R = TypeVar("R")

_BEFORE_ALL_WAITS = (datetime.fromtimestamp(0, UTC), "0" * 32, "")


class Client(VaultMethods, SearchMethods, OperatingMethods):
    """Starts, reads and controls the runs of one workspace.

    The database is `dsn`, else $PERDURE_DATABASE_URL, else the embedded one in ./.perdure. With no `workspace`, it
    acts in the run's workspace inside a step, and elsewhere in $PERDURE_WORKSPACE or `default`.

    It opens nothing until it is used, and may be shared by threads, event loops and forked processes.
    """

    def __init__(self, dsn: str | None = None, *, workspace: str | None = None) -> None:
        self._use(Session(dsn, workspace))

    def _use(self, session: Session) -> None:
        self._session = session
        self._starter = Starter(session)

    async def __aenter__(self) -> Self:
        try:
            await self._session.open()
        except BaseException:
            await self.close()
            raise
        return self

    async def __aexit__(self, *_exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Closes the connections that it has on this event loop. It opens others if it is used again."""
        await self._session.close()

    @overload
    async def start(
        self,
        flow: FlowCall[R],
        *,
        key: str | None = None,
        priority: int = 0,
        delay: units.Duration | None = None,
        tags: Sequence[str] = (),
        deadline: units.Duration | None = None,
        debounce: units.Duration | None = None,
        connection: Any = None,
    ) -> Run[R]: ...
    @overload
    async def start(
        self,
        flow: str,
        input: Mapping[str, Any] | None = None,
        *,
        key: str | None = None,
        priority: int = 0,
        delay: units.Duration | None = None,
        tags: Sequence[str] = (),
        version: int | None = None,
        deadline: units.Duration | None = None,
        debounce: units.Duration | None = None,
        connection: Any = None,
    ) -> Run[Any]: ...
    async def start(
        self,
        flow: FlowCall[Any] | str,
        input: Mapping[str, Any] | None = None,
        *,
        key: str | None = None,
        priority: int = 0,
        delay: units.Duration | None = None,
        tags: Sequence[str] = (),
        version: int | None = None,
        deadline: units.Duration | None = None,
        debounce: units.Duration | None = None,
        connection: Any = None,
    ) -> Run[Any]:
        """Starts a run. The same `key` gives the same run, and a higher `priority` goes first.

        A run that has not ended by its `deadline` fails. For an exclusive flow, `debounce` delays the run, and a
        further start meanwhile replaces its input and delays it again.

        With `connection` the run commits or rolls back with your transaction. That is a session or a connection of
        SQLAlchemy's, Django's connection, or one of asyncpg's, psycopg's or psycopg2's.
        """
        start = Start(
            flow,
            input,
            key=key,
            priority=priority,
            delay=delay,
            tags=tags,
            version=version,
            deadline=deadline,
            debounce=debounce,
        )
        return (await self.start_many([start], connection=connection))[0]

    async def start_many(self, starts: Iterable[FlowCall[Any] | Start], *, connection: Any = None) -> list[Run[Any]]:
        """Starts all of them or none, and returns their runs in order."""
        async with joining.from_coroutine(connection) as joined:
            return await self._start_many(starts, joined)

    async def _start_many(self, starts: Iterable[FlowCall[Any] | Start], joined: Joined | None) -> list[Run[Any]]:
        given = [start if isinstance(start, Start) else Start(start) for start in starts]
        ids = await self._starter.start(given, joined)
        return [Run(self._session, id, getattr(s.flow, "flow", None)) for id, s in zip(ids, given, strict=True)]

    async def send(
        self,
        flow: FlowCall[R] | str,
        name: str,
        payload: Any = None,
        *,
        key: str | None = None,
        input: Mapping[str, Any] | None = None,
        connection: Any = None,
    ) -> Run[R]:
        """Signals the run that holds the call's exclusive key, starting one if there is none, and returns that run.

        If the run completes without reading the signal, the next run gets it. A repeat with the same `key` is dropped.
        `input` goes with a flow's name, and `connection` is as in `start`.
        """
        async with joining.from_coroutine(connection) as joined:
            return await self._send(Start(flow, input), name, payload, key, joined)

    async def _send(self, start: Start, name: str, payload: Any, key: str | None, joined: Joined | None) -> Run[Any]:
        receiver = await self._starter.send(start, name, payload, key, joined)
        return Run(self._session, receiver, getattr(start.flow, "flow", None))

    def run(self, run_id: str) -> Run[Any]:
        """Returns a handle on the run with this id. Nothing is read until you use it, so a wrong id fails then."""
        return Run(self._session, str(run_id))

    async def find(self, prefix: str | None = None, *, key: str | None = None) -> Run[Any]:
        """Returns the run that was started with `key`, or the one whose id begins with `prefix` or whose key it is.

        Raises NotFound, or InvalidInput if `prefix` could mean several runs.
        """
        session = self._session
        if key is not None and prefix is None:
            if found := await session.value("run_by_key", check_name(key, "A key")):
                return self.run(found)
            raise NotFound(f'There is no run with the key "{key}" in workspace {session.workspace}.')
        if prefix is None or key is not None:
            raise InvalidInput("Give either the beginning of a run's id, or key=.")

        digits, ids = prefix.strip().lower().replace("-", ""), []
        if re.fullmatch("[0-9a-f]{1,32}", digits):
            ids = [
                row["id"] for row in await session.fetch("runs_by_prefix", digits.ljust(32, "0"), digits.ljust(32, "f"))
            ]
        if ids and len(digits) == 32:
            return self.run(ids[0])
        keyed = await session.value("run_by_key", prefix) if _is_name(prefix) else None
        if keyed and len(ids) == 1 and ids != [keyed]:
            raise InvalidInput(
                f"{prefix} is the key of run {keyed} and begins the id of run {ids[0]}. Give a whole id."
            )
        if not keyed and len(ids) > 1:
            raise InvalidInput(f"Several runs begin with {prefix}: {', '.join(ids)}.")
        if not keyed and not ids:
            raise session.no_run(prefix)
        return self.run(keyed or ids[0])

    async def outcomes(
        self,
        *,
        flow: str | None = None,
        tag: str | None = None,
        per: Literal["minute", "hour", "day"] = "hour",
        count: int = 24,
    ) -> list[Outcomes]:
        """How many runs ended in each of the last `count` minutes, hours or days (UTC), and how long they took."""
        check_periods(per, count)
        rows = await self._session.fetch("outcomes", _wanted(flow, "A flow's name"), _wanted(tag, "A tag"), per, count)
        return [Outcomes(**row) for row in rows]

    async def emit(self, name: str, payload: Any = None) -> None:
        """Emits an event to every run of the workspace that waits for it, now or later."""
        data = encode_message(payload, "The event")
        fields = jsonable(codec.decode(data))
        await self._session.fetch(
            "emit", check_name(name, "An event's name"), data, to_jsonb(fields if isinstance(fields, dict) else {})
        )
        await self._session.deliver()

    async def waits(self, *, limit: int = 100, after: tuple[datetime, str, str] | None = None) -> list[WaitInfo]:
        """The open waits for people, oldest first. `after` is the last one's `opened_at`, `run_id` and `key`."""
        rows = await self._session.fetch("open_waits", *after or _BEFORE_ALL_WAITS, units.count(limit, "limit"))
        return reading.waits(rows)

    async def wait_at(self, link: str) -> WaitInfo:
        """Returns the open approval, form or request behind a link. Raises Refused if the link is closed."""
        found = reading.waits(await self._session.fetch("wait_by_topic", answer_topic(check_name(link, "A link"))))
        if not found:
            raise Refused(LINK_CLOSED)
        return found[0]

    async def answer(self, link: str, value: Any) -> None:
        """Answers the approval (with a Decision) or the form behind a link. A link works once."""
        await answer(self._session, await self.wait_at(link), value)

    async def flows(self) -> list[FlowInfo]:
        """Lists every known version of each flow, with its limits, its input's schema and how many workers serve it."""
        rows = await self._session.fetch("list_flows")
        return [FlowInfo(**{**row, "input_schema": msgspec.json.decode(row["input_schema"])}) for row in rows]

    async def check(
        self, document: str | bytes, *, file: str = "document", steps: Collection[str] = ()
    ) -> list[Problem]:
        """Every problem in a graph flow's document. `steps` names @steps that no worker has shown yet."""
        return (await graphs.check(self._session, document, file, steps)).problems

    async def draft(self, document: str | bytes, *, file: str = "document", steps: Collection[str] = ()) -> Draft:
        """Saves a document as its flow's draft, problems and all. Published versions are not touched."""
        return await graphs.draft(self._session, document, file, steps)

    async def publish(
        self, document: str | bytes, *, file: str = "document", steps: Collection[str] = (), activate: bool = True
    ) -> tuple[str, int]:
        """Stores a document as a new version, and returns the flow's name and that version."""
        name, version = await graphs.publish(self._session, document, file, steps, activate)
        await self._session.record("publish", f"version {version}", flow=name)
        return name, version

    async def document(self, flow: str, *, version: int | None = None, draft: bool = False) -> str:
        """The text of a graph flow's draft, or of a version: by default the active one."""
        return await graphs.text_of(self._session, flow, version, draft)

    async def graphs(self) -> list[GraphInfo]:
        """Lists the workspace's graph flows, with their versions and whether they are switched on."""
        return await graphs.all_graphs(self._session)

    async def activate(self, flow: str, version: int) -> None:
        """Makes this version of a graph flow the one that new runs and its triggers use."""
        await graphs.switch(self._session, flow, active=version)
        await self._session.record("activate", f"version {version}", flow=flow)

    async def disable(self, flow: str) -> None:
        """Switches a graph flow off: its triggers do not fire and starts are refused. Running runs continue."""
        await graphs.switch(self._session, flow, enabled=False)
        await self._session.record("disable", flow=flow)

    async def enable(self, flow: str) -> None:
        """Switches a graph flow on again after `disable`."""
        await graphs.switch(self._session, flow, enabled=True)
        await self._session.record("enable", flow=flow)

    async def triggers(self) -> list[TriggerInfo]:
        """Lists the triggers of each flow's live version, with their next time, last success and last error."""
        return [TriggerInfo(**row) for row in await self._session.fetch("list_triggers")]

    async def workers(self) -> list[WorkerInfo]:
        """Lists the database's workers, with the flows that each serves and how many runs it holds."""
        await self._session.open()
        return [WorkerInfo(**row) for row in await self._session.database.fetch("list_workers")]

    async def leases(self) -> list[LeaseInfo]:
        """The workspace's runs that workers hold, the longest held first."""
        return [LeaseInfo(**row) for row in await self._session.fetch("list_leases")]

    async def audit(self, *, flow: str | None = None, limit: int = 100) -> list[AuditRecord]:
        """Who changed flows, tokens and settings, newest first. What was done to a run is in its info."""
        rows = await self._session.fetch("list_audit", _wanted(flow, "A flow's name"), units.count(limit, "limit"))
        return [AuditRecord(**row) for row in rows]

    async def clear(self, flow: str) -> int:
        """Ends a flow's safety pause, and returns how many held runs go on."""
        resumed: int = await self._session.value("clear", check_name(flow, "A flow's name"), self._session.actor)
        self._session.notifier.send(Notice.READY)
        return resumed

    async def create_token(self, name: str | None = None, *, role: str = "operator") -> access.NewToken:
        """Makes a token for the API and the web page: a viewer's, an operator's or an admin's."""
        return await access.create(self._session, name, role)

    async def tokens(self) -> list[access.TokenInfo]:
        """Lists the workspace's tokens by name and role. The tokens themselves cannot be read back."""
        return await access.all_tokens(self._session)

    async def revoke_token(self, name: str) -> None:
        """Revokes the token of this name, and signs out every browser that signed in with it."""
        await access.revoke(self._session, name)

    async def configure(
        self, *, replays_per_minute: int | None = None, max_replay_depth: int | None = None
    ) -> WorkspaceInfo:
        """Changes the workspace's settings that are given, and returns them all."""
        given = {"replays_per_minute": replays_per_minute, "max_replay_depth": max_replay_depth}
        if any(value is not None for value in given.values()):
            values = [None if value is None else units.count(value, name, least=0) for name, value in given.items()]
            await self._session.fetch("configure_workspace", *values)
            changes = ", ".join(f"{name}={value}" for name, value in given.items() if value is not None)
            await self._session.record("configure", changes)
        return WorkspaceInfo(name=self._session.workspace, **(await self._session.fetch("workspace_settings"))[0])


def _is_name(text: str) -> bool:
    try:
        return bool(check_name(text, "A key"))
    except InvalidInput:
        return False


def _wanted(name: str | None, what: str) -> str | None:
    return check_name(name, what) if name else None
