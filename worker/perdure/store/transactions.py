"""Transaction steps: the user's writes and the step's receipt commit together, under the fence."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from uuid import UUID

import asyncpg

from perdure.model.claims import Assignment
from perdure.model.errors import StepError, Unavailable
from perdure.model.idempotency import Receipt
from perdure.store.database import Connection, connect, translate
from perdure.store.queries import query

# A frozen worker holds the user's rows no longer than this.
_BEGIN = "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '30s'"
_TRIES = 3
_PATIENCE = 3.0  # seconds to try for a connection, which rides out a quick restart
_MEDDLED = "A @transaction must not commit or roll back its connection; Perdure does that."


class NoConnection(Exception):
    """No transaction could be begun. The step may be tried again under the same key, whatever came before."""


async def transact(
    url: str, run: Assignment, receipt: Receipt, body: Callable[[Connection], Awaitable[bytes]]
) -> Receipt:
    """Returns `receipt` with the result of `body`, or else the one that was committed earlier under its key."""
    tries = 0
    while True:
        connection, is_first = await _begin(url, receipt)
        try:
            if not is_first:
                return await _earlier_receipt(connection, receipt.key)
            tries += 1
            output = await body(connection)
            if await _uninterrupted(_commit(connection, run, receipt.key, output)):
                return receipt._replace(output=output)
            tries = 0  # the receipt will tell
        except Exception:
            # With its connection the transaction is gone too, so running it again repeats nothing.
            if not connection.is_closed() or tries >= _TRIES:
                raise
        finally:
            connection.terminate()


async def _begin(url: str, receipt: Receipt) -> tuple[Connection, bool]:
    """An open transaction, and whether the receipt is its own. Raises NoConnection after a few seconds of trying."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            connection = await connect(url, "transaction")
            try:
                await connection.execute(_BEGIN)
                # This waits for an earlier transaction of the same step whose fate is still open.
                return connection, bool(await connection.fetchval(query("open_receipt"), *receipt[:4]))
            except BaseException as error:
                connection.terminate()
                raise translate(error, url) from None
        except Unavailable as error:
            if time.monotonic() > deadline:
                raise NoConnection(str(error)) from None
        await asyncio.sleep(0.5)


async def _earlier_receipt(connection: Connection, key: str) -> Receipt:
    run_id, fingerprint, secrets, output = await connection.fetchrow(query("read_receipt"), key)
    if output is None:
        raise StepError(f"{_MEDDLED} An earlier attempt committed, so its writes are not made again.", retryable=False)
    return Receipt(key, run_id, fingerprint, tuple(secrets or ()), output)


async def _commit(connection: Connection, run: Assignment, key: str, output: bytes) -> bool:
    """Commits, and returns False if the answer was lost.

    If the fence refuses the commit, it will also refuse the entry for that failure, so none is logged.
    """
    try:
        if not connection.is_in_transaction() or not await connection.fetchval(query("fill_receipt"), key, output):
            raise StepError(_MEDDLED, retryable=False)
    except asyncpg.InFailedSQLTransactionError:
        raise StepError(
            "The step caught a database error that had aborted its transaction, so nothing was committed. "
            "Put such a statement in `async with conn.transaction():`, which makes a savepoint."
        ) from None
    try:
        await connection.execute(fenced_commit(run), timeout=60)
    except Exception as error:
        if connection.is_closed() or isinstance(error, TimeoutError):
            return False
        raise
    return True


def fenced_commit(run: Assignment) -> str:
    """One message: a worker that froze between the two would hold the run's row, and nobody could take over."""
    return f"SELECT perdure.fence('{UUID(run.run_id)}', {run.epoch:d}, {run.token:d}); COMMIT"


async def _uninterrupted(work: Awaitable[bool]) -> bool:
    """A commit that was sent may succeed, so a cancelled step must still learn its fate."""
    task = asyncio.ensure_future(work)
    while not task.done():
        with suppress(asyncio.CancelledError):
            await asyncio.wait([task])
    return task.result()
