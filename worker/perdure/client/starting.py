"""Checking what is to be started, and inserting the runs."""

from __future__ import annotations

import uuid
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

from perdure.engine.scope import Scope, current
from perdure.model import inputs, units
from perdure.model.answers import check_message
from perdure.model.effects import NewRun
from perdure.model.errors import InvalidInput
from perdure.model.flows import FlowSpec
from perdure.model.jsonio import to_jsonb
from perdure.model.limits import MIB
from perdure.model.starts import start_options
from perdure.model.text import check_name
from perdure.store import flows
from perdure.store.notify import Notice
from perdure.store.queries import query

if TYPE_CHECKING:
    from perdure.client.joining import Joined
    from perdure.client.session import Session
    from perdure.engine.flow import FlowCall

_BATCH_RUNS, _BATCH_BYTES = 2000, 16 * MIB


@dataclass(frozen=True)
class Start:
    """One of the runs for `Client.start_many`, with the arguments of `Client.start`."""

    flow: FlowCall[Any] | str
    input: Mapping[str, Any] | None = None
    _: KW_ONLY
    key: str | None = None
    priority: int = 0
    delay: units.Duration | None = None
    tags: Sequence[str] = ()
    version: int | None = None
    deadline: units.Duration | None = None
    debounce: units.Duration | None = None


async def find_flow(session: Session, name: str, version: int | None) -> FlowSpec:
    await session.open()
    check_name(name, "A flow's name")
    version = None if version is None else units.count(version, "version")
    return await flows.find(session.database, session.workspace, name, version)


class Starter:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._announced: set[tuple[str, int]] = set()

    async def start(self, starts: Sequence[Start], joined: Joined | None) -> list[str]:
        """All or none. Returns the ids in order."""
        lineage = _lineage()
        await self._session.open()
        by_name: dict[tuple[str, int | None], tuple[FlowSpec, inputs.Parameters]] = {}
        runs = []
        for number, start in enumerate(starts):
            try:
                runs.append(await self._new_run(start, lineage, by_name))
            except InvalidInput as error:
                raise (type(error)(f"Item {number}: {error}") if len(starts) > 1 else error) from None
        ids = await self._insert(list(_batches(runs)), joined)
        if any(run.overlap == "replace" for run in runs):
            await self._deliver(None, joined)  # which cancels the runs that they replace
        await self._announce(runs, ids, lineage, joined)
        return ids

    async def send(self, start: Start, name: str, payload: Any, key: str | None, joined: Joined | None) -> str:
        """Signals the holder of the start's exclusive key, or makes the run. Returns the id of whichever it was."""
        session, lineage, data = self._session, _lineage(), check_message(name, payload, key)
        await session.open()
        run = check_sendable(await self._new_run(start, lineage, {}))
        arguments = session.workspace, to_jsonb(run), name, data, key, session.actor
        database = session.database
        receiver: str = await (
            joined.write(database, "send", *arguments) if joined else database.value("send", *arguments)
        )
        await self._deliver(uuid.UUID(receiver), joined)
        await self._announce([run], [receiver], lineage, joined)
        return receiver

    async def _deliver(self, address: uuid.UUID | None, joined: Joined | None) -> None:
        if joined:
            self._session.notifier.deliver_soon()
        else:
            await self._session.deliver(address)

    async def _announce(
        self, runs: list[NewRun], ids: list[str], lineage: tuple[str, ...], joined: Joined | None
    ) -> None:
        """Tells the daemons of new runs, and the breaker of those that a flow started of itself."""
        self._session.notifier.send(Notice.READY)
        if joined:
            self._session.notifier.repeat(Notice.READY)
        own = Counter((r.flow, r.version) for r, id in zip(runs, ids, strict=True) if r.flow in lineage and r.id == id)
        for (flow, version), count in own.items():
            await self._session.fetch("meter_runs", flow, version, count)

    async def _new_run(
        self,
        start: Start,
        lineage: tuple[str, ...],
        by_name: dict[tuple[str, int | None], tuple[FlowSpec, inputs.Parameters]],
    ) -> NewRun:
        options = options_of(start) | {"id": str(uuid.uuid4()), "lineage": tuple(dict.fromkeys(lineage))}
        call = start.flow
        if isinstance(call, str):
            if (call, start.version) not in by_name:
                spec = await find_flow(self._session, call, start.version)
                by_name[call, start.version] = spec, inputs.Parameters.from_schema(call, spec.input_schema)
            spec, parameters = by_name[call, start.version]
            return inputs.new_run(spec, parameters, {} if start.input is None else start.input, **options)
        if not hasattr(call, "new_run"):
            raise InvalidInput(f"Expected a flow's name, or a call of a @flow such as checkout(order); got {call!r}.")
        if start.input is not None or start.version not in (None, call.flow.version):
            raise InvalidInput(
                f"A call of {call.flow.name} has its own input and version. To give them, start it by name."
            )
        run = call.new_run(**options)
        if (run.flow, run.version) not in self._announced:
            await self._session.database.fetch("add_flows", to_jsonb([call.flow.spec]))
            self._announced.add((run.flow, run.version))
        return run

    async def _insert(self, batches: list[str], joined: Joined | None) -> list[str]:
        database, workspace = self._session.database, self._session.workspace
        if joined:
            return list(await joined.write(database, "create_batches", workspace, batches))
        if len(batches) == 1:
            return await database.value("create_runs", workspace, batches[0])  # type: ignore[no-any-return]
        async with database.connection() as own, own.transaction():
            return [id for batch in batches for id in await own.fetchval(query("create_runs"), workspace, batch)]


def _lineage() -> tuple[str, ...]:
    """The flows whose runs led to the calling code."""
    place = current.get()
    if isinstance(place, Scope):
        raise InvalidInput("Flow code cannot use a client. Await the other flow, or use perdure.spawn.")
    return (*place.execution.run.lineage, place.execution.run.flow) if place else ()


def options_of(start: Start) -> dict[str, Any]:
    """Its own options, over those of its call."""
    return start_options(
        getattr(start.flow, "start_options", {}),
        key=start.key,
        priority=None if start.priority == 0 else start.priority,
        delay=start.delay,
        tags=start.tags,
        deadline=start.deadline,
        debounce=start.debounce,
    )


def check_sendable(run: NewRun) -> NewRun:
    if run.exclusive is None:
        raise InvalidInput(
            f"send finds a run by its exclusive key, and {run.flow} has none. Give it @flow(exclusive=...), "
            "or signal a run by its id."
        )
    if run.key is not None:
        raise InvalidInput("The call that send is given cannot have a key. To drop repeats, use send(..., key=).")
    return run


def _batches(runs: Iterable[NewRun]) -> Iterable[str]:
    batch: list[NewRun] = []
    size = 0
    for run in runs:
        batch.append(run)
        size += len(run.input)
        if len(batch) == _BATCH_RUNS or size > _BATCH_BYTES:
            yield to_jsonb(batch)
            batch, size = [], 0
    if batch:
        yield to_jsonb(batch)
