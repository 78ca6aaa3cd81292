"""Serving an executor's requests: objects, mail, flows, connections and permits for transactions."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any

from perdure.daemon.logging import log
from perdure.executor import protocol
from perdure.model import claims
from perdure.model.errors import Damaged, Unavailable
from perdure.model.text import readable
from perdure.store.outages import insist

if TYPE_CHECKING:
    from perdure.daemon.claim import Claim
    from perdure.daemon.slots import Slots


class Requests:
    def __init__(self, slots: Slots, claim: Claim) -> None:
        self._slots = slots
        self._claim = claim
        self._tasks: set[asyncio.Task[None]] = set()
        self._permits: dict[int, asyncio.Task[None]] = {}

    def serve(self, request: protocol.ForClaim) -> None:
        archive, run = self._slots.archive, self._claim.run
        match request:
            case protocol.Store(number, value):
                self.spawn(self._answer(number, lambda: archive.logs.put_value(run.run_id, run.epoch, value)))
            case protocol.ReadMail(number, wanted):
                self.spawn(self._answer(number, lambda: archive.read_mail(run.run_id, wanted)))
            case protocol.FindFlow(number, name, version):
                self.spawn(self._answer(number, lambda: archive.find_flow(run.workspace, name, version)))
            case protocol.IsConnected(number, name):
                self.spawn(self._answer(number, lambda: archive.tokens.is_connected(run.workspace, name)))
            case protocol.GetToken(number, name, rejected) if self._claim.executor:
                self._claim.executor.entrusted = run.workspace, run.secrets_stamp
                self.spawn(self._answer(number, lambda: archive.tokens.token(run.workspace, name, rejected)))
            case protocol.Fetch():
                self.spawn(self._fetch(request))
            case protocol.TakePermit(number):
                self._permits[number] = self.spawn(self._hold_permit(number))
            case protocol.ReturnPermit(number):
                self._permits.pop(number).cancel()

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._done)
        return task

    def _done(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("a request failed", **self._claim.labels, exc_info=error)
            self._claim.interrupt(claims.Halted("error", readable(f"{type(error).__name__}: {error}")))

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _answer(self, number: int, attempt: Callable[[], Coroutine[Any, Any, bytes]]) -> None:
        slots, claim = self._slots, self._claim

        def warn(error: Unavailable) -> None:
            log.warning("waiting for storage", **claim.labels, error=str(error))

        value = await insist(slots.database, claim.run, lambda: slots.archive.do(attempt()), warn)
        claim.tell(protocol.Reply(number, value))

    async def _fetch(self, request: protocol.Fetch) -> None:
        archive, reply = self._slots.archive, protocol.Reply(request.request)
        try:
            reply.value = await archive.do(archive.logs.get_value(request.pointer))
        except Unavailable as error:
            reply.unavailable = str(error)
        except Damaged as error:
            reply.damaged = str(error)
        self._claim.tell(reply)

    async def _hold_permit(self, number: int) -> None:
        async with self._slots.transaction_permits:
            self._claim.tell(protocol.Reply(number))
            await asyncio.Event().wait()  # until it is returned, or the claim ends
