"""The group commit: all writes that have gathered, and claims for the free slots, in one statement.

A lone write goes at once, and a batch is whatever arrived during the last commit. Only after a crowded batch does
the next wait, briefly, for more writes: most of a statement's cost is the same for 4 writes as for 40.

A large write, such as a child's input of 16 MiB, may take longer to send than every other run can wait. So it leaves
the batch, and goes alone on a second connection, through the same statement and so the same fence. A claim has only
one write under way at a time, which keeps its writes in order whichever way each one goes.

A claim and each commit also get a **hold**: about a second in which nobody takes the run, even from a worker that seems
dead. Steps start only within it. It is short so that a dead worker's runs move soon, and grows where commits are slow.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Container, Iterable
from functools import partial

from perdure.daemon.catalog import Catalog
from perdure.daemon.claim import Claim
from perdure.daemon.commit_queue import CommitQueue
from perdure.daemon.settings import Settings
from perdure.daemon.slots import Slots
from perdure.daemon.telemetry.logging import log
from perdure.daemon.telemetry.reporting import Committed, Reporter
from perdure.daemon.write_buffer import Write
from perdure.executor.protocol import uptime
from perdure.model import claims
from perdure.model.entries import LOG_FORMAT
from perdure.model.errors import Unavailable
from perdure.model.jsonio import to_jsonb
from perdure.model.limits import SMALL_WRITE
from perdure.model.text import readable
from perdure.store.database import Database
from perdure.store.notify import Notice, Notifier

Batch = list[tuple[Claim, Write]]

# The verdicts of perdure.exchange
_BUSY, _CANCELLED = -1, -3
_MAX_CLAIMS, _MAX_SHARED_CLAIMS = 64, 256
_RETRY_BUSY = 0.005
_CROWD = 4
_HOLD = 1.0
_FULL_BATCH = 2 * SMALL_WRITE


class _Lane:
    """A connection for commits, and why they fail on it, if they do."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self.problem: str | None = None
        self._delay = 0.0

    def succeeded(self) -> None:
        self.problem, self._delay = None, 0

    async def back_off(self, error: Unavailable) -> None:
        if self.problem is None:
            log.warning("cannot commit; trying again", error=str(error))
        self.problem, self._delay = f"cannot commit: {error}", min(2 * self._delay + 0.02, 0.5)
        await asyncio.sleep(self._delay)


class Committer:
    def __init__(
        self,
        settings: Settings,
        worker_id: str,
        catalog: Catalog,
        slots: Slots,
        queue: CommitQueue[Claim],
        notifier: Notifier,
        reporter: Reporter,
        *,
        on_posted: Callable[[], None],
        on_uncompacted: Callable[[], None],
    ) -> None:
        self._lease = settings.lease
        self._worker_id = worker_id
        self._catalog = catalog
        self._slots = slots
        self._queue = queue
        self._notifier = notifier
        self._reporter = reporter
        self._on_posted = on_posted
        self._on_uncompacted = on_uncompacted
        timeout = max(2, settings.lease / 2)
        self._batches = _Lane(Database(settings.database_url, "commit", timeout=timeout))
        self._large = _Lane(Database(settings.database_url, "large commit", timeout=timeout))
        self._large_writes: dict[Claim, Write] = {}  # in the order of their turns
        self._has_large = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self._hold = min(_HOLD, self._lease)
        self._look = self._look_shared = False  # whether a run may be ready, for each kind of slot
        self.quiet = asyncio.Event()  # no statement that may claim runs is under way
        self.quiet.set()

    @property
    def problem(self) -> str | None:
        """Why commits are stuck, if they are."""
        return self._batches.problem or self._large.problem

    def look(self) -> None:
        """A run may be ready to claim."""
        self._look = self._look_shared = True
        if self._slots.free or self._slots.free_shared:
            self._queue.wake()

    async def run(self) -> None:
        while True:
            batch = self._make_batch(await self._queue.take())
            try:
                await self._exchange_or_isolate(batch)
                self._batches.succeeded()
                if len(batch) >= _CROWD:
                    # Half, so that the other half can execute while this one commits.
                    await self._queue.linger(len(self._slots.claims) // 2)
            except Unavailable as error:
                await self._batches.back_off(error)
                self._queue.put_back(claim for claim, _ in batch)
                self._look = self._look_shared = True
                self._queue.wake()  # also with nothing to write, since only another try shows that the trouble is over

    async def run_large(self) -> None:
        """Commits the large writes, one at a time. One that fails goes to the back of the line."""
        waiting = self._large_writes
        while await self._has_large.wait():
            while waiting:
                claim = next(iter(waiting))
                write = waiting.pop(claim)
                # A claim that was queued again while its write was under way is here a second time.
                if claim.buffer.write is write and not claim.over:
                    try:
                        await self._exchange_alone(self._large, claim, write)
                        self._large.succeeded()
                    except Unavailable as error:
                        await self._large.back_off(error)
                        waiting[claim] = write
            self._large.succeeded()
            self._has_large.clear()

    def close(self) -> None:
        self._batches.database.close()
        self._large.database.close()

    def _make_batch(self, writers: Iterable[Claim]) -> Batch:
        batch, weight, now = [], 0, uptime()
        for claim in writers:
            if weight >= _FULL_BATCH:
                self._queue.add(claim, urgent=True)
            elif not claim.over and (write := claim.buffer.next_write(now, self._hold_for(claim))):
                if write.weight > SMALL_WRITE:
                    self._large_writes[claim] = write
                    self._has_large.set()
                else:
                    batch.append((claim, write))
                    weight += write.weight
        return batch

    def _hold_for(self, claim: Claim) -> float:
        """One miss is usual after a pause. More mean that the answer takes too long to reach the executor."""
        return self._hold if claim.misses < 2 else min(self._lease, self._hold * 2.0 ** min(claim.misses - 1, 20))

    async def _exchange_or_isolate(self, batch: Batch) -> None:
        """If the database refuses a batch, the run that caused it is found and paused, and the others go on."""
        self.quiet.clear()
        try:
            await self._exchange(self._batches, batch, may_claim=True)
        except Unavailable:
            raise
        except Exception as error:
            log.error("a commit was refused", exc_info=error)
            if not batch:
                raise Unavailable(str(error)) from error
            for claim, write in batch:
                if claim.buffer.write is write:
                    await self._exchange_alone(self._batches, claim, write)
        finally:
            self.quiet.set()

    async def _exchange_alone(self, lane: _Lane, claim: Claim, write: Write) -> None:
        try:
            await self._exchange(lane, [(claim, write)], may_claim=False)
        except Unavailable:
            raise
        except Exception as error:
            if isinstance(write.ending, claims.Halted):
                claim.lose(cancelled=False)  # its lease will expire
            else:
                claim.give_up(claims.Halted("error", readable(f"The database refused a write: {error}")))
                self._queue.add(claim, urgent=True)

    async def _exchange(self, lane: _Lane, batch: Batch, *, may_claim: bool) -> None:
        slots, look, weight = self._slots, False, 0
        free, free_shared = slots.free, slots.free_shared
        writes, extras = [], []  # rows of the SQL types perdure.write and perdure.extra
        for claim, write in batch:
            run, append = claim.run, write.append
            weight += write.weight
            journalled = write.data if append.entries and write.log is None else None
            count, elapsed = len(append.entries), claim.elapsed
            writes.append((run.run_id, run.epoch, run.token, write.number, count, journalled, elapsed, write.hold))
            if write.ending or append.effects or write.recovered or write.replayed is not None:
                extras.append(_extra(len(writes), run.run_id, write))
                if write.ending and slots.claims.get(claim):
                    free_shared += 1
                elif write.ending:
                    free += 1
                look |= write.ending is not None or append.starts_runs
        want = want_shared = 0
        if may_claim and slots.claiming:
            if free and (look or self._look):
                want, self._look = min(free, _MAX_CLAIMS), False
            if free_shared and (look or self._look_shared):
                want_shared, self._look_shared = min(free_shared, _MAX_SHARED_CLAIMS), False
        if not (batch or want or want_shared):
            return
        sent, hold = uptime(), self._hold
        ((verdicts, pausing, posted, claimed, gated),) = await lane.database.fetch(
            "exchange", self._lease, LOG_FORMAT, writes, extras, self._worker_id, self._catalog.build, slots.only, want,
            want_shared, hold, size=weight,
        )  # fmt: skip
        answered = uptime()
        if may_claim:
            self._hold = min(self._lease, max(_HOLD, 3 * (answered - sent)))
        committed = self._apply(batch, verdicts, pausing or ())
        if gated or (look and not may_claim):
            self.look()
        if claimed:
            self._take([claims.Assignment(*columns) for columns in claimed], want, want_shared, sent, hold)
        if posted:
            self._on_posted()
        if batch:
            # Two turns of the loop later, the answers to executors and the notices have left, and wait for no logging.
            self._loop.call_soon(self._loop.call_soon, self._reporter.batch, answered - sent, committed)

    def _take(self, runs: list[claims.Assignment], want: int, want_shared: int, sent: float, hold: float) -> None:
        slots, shared = self._slots, sum(run.shared for run in runs)
        for run in runs:
            slots.add(run, sent, hold)
        # Where it got all that it asked for, there may be more.
        self._look |= 0 < want == len(runs) - shared
        self._look_shared |= 0 < want_shared == shared
        if (self._look and slots.free) or (self._look_shared and slots.free_shared):
            self._queue.wake()

    def _apply(self, batch: Batch, verdicts: list[int], pausing: Container[str]) -> Committed:
        committed = []
        for (claim, write), verdict in zip(batch, verdicts, strict=True):
            if verdict == _BUSY:
                self._loop.call_later(_RETRY_BUSY, partial(self._queue.add, claim, urgent=True))
            elif verdict < 0:
                if verdict != _CANCELLED:
                    self._reporter.fenced()
                claim.lose(cancelled=verdict == _CANCELLED)
            else:
                more = claim.buffer.acknowledge(write)
                if not write.ending:
                    claim.heard(verdict, claim.run.run_id in pausing)
                    claim.committed(write)
                    if more:
                        self._queue.add(claim, urgent=True)
                committed.append((claim.run, write))
                if write.append.starts_runs:
                    self._notifier.send(Notice.READY)
                if write.append.answers:
                    self._notifier.send(Notice.ANSWERED)
                if write.ending:
                    self._ended(claim, write)
        return committed

    def _ended(self, claim: Claim, write: Write) -> None:
        claim.close()
        if isinstance(write.ending, claims.FINAL_ENDINGS):
            self._notifier.send(Notice.ENDED, patient=len(self._slots.claims) >= _CROWD)
            if write.log is None:
                self._on_uncompacted()
        if isinstance(write.ending, claims.Released | claims.Diverged) or not self._slots.claiming:
            self._notifier.send(Notice.READY)


def _extra(place: int, run_id: str, write: Write) -> tuple[object, ...]:
    ending, result = None, None
    if type(write.ending) is claims.Completed:
        ending, result = '{"ending": "completed"}', write.ending.output
    elif type(write.ending) is claims.Failed:
        ending, result = '{"ending": "failed"}', write.ending.error
    elif write.ending:
        ending = to_jsonb(write.ending)
    effects = f"[{b','.join(write.append.effects).decode()}]" if write.append.effects else None
    return place, write.recovered, write.replayed, effects, ending, result, write.log, run_id
