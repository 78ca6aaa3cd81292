"""Compressing the journals of held runs into checkpoints. Durability does not need it."""

from __future__ import annotations

import asyncio

from perdure.daemon.claim import Claim
from perdure.daemon.slots import Slots
from perdure.daemon.storage_thread import StorageThread
from perdure.daemon.telemetry.logging import log
from perdure.daemon.telemetry.metrics import Metrics
from perdure.executor.protocol import uptime
from perdure.model.errors import PerdureError, Refused

# Shared runs are held by the thousand, and a few entries of each are not worth three statements.
_LEAST_SHARED = 100


async def checkpoint_forever(slots: Slots, storage: StorageThread, metrics: Metrics, every: float) -> None:
    behind: dict[Claim, float] = {}  # since when each has had entries in its journal
    tried: dict[Claim, float] = {}  # when each was last tried
    metrics.checkpoint_lag.set_function(lambda: max(0, uptime() - min(behind.values(), default=uptime())))
    while True:
        await asyncio.sleep(min(every, 1))
        behind = {claim: behind.get(claim, uptime()) for claim in slots.claims if _is_worth_it(claim)}
        tried = {claim: when for claim, when in tried.items() if not claim.over}
        for claim in behind:
            if not claim.ending and uptime() - tried.get(claim, claim.began) >= every:
                tried[claim] = uptime()
                if await _checkpoint(claim, storage, metrics):
                    behind[claim] = uptime()


def _is_worth_it(claim: Claim) -> bool:
    return claim.buffer.in_journal >= (_LEAST_SHARED if claim.run.shared else 1)


async def _checkpoint(claim: Claim, storage: StorageThread, metrics: Metrics) -> bool:
    run, entries, began = claim.run, claim.buffer.in_journal, uptime()
    claim.buffer.forget_log()
    try:
        size = await storage.do(storage.logs.checkpoint(run.run_id, run.epoch, run.token))
    except Refused:
        pass  # the claim has ended meanwhile
    except PerdureError as error:
        log.warning("checkpoint put off", **claim.labels, error=str(error))
    else:
        claim.buffer.checkpointed(entries)
        metrics.checkpoint_bytes.inc(size)
        metrics.checkpoint_seconds.observe(uptime() - began)
        return True
    return False
