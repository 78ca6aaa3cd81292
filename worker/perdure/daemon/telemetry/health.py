"""Whether the daemon is ready, for `/readyz`, and telling the database so, for `perdure doctor`.

The daemon keeps its connections, so it would not notice by itself that Postgres refuses new ones, as it does after a
change of password or at `max_connections`. Transactions need new ones, and so does the daemon after any hiccup. So it
opens one now and then, only to see that it can.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import suppress

from perdure.daemon.telemetry import resources
from perdure.daemon.telemetry.logging import log
from perdure.executor.protocol import uptime
from perdure.model.errors import PerdureError
from perdure.model.jsonio import to_jsonb
from perdure.model.text import readable
from perdure.store.database import Database, connect

# For how many seconds a trial connection's result is used: by /readyz, and by a report that all is well.
_FRESH, _RECENT = 1.0, 14.0
_GOODBYE = 2.0


class Health:
    def __init__(self, database: Database, worker_id: str, problem: Callable[[], str | None]) -> None:
        self._database = database
        self._worker_id = worker_id
        self.problem = problem
        self._trying = asyncio.Lock()
        self._tried = float("-inf")
        self._refusal: str | None = None

    async def report(self) -> None:
        problem = self.problem() or await self.try_connecting(_FRESH if self._refusal else _RECENT)
        scarce = to_jsonb(resources.scarce())
        await self._database.fetch("report_health", self._worker_id, problem and readable(problem), scarce)

    async def try_connecting(self, max_age: float = _FRESH) -> str | None:
        """Why a new connection is refused, if it is."""
        async with self._trying:
            if uptime() - self._tried > max_age:
                refusal = await _refusal(self._database.url)
                if refusal and not self._refusal:
                    log.warning("cannot open a new connection", error=refusal)
                elif self._refusal and not refusal:
                    log.info("new connections are accepted again")
                self._refusal, self._tried = refusal, uptime()
        return self._refusal and f"cannot open a new connection: {self._refusal}"


async def _refusal(url: str) -> str | None:
    try:
        connection = await connect(url, "probe")
    except (PerdureError, RuntimeError) as error:  # the second: there is no thread to look the host up
        return str(error)
    with suppress(Exception):  # in order, so that Postgres logs no broken connection. If that fails, it is cut
        await connection.close(timeout=_GOODBYE)
    return None
