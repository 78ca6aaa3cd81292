"""The SMTP listener: a run is committed before a mail is accepted."""

from __future__ import annotations

import asyncio
import re
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import structlog
from aiosmtpd.smtp import SMTP, Envelope, Session

from perdure.model.errors import InvalidInput, PerdureError, TooLarge, Unavailable
from perdure.triggers.deliveries import Deliveries, Target
from perdure.triggers.mails import MAX_MAIL, read_mail
from perdure.triggers.payloads import explain

log = structlog.get_logger()

_RECIPIENT = re.compile(r"(?:(?P<workspace>[^@]+)/)?(?P<name>[^@/+]+)(?:\+[^@]*)?@(?P<domain>[^@]+)")
_MOST_RECIPIENTS = 100
_LATER = "451 4.3.0 The mail cannot be taken now. Send it again."


class _Protocol(SMTP):
    line_length_limit = MAX_MAIL  # the standard says 1,000 bytes, and many senders do not care


class _Handler:
    def __init__(self, deliveries: Deliveries) -> None:
        self._deliveries = deliveries
        self.storing: set[asyncio.Task[str]] = set()

    async def _targets(self, recipient: str) -> list[Target]:
        found = _RECIPIENT.fullmatch(recipient) if recipient.isprintable() else None
        if not found:
            return []
        return await self._deliveries.mailboxes(found["workspace"] or "default", f"{found['name']}@{found['domain']}")

    async def handle_RCPT(
        self, _: SMTP, _session: Session, envelope: Envelope, address: str, _options: list[str]
    ) -> str:
        if len(envelope.rcpt_tos) >= _MOST_RECIPIENTS:
            return "452 4.5.3 Too many recipients."
        if not await self._targets(address):
            return "550 5.1.1 No flow takes mail at this address."
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, _: SMTP, _session: Session, envelope: Envelope) -> str:
        storing = asyncio.create_task(self._store(envelope.original_content or b"", envelope.rcpt_tos))
        self.storing.add(storing)
        storing.add_done_callback(self.storing.discard)
        return await storing

    async def handle_exception(self, error: Exception) -> str:
        """aiosmtpd would answer 500, and the sender would give the mail up."""
        log.error("cannot take a mail", error=explain(error), exc_info=not isinstance(error, Unavailable) and error)
        return _LATER

    async def _store(self, raw: bytes, addresses: list[str]) -> str:
        flows: dict[tuple[str, str], tuple[Target, list[str]]] = {}
        for address in sorted(set(addresses)):
            for target in await self._targets(address):
                flows.setdefault((target.workspace, target.flow.name), (target, []))[1].append(address)
        try:
            mail = await asyncio.to_thread(read_mail, raw)
        except TooLarge as error:
            for target, _ in flows.values():
                await self._deliveries.failed(target, error, counts=False)
            return f"552 5.3.4 {error}"
        errors = []
        for target, recipients in flows.values():
            # A sender that missed the answer sends the same bytes again, which must not start a second run.
            # Without a Message-ID, two different mails can have the same bytes, so those are never merged.
            identity = " ".join(recipients).encode() + raw if mail["message_id"] else None
            try:
                await self._deliveries.fire(target, mail | {"recipients": recipients}, identity, quick=False)
            except PerdureError as error:
                await self._deliveries.failed(target, error)
                errors.append(error)
        if not flows or not all(isinstance(error, InvalidInput) for error in errors):
            return _LATER
        if len(errors) < len(flows):
            return "250 OK"
        return (
            "552 5.3.4 The mail is too large."
            if isinstance(errors[0], TooLarge)
            else "554 5.6.0 The mail does not fit the flow."
        )


@asynccontextmanager
async def serving_smtp(listener: socket.socket, deliveries: Deliveries, grace: float) -> AsyncIterator[None]:
    handler, loop = _Handler(deliveries), asyncio.get_running_loop()
    name = socket.gethostname()  # aiosmtpd's default asks DNS, on the loop, for each connection
    server = await loop.create_server(
        lambda: _Protocol(handler, data_size_limit=MAX_MAIL, enable_SMTPUTF8=True, hostname=name, ident="Perdure"),
        sock=listener,
    )
    try:
        yield
    finally:
        server.close()
        if handler.storing:
            await asyncio.wait(handler.storing, timeout=grace)
