"""Serving an executor's requests: objects, the log, the inbox, flows, progress, connections and permits."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any

import msgspec

from perdure.daemon.storage_thread import StorageThread
from perdure.daemon.telemetry.logging import labels_of, log
from perdure.executor import protocol
from perdure.model import claims
from perdure.model.errors import Damaged, Unavailable
from perdure.model.permits import PermitRequest
from perdure.store import permits
from perdure.store.database import Database
from perdure.store.logs import StoredLog
from perdure.store.outages import explain, insist

_WORTH_A_WORD = 1.0  # seconds
_NO_PERMIT = "Waiting for a connection: its worker has lent all its --transaction-connections"


class Requests:
    def __init__(
        self,
        run: claims.Assignment,
        storage: StorageThread,
        database: Database,
        transaction_permits: asyncio.Semaphore,
        reply: Callable[[protocol.Reply], None],
        on_error: Callable[[BaseException], None],
    ) -> None:
        self._run = run
        self._storage = storage
        self._database = database
        self._transaction_permits = transaction_permits
        self._reply = reply
        self._on_error = on_error
        self._queueing = asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()
        self._pieces: AsyncIterator[StoredLog] | None = None
        self._permits: dict[int, asyncio.Task[None]] = {}

    def serve(self, request: protocol.ForClaim) -> None:
        storage, run = self._storage, self._run
        match request:
            case protocol.Store(number, value):
                self.spawn(self._answer(number, lambda: storage.logs.put_value(run.run_id, run.epoch, value)))
            case protocol.ReadInbox(number, wanted):
                self.spawn(self._answer(number, lambda: storage.read_inbox(run.run_id, wanted)))
            case protocol.FindFlow(number, name, version):
                self.spawn(self._answer(number, lambda: storage.find_flow(run.workspace, name, version)))
            case protocol.ReadProgress(number, step):
                self.spawn(self._answer(number, lambda: self._saved_progress(step)))
            case protocol.AskLimit(number, asked):
                self.spawn(self._answer(number, lambda: self._ask_limit(asked)))
            case protocol.IsConnected(number, name):
                self.spawn(self._answer(number, lambda: storage.tokens.is_connected(run.workspace, name)))
            case protocol.GetToken(number, name, rejected):
                self.spawn(self._answer(number, lambda: storage.tokens.token(run.workspace, name, rejected)))
            case protocol.Fetch(number, pointer):
                self.spawn(self._read(number, lambda: storage.logs.get_value(pointer)))
            case protocol.ReadLog(number, from_start):
                self.spawn(self._read(number, lambda: self._next_piece(from_start)))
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
            self._on_error(error)

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _answer(self, number: int, attempt: Callable[[], Coroutine[Any, Any, bytes]]) -> None:
        def warn(error: Unavailable) -> None:
            log.warning("waiting for storage", **labels_of(self._run), error=str(error))

        value = await insist(self._database, self._run, lambda: self._storage.do(attempt()), warn)
        self._reply(protocol.Reply(number, value))

    async def _read(self, number: int, read: Callable[[], Coroutine[Any, Any, bytes]]) -> None:
        """No work is lost if a read fails, so it is tried once, and the executor lets go of the run."""
        reply = protocol.Reply(number)
        try:
            reply.value = await self._storage.do(read())
        except Unavailable as error:
            reply.unavailable = str(error)
        except Damaged as error:
            reply.damaged = str(error)
        self._reply(reply)

    async def _next_piece(self, from_start: bool) -> bytes:
        """It runs on the storage thread, and returns nothing after the last piece."""
        if from_start or self._pieces is None:
            self._pieces = self._storage.logs.pieces(self._run.run_id)
        piece = await anext(self._pieces, None)
        return piece.count.to_bytes(4) + piece.data if piece else b""

    async def _saved_progress(self, step: str) -> bytes:
        return await self._storage.database.value("saved_progress", self._run.run_id, step) or b""

    async def _ask_limit(self, request: PermitRequest) -> bytes:
        return msgspec.msgpack.encode(await permits.serve(self._storage.database, self._run, request))

    async def _hold_permit(self, number: int) -> None:
        await self._take_permit()
        try:
            self._reply(protocol.Reply(number))
            await asyncio.Event().wait()  # until it is returned, or the claim ends
        finally:
            self._transaction_permits.release()

    async def _take_permit(self) -> None:
        # A run has one place in the worker's queue, so that one with many transactions takes turns with the others.
        async with self._queueing:
            explaining = self.explain_if_slow(_NO_PERMIT) if self._transaction_permits.locked() else None
            try:
                await self._transaction_permits.acquire()
            finally:
                if explaining:
                    explaining.cancel()

    def explain_if_slow(self, reason: str) -> asyncio.Task[None]:
        """Gives the run this reason after a second, until the task is cancelled."""
        return self.spawn(self._explain_wait(reason))

    async def _explain_wait(self, reason: str) -> None:
        await asyncio.sleep(_WORTH_A_WORD)
        try:
            await explain(self._database, self._run, reason)
            await asyncio.Event().wait()
        finally:
            await explain(self._database, self._run, None)
