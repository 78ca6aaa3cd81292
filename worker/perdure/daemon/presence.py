"""A session lock by which other daemons know, within a second, that this one has died.

A killed process's connections close at once, and Postgres then drops its lock. The sweep of another daemon notices,
and takes the runs a second later (`perdure.missing_workers`). A live daemon uses that second to take the lock again. So
it must learn quickly of a connection that was cut, even on the server's side only, and asks four times a second.

None of this is a guard. A worker starts a step only within the hold that its last commit got, and no sweep takes a run
before that ends.
"""

from __future__ import annotations

import asyncio
from contextlib import suppress

from perdure.daemon.slots import Slots
from perdure.executor.protocol import uptime
from perdure.model.errors import Unavailable
from perdure.store.connecting import TIMEOUT, is_pooled
from perdure.store.database import Connection, Database, connect, translate
from perdure.store.queries import query

_PING_EVERY, _PING_IDLE = 0.25, 15.0
_PATIENCE = 0.4  # for the answer to a ping
_RETRY, _RETRY_RESIGNED = 0.1, 5.0


class Presence:
    def __init__(self, worker_id: str, database: Database, slots: Slots) -> None:
        self._worker_id = worker_id
        self._database = database
        self._slots = slots
        self._connection: Connection | None = None

    async def run(self) -> None:
        while True:
            began = uptime()
            try:
                connection = await self._attend()
            except Unavailable:
                await self._resign()
                continue
            self.close()  # only now, since the old connection may be sound and merely slow
            if connection is None:
                # Behind a pooler a session is not this daemon's own, so leases do the work alone.
                await asyncio.Event().wait()
            self._connection = connection
            await self._until_doubted(connection, uptime() - began)

    async def _attend(self) -> Connection | None:
        connection = await connect(self._database.url, "presence")
        if is_pooled(connection):
            connection.terminate()
            return None
        try:
            await connection.execute(query("attend"), self._worker_id, timeout=TIMEOUT)
        except BaseException as error:
            connection.terminate()
            raise translate(error, self._database.url) from None
        return connection

    async def _resign(self) -> None:
        """With no new connection to be had, it says on an old one that its lock means nothing."""
        delay = _RETRY
        with suppress(Unavailable):
            await self._database.fetch("resign", self._worker_id)
            delay = _RETRY_RESIGNED
        await asyncio.sleep(delay)

    async def _until_doubted(self, connection: Connection, took: float) -> None:
        """`took` is how long the last answer took. On a slow link, every connection would otherwise be doubted."""
        closed, answered = asyncio.get_running_loop().create_future(), uptime()
        connection.add_termination_listener(lambda _: closed.cancel())
        while not connection.is_closed():
            await asyncio.wait([closed], timeout=_PING_EVERY)
            if self._slots.claims or took > _PATIENCE / 2 or uptime() - answered > _PING_IDLE:
                # It is left to run, since cancelling a statement would open yet another connection.
                asked, ping = uptime(), asyncio.ensure_future(connection.execute("SELECT"))
                ping.add_done_callback(lambda ping: ping.cancelled() or ping.exception())
                await asyncio.wait([ping], timeout=max(_PATIENCE, 2 * took))
                if not ping.done() or ping.exception():
                    return
                answered = uptime()
                took = answered - asked

    def close(self) -> None:
        if self._connection:
            self._connection.terminate()
            self._connection = None
