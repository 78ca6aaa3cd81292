"""The faults that must cost a healthy worker no run.

Each keeps all other faults from its host and from the database, and notes the claims that the worker holds.
The checker then requires that each was kept for as long as its lease was good.
"""

import asyncio
import time
from contextlib import asynccontextmanager
from typing import NamedTuple

import asyncpg

from tests.chaos.orders import insist, now
from tests.chaos.stage import LEASE

_WATCH = 2.0  # seconds, in which the runs of a worker that had lost its lock would be taken
# After a cut a daemon has about half a second to connect and commit. A machine on which that takes nearly so long is
# too busy for its workers to count as healthy.
_QUICK = 0.2
_LEASES = """
SELECT id::text, epoch, lease_until FROM perdure.runs JOIN perdure.sessions USING (worker)
WHERE worker = $1 AND token IS NOT NULL AND missed_at IS NULL
"""


class Disturbance(NamedTuple):
    what: str
    claims: dict  # by run and epoch, until when it must be kept: the end of the fault, or of the lease that it had


async def healthy_worker_cut(stage, chance):
    """Its connections are closed at both ends, and then at the server's end only. It can make new ones."""
    async with _alone(stage) as host:
        leases = await _leases(stage, host)
        for relay in host.relays:
            relay.mend()
        slowest = await _slowest_return(host, _WATCH / 3)
        leases += await _leases(stage, host)
        for relay in host.relays:
            relay.cut_far_side()
        if max(slowest, await _slowest_return(host, _WATCH)) < _QUICK:
            _note(stage, "a cut", leases)
        for relay in host.relays:
            relay.resume()


async def postgres_stopped_hard(stage, chance):
    """Half the time it is back at once, and so within the long lease."""
    async with _alone(stage) as host:
        leases = await _leases(stage, host)
        await asyncio.to_thread(stage.pair.primary.crash)
        await asyncio.sleep(max(0, chance.uniform(-LEASE, LEASE)))
        await asyncio.to_thread(stage.pair.primary.start)
        await asyncio.gather(asyncio.to_thread(stage.pair.wait_for_standby), asyncio.sleep(_WATCH))
        _note(stage, "a restart", leases)


@asynccontextmanager
async def _alone(stage):
    """Gives the host with the long lease, once it has a step under way or has had the time to begin one."""
    host = stage.hosts[-1]
    async with host.busy:
        await host.up()
        async with stage.database_busy:
            run = await insist(stage.client.start, "vigil", priority=9)
            for _ in range(20):
                await asyncio.sleep(0.05)
                if (await insist(run.info, steps=False)).epoch:
                    break
            yield host


async def _leases(stage, host):
    await host.worker.ready()
    async with stage.cluster.connection() as connection:
        return await connection.fetch(_LEASES, host.worker.id)


async def _slowest_return(host, seconds):
    """For so long, does again and again what a daemon must do after a cut. Returns the longest that it took."""
    slowest, end = 0, time.monotonic() + seconds
    while (began := time.monotonic()) < end:
        connection = await asyncpg.connect(host.url, target_session_attrs="primary")
        await connection.execute("SELECT pg_logical_emit_message(true, '', '')")  # a commit that must be written
        connection.terminate()
        await asyncio.sleep(0.05)
        slowest = max(slowest, time.monotonic() - began - 0.05)
    return slowest


def _note(stage, what, leases):
    end = now()
    stage.disturbances.append(Disturbance(what, {(run, epoch): min(until, end) for run, epoch, until in leases}))
