"""Telling the daemon's log, its metrics and its traces what has been committed."""

from __future__ import annotations

import msgspec

from perdure.daemon.clock import DatabaseClock
from perdure.daemon.telemetry.flow_metrics import OUTCOMES
from perdure.daemon.telemetry.logging import labels_of, log, report_entries
from perdure.daemon.telemetry.metrics import Metrics
from perdure.daemon.telemetry.tracing import Tracing
from perdure.daemon.write_buffer import Write
from perdure.model import claims, failures
from perdure.model.entries import COMPLETED, STEP, Entry, name_of

# Every step pays for this, and one entry alone is decoded in less than half the time of a list of one.
_decode_entry = msgspec.msgpack.Decoder(Entry).decode

Committed = list[tuple[claims.Assignment, Write]]


class Reporter:
    def __init__(self, metrics: Metrics, tracing: Tracing | None, clock: DatabaseClock) -> None:
        self._metrics = metrics
        self._tracing = tracing
        self._clock = clock

    def batch(self, seconds: float, committed: Committed) -> None:
        steps = size = 0
        for run, write in committed:
            steps += write.append.steps
            size += len(write.data)
            self._committed(run, write)
        self._metrics.commit_seconds.observe(seconds)
        self._metrics.steps_executed.inc(steps)
        self._metrics.commit_bytes.inc(size)

    def fenced(self) -> None:
        self._metrics.fenced_writes.inc()

    def _committed(self, run: claims.Assignment, write: Write) -> None:
        report_entries(run, len(write.append.entries), write.data, notable=write.append.notable)
        if write.append.steps or write.append.notable:
            self._count_attempts(run, write)
        if self._tracing:
            self._tracing.committed(run, write, self._clock.now())
        if write.ending:
            self._ended(run, write.ending)

    def _count_attempts(self, run: claims.Assignment, write: Write) -> None:
        for data in write.append.entries:
            entry = _decode_entry(data)
            # Epoch 0 marks an outcome that `Run.replay` copied from another run. A ref marks one that an operator gave.
            if entry.kind is STEP and entry.phase in OUTCOMES and entry.epoch and not entry.ref:
                self._metrics.flows.count_attempt(run.flow, step := name_of(entry.key), entry.phase)
                if entry.phase is COMPLETED:
                    self._metrics.step_durations.add(run, step, entry.duration)

    def _ended(self, run: claims.Assignment, ending: claims.Ending) -> None:
        labels = labels_of(run)
        match ending:
            case claims.Completed():
                log.info("run completed", **labels)
            case claims.Continued():
                log.info("run continued", **labels, continued_as=ending.run.id)
            case claims.Failed():
                error = failures.decode_error(ending.error)
                log.warning("run failed", **labels, step=error.step, code=error.code, error=error.message)
            case claims.Cancelled():
                log.info("run cleaned up", **labels, reason=ending.reason, note=ending.note)
            case claims.Parked():
                log.info("run waits", **labels, reason=ending.reason)
            case claims.Released():
                report = log.info if ending.why in ("released", "declined", "deferred") else log.warning
                report("run released", **labels, why=ending.why, reason=ending.reason)
            case claims.Diverged(by_input=True):
                # More than a note, since the run is paused if no live build takes it.
                log.warning("run is left to another build", **labels, reason=ending.reason)
            case claims.Diverged() | claims.Halted():
                log.error("run cannot go on", **labels, reason=ending.reason)
        # Any other end is decided in the database, which notes it for a daemon to count: see perdure.note_end.
        if isinstance(ending, claims.Completed | claims.Continued | claims.Failed):
            status = "failed" if isinstance(ending, claims.Failed) else "completed"
            seconds = max(0, self._clock.now() - run.created_at) / 1e6
            self._metrics.runs_finished(status).inc()
            self._metrics.run_duration.observe(seconds)
            self._metrics.flows.count_runs(run.flow, status, seconds)
