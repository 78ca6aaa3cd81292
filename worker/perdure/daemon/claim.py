"""One claim in the daemon: its lease, its executor, its clocks, and how it ends."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass

from perdure.daemon.catalog import Catalog
from perdure.daemon.clock import DatabaseClock
from perdure.daemon.commit_queue import CommitQueue
from perdure.daemon.executors import describe_exit
from perdure.daemon.lending import Lender, Place
from perdure.daemon.requests import Requests
from perdure.daemon.settings import Settings
from perdure.daemon.storage_thread import Graph, StorageThread
from perdure.daemon.telemetry.logging import labels_of, log
from perdure.daemon.telemetry.metrics import Metrics
from perdure.daemon.write_buffer import Write, WriteBuffer
from perdure.executor import processes, protocol
from perdure.executor.protocol import uptime
from perdure.model import claims, failures
from perdure.model.errors import Damaged, ErrorInfo, Unavailable
from perdure.model.flows import FlowSpec
from perdure.model.limits import format_size
from perdure.model.text import readable
from perdure.store.database import Database

CHECK_EVERY = 0.05
_NO_PROCESS = "Waiting for its worker to have a process for it"
_CLOCK_SLACK = 5_000  # microseconds


def sure_until(asked: float, lease: float) -> float:
    """The uptime until which a lease or a hold is certain, less the time for a check to notice and to kill.

    It counts from when it was asked for, since the database begins it later.
    """
    return asked + lease - 2 * CHECK_EVERY


@dataclass(frozen=True)
class Services:
    """What every claim of a daemon uses. None of them calls into a claim."""

    settings: Settings
    catalog: Catalog
    storage: StorageThread
    database: Database
    commits: CommitQueue[Claim]
    transaction_permits: asyncio.Semaphore
    clock: DatabaseClock
    metrics: Metrics


class Claim:
    def __init__(
        self,
        run: claims.Assignment,
        asked: float,
        hold: float,
        services: Services,
        lender: Lender,
        on_close: Callable[[Claim], None],
    ) -> None:
        """`asked` is the uptime at which the claim was asked for."""
        self._services = services
        self._on_close = on_close
        self.run = run
        self.deadline = sure_until(asked, services.settings.lease)  # past this uptime its steps are killed
        self._held_until = sure_until(asked, hold)  # and past this one no step starts
        self.misses = 0  # how often in a row the hold ran out before a step could start
        self._told_clock = 0
        self.buffer = WriteBuffer(run)
        self._requests = Requests(
            run, services.storage, services.database, services.transaction_permits, self._tell, self._on_error
        )
        self._executor: Place | None = None
        self.over = False  # nothing more is written or started
        self.lapsed = False  # its lease was not renewed in time
        self.began = uptime()
        self._graph = services.catalog.graphs.get(run.flow_id)
        self._secrets = services.storage.known_secrets(run) if run.secrets_stamp else None
        self._lender = lender
        self._log: bytes | None = None  # while it waits for an executor
        self._explaining: asyncio.Task[None] | None = None
        self._timeout: float | None = None
        self._mail = run.mail
        self._crashes = run.crashes
        self._stopping = False
        self._in_flight: str | None = None
        self._elapsed = run.elapsed
        self._busy_since: float | None = None
        self._verdict: claims.Ending | None = None  # why the daemon killed the executor
        self._over_memory = False
        self._watches: dict[str, asyncio.TimerHandle] = {}
        self._overdue: dict[str, bytes] = {}

    @property
    def elapsed(self) -> float:
        return self._elapsed + (0 if self._busy_since is None else uptime() - self._busy_since)

    @property
    def ending(self) -> bool:
        return self.over or self.buffer.ending is not None

    @property
    def _known(self) -> Graph | FlowSpec | None:
        return self._graph or self._services.catalog.specs.get(self.run.flow_id)

    @property
    def _lacks_secrets(self) -> bool:
        return self.run.secrets_stamp != 0 and self._secrets is None

    def begin(self) -> None:
        try:
            self._begin()
        except Exception as error:
            self._on_error(error)

    def _on_error(self, error: BaseException) -> None:
        """Whatever went wrong in the daemon, the claim ends: its lease must not be renewed with nothing behind it."""
        log.error("a claim failed", **self.labels, exc_info=error)
        problem = readable(f"{type(error).__name__}: {error}")
        shortage = isinstance(error, OSError | MemoryError)
        self.interrupt(self._put_off(f"Its worker failed. {problem}") if shortage else claims.Halted("error", problem))

    def _begin(self) -> None:
        if self.run.entries or self.run.input is None or not self._known or self._lacks_secrets:
            self.buffer.forget_log()
            self._requests.spawn(self._load())
        else:
            self._execute(b"")

    async def _load(self) -> None:
        storage = self._services.storage
        try:
            stored = await storage.do(storage.load(self.run))
            if not self._known:
                self._graph = await self._services.catalog.load_graph(self.run.flow_id)
            if self._lacks_secrets:
                self._secrets = await storage.do(storage.load_secrets(self.run.workspace))
                self.run.secrets_stamp = self._secrets.stamp
        except (Unavailable, Damaged) as error:
            self.interrupt(claims.storage_trouble(error, self._services.clock.now()))
        else:
            if not self.ending:
                self.buffer.loaded(stored)
                self._execute(stored.data if stored else b"")

    def _execute(self, data: bytes) -> None:
        if self._stopping or self._lender.broken or not (flow := self._known):
            self._end(claims.Released("released"))
        else:
            self._timeout, self._log = flow.timeout, data
            self._lender.request(self, self.run.workspace, self.run.secrets_stamp)
            if self._log is not None:
                self._explaining = self._requests.explain_if_slow(_NO_PROCESS)

    def move_in(self, place: Place) -> None:
        assert self._log is not None
        if self._explaining:
            self._explaining.cancel()
        data, self._log = self._log, None
        self._executor, self._busy_since = place, uptime()
        document = self._graph.document if self._graph else None
        secrets = self._secrets if place.is_first_claim() else None
        place.send(protocol.Begin(self.run, data, self._progress(), document, secrets))

    def turned_away(self, problem: str) -> None:
        self._end(self._put_off(f"It has no executor. {problem}"))

    def _put_off(self, reason: str) -> claims.Released:
        """An ending for a run that is not at fault: any worker may claim it again in a second."""
        return claims.Released("released", reason, self._services.clock.now() + 1_000_000)

    def _progress(self) -> protocol.Progress:
        self._told_clock = self._services.clock.offset
        return protocol.Progress(self.buffer.committed, self._held_until, self._told_clock)

    def _tell(self, message: protocol.ToExecutor) -> None:
        if self._executor:
            self._executor.send(message)

    # What the database says

    def heard(self, mail: int, pausing: bool) -> None:
        """Takes in what was just read from the run's row."""
        if pausing:
            self.stop()
        if mail > self._mail:
            self._mail = mail
            self._tell(protocol.Wake())

    def renewed(self, deadline: float) -> None:
        self.deadline = max(self.deadline, deadline)
        if abs(self._services.clock.offset - self._told_clock) > _CLOCK_SLACK:
            self._tell(self._progress())

    def committed(self, write: Write) -> None:
        # The hold counts from the first sending of the write, since that may be the one that committed.
        held_until = self._held_until = sure_until(write.first_sent, write.hold)
        if held_until > self.deadline:
            self.deadline = held_until
        if self._executor:
            self._executor.send(self._progress())

    def stop(self) -> None:
        """Releases the run at the next step boundary."""
        if not self._stopping:
            self._stopping = True
            self._tell(protocol.Stop())
            if self._log is not None:
                self._end(claims.Released("released"))

    def lose(self, *, cancelled: bool) -> None:
        if self.over:
            return
        if cancelled:
            log.info("run cancelled", **self.labels)
            self._lender.dismiss(self)
        elif not self.lapsed:
            self._services.metrics.leases_lost.inc()
            log.warning("lease lost", **self.labels, step=self._in_flight)
        self.close()

    def close(self) -> None:
        self.over = True
        self._let_go_of_executor()
        self._on_close(self)

    @property
    def labels(self) -> dict[str, object]:
        return labels_of(self.run)

    # What the executor says

    def receive(self, message: protocol.ForClaim) -> None:
        if type(message) is protocol.Append:
            self._append(message)
        elif type(message) is protocol.End:
            self._append(message.last)
            self._let_go_of_executor(clean=message.clean, worn=message.worn)
            self._end(message.ending)
        elif type(message) is protocol.Watch:
            self._watch(message)
        elif type(message) is protocol.Live:
            self.buffer.went_live(message.replayed)
            self._services.metrics.steps_replayed.inc(message.replayed)
            self._services.commits.add(self, urgent=False)
        elif type(message) is protocol.Idle:
            self._elapsed, self._busy_since = self.elapsed, None if message.idle else uptime()
        else:
            if type(message) is protocol.GetToken and self._executor:
                self._executor.entrust(self.run.workspace, self.run.secrets_stamp)
            self._requests.serve(message)

    def _append(self, append: protocol.Append) -> None:
        if append.progressed:
            self._crashes, self._in_flight, self.misses = 0, None, 0
        elif append.urgent and not (append.entries or append.effects):
            self.misses += 1
        self._in_flight = append.in_flight or self._in_flight
        self.buffer.add(append)
        self._services.commits.add(self, urgent=append.urgent)

    def _watch(self, watch: protocol.Watch) -> None:
        if timer := self._watches.pop(watch.key, None):
            timer.cancel()
        if watch.seconds is None:
            self._overdue.pop(watch.key, None)
        else:
            self._watches[watch.key] = asyncio.get_running_loop().call_later(watch.seconds, self._kill_step, watch)

    def _kill_step(self, watch: protocol.Watch) -> None:
        self._overdue[watch.key] = watch.entry
        self.interrupt(claims.Released("step_killed", f'Step "{watch.key}" would not stop, so it was killed'))

    def executor_died(self, code: int | None, eviction: str | None = None) -> None:
        self._executor = None
        # Only now is it certain that these steps have stopped, and that no outcome of theirs is on the way.
        if self._overdue:
            self._append(protocol.Append(entries=list(self._overdue.values()), progressed=True, notable=True))
        if self._verdict is None and eviction:
            self._verdict = claims.Released(claims.EVICTED, f"The process that it shared {eviction}")
        elif self._verdict is None and code is None:
            self._verdict = claims.Released(
                "released", "Its executor could not be kept", self._services.clock.now() + 1_000_000
            )
        self._end(self._verdict or self._crash(code or 0))

    def _crash(self, code: int) -> claims.Ending:
        limit = self._services.settings.memory_limit
        if self._over_memory and limit:
            error_code, cause = "MEMORY_LIMIT", f"passed the memory limit of {format_size(limit)}"
        else:
            error_code, cause = "CRASHED", f"ended with {describe_exit(code)}"
        where = f' in step "{self._in_flight}"' if self._in_flight else ""
        self._services.metrics.executor_deaths("memory" if self._over_memory else "crash").inc()
        if self._crashes + 1 < self._services.settings.max_crashes:
            return claims.Released("crashed", f"Its process {cause}{where}")
        message = f"The run's process {cause}{where}, {self._crashes + 1} times in a row with no step finished."
        return claims.Failed(failures.encode_error(ErrorInfo(error_code, message)))

    # What the daemon decides

    def check(self, now: float) -> float:
        """Ends the claim if its lease or its timeout has run out. Returns the uptime until which neither can."""
        if self.ending or self._verdict:
            return math.inf
        if now > self.deadline:
            self.lapsed = True
            self._services.metrics.leases_lost.inc()
            log.warning("lease not renewed in time", **self.labels, step=self._in_flight)
            self.interrupt(claims.Released("lease_expired", "Its worker could not renew the lease in time"))
        elif self._timeout and self.elapsed > self._timeout:
            error = ErrorInfo("TIMEOUT", f"The run passed its timeout of {self._timeout:g} s of executing time.")
            self.interrupt(claims.Failed(failures.encode_error(error)))
        if not self._executor:  # its timeout may not be known yet
            return now
        return min(self.deadline, now + self._timeout - self.elapsed) if self._timeout else self.deadline

    def check_memory(self, limit: int) -> None:
        if self._executor and self._executor.pid and processes.resident_memory(self._executor.pid) > limit:
            self._over_memory = True
            self._executor.kill()

    def interrupt(self, ending: claims.Ending) -> None:
        """Kills the executor. What it had finished is still committed, and its own ending if it had one."""
        if self.ending:
            return
        if self._executor:
            self._verdict = self._verdict or ending
            self._executor.kill()
        else:
            self._end(ending)

    def give_up(self, ending: claims.Ending) -> None:
        self._let_go_of_executor()
        self.buffer.replace_with(ending)

    def _end(self, ending: claims.Ending) -> None:
        self._let_go_of_executor()
        self._elapsed, self._busy_since = self.elapsed, None
        self.buffer.end(ending)
        self._services.commits.add(self, urgent=True)

    def _let_go_of_executor(self, *, clean: bool = False, worn: str | None = None) -> None:
        for timer in self._watches.values():
            timer.cancel()
        self._requests.close()
        self._executor = self._log = None
        self._lender.release(self, clean=clean, worn=worn)
