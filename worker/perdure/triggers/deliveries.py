"""Starting runs for what is pushed to a worker: webhooks and mail."""

from __future__ import annotations

import asyncio
import hashlib
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import msgspec
import structlog

from perdure.model.errors import Refused, Unavailable
from perdure.model.flows import FlowSpec
from perdure.model.jsonio import to_jsonb
from perdure.model.trigger_runs import Payload, new_run
from perdure.store.database import Database, Row
from perdure.store.flows import spec_of
from perdure.store.notify import Notice, Notifier
from perdure.triggers.payloads import explain

log = structlog.get_logger()


@dataclass(frozen=True)
class Target:
    """A trigger of a flow's live version."""

    workspace: str
    flow: FlowSpec
    source: str
    spec: dict[str, Any]

    @staticmethod
    def of(workspace: str, row: Row) -> Target:
        return Target(workspace, spec_of(row), row["source"], msgspec.json.decode(row["spec"]))


class Deliveries:
    def __init__(self, database: Database) -> None:
        self.database = database
        self.notifier = Notifier(database)

    async def webhook(self, workspace: str, flow: str) -> Target | None:
        row = await self.database.row("triggers_of", workspace, flow, "webhook")
        return Target.of(workspace, row) if row else None

    async def mailboxes(self, workspace: str, address: str) -> list[Target]:
        return [Target.of(workspace, row) for row in await self.database.fetch("mail_triggers", workspace, address)]

    async def fire(self, target: Target, payload: Payload, identity: bytes | None, *, quick: bool) -> str:
        """Commits a run and returns its id. Deliveries to a flow with one `identity` share a run."""
        kind, key = target.spec["type"], None
        if identity is not None:
            key = f"{kind}:{hashlib.sha256(target.flow.name.encode() + b' ' + identity).hexdigest()[:32]}"

        def prepare() -> str:
            return to_jsonb(new_run(target.flow, payload, key))

        run = prepare() if quick else await asyncio.to_thread(prepare)
        run_id: str = await self.database.value("fire_trigger", target.workspace, kind, target.source, run)
        self.notifier.send(Notice.READY)
        return run_id

    async def failed(self, target: Target, error: Exception, *, counts: bool = True) -> None:
        """Reports a refused delivery. Pass `counts=False` for what any stranger can cause."""
        message = explain(error)
        log.warning("delivery refused", workspace=target.workspace, flow=target.flow.name, error=message)
        if not isinstance(error, Unavailable):
            await self.note(target, message, counts=counts and not isinstance(error, Refused))

    async def note(self, target: Target, message: str, *, counts: bool = False) -> None:
        """Shows a message as the trigger's last error, and with `counts`, counts a failure."""
        with suppress(Unavailable):
            where = target.workspace, target.flow.name, target.spec["type"], target.source
            await self.database.fetch("fail_delivery", *where, message, int(counts))
