"""A run's log as steps and lines that people can read."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

from perdure.model import codec, failures, units
from perdure.model.entries import Entry, Kind, Phase
from perdure.model.pointers import Pointer, is_pointer
from perdure.model.runs import ClaimInfo, LogLine, Status, StepInfo


def steps(log: Sequence[Entry], claims: Sequence[ClaimInfo], status: Status) -> list[StepInfo]:
    """The log's steps, one for each key, in the order in which they began."""
    histories: dict[str, list[Entry]] = {}
    for entry in log:
        if entry.ordered or entry.kind is Kind.GROUP:
            histories.setdefault(entry.key, []).append(entry)

    @cache
    def replayed_by(epoch: int) -> list[int]:
        return [claim.epoch for claim in claims if claim.epoch > epoch and claim.replayed is not None]

    held_by = claims[-1].epoch if claims and claims[-1].ended is None else None
    found = []
    for history in histories.values():
        step = _step(history, status, held_by)
        if history[-1].final and history[-1].ordered:
            step.replayed_by = replayed_by(step.epoch)
        found.append(step)
    return sorted(found, key=lambda step: step.started_at)


def _step(history: list[Entry], run_status: Status, held_by: int | None) -> StepInfo:
    first, last = history[0], history[-1]
    ended = {(entry.epoch, entry.attempt) for entry in history if entry.phase is not Phase.STARTED}
    failed = [entry for entry in history if entry.phase in (Phase.FAILED, Phase.RETRYING)]
    # The clock starts again with an attempt that a crash made a worker repeat.
    began = next((entry.at for entry in history if entry.phase is not Phase.STARTED), last.at)
    return StepInfo(
        key=last.key,
        name=last.name,
        kind=last.kind.name.lower(),
        status=_status(last, run_status, held_by),
        input=codec.decode(first.input) if first.input else None,
        output=_output(last),
        error=failures.decode_error(failed[-1].value) if failed and last.phase is not Phase.COMPLETED else None,
        attempts=last.attempt,
        started_at=units.to_datetime(began),
        duration_ms=(last.at + last.duration - began) / 1000 if last.final else None,
        epoch=last.epoch,
        interrupted_in=[
            entry.epoch
            for entry in history
            if entry.ordered
            and entry.phase is Phase.STARTED
            and entry.epoch != held_by
            and (entry.epoch, entry.attempt) not in ended
        ],
        until=units.to_datetime(last.until) if last.until and not last.final else None,
        child_id=last.ref or None if last.kind is Kind.CHILD else None,
        rows=last.rows,
        resolved_by=last.ref or None if last.kind is Kind.STEP and last.final else None,
    )


def _status(last: Entry, run_status: Status, held_by: int | None) -> str:
    if last.final:
        return last.phase.name.lower()
    if run_status.finished:
        return "cancelled"
    if last.kind is Kind.GROUP:
        return run_status.value
    if last.phase is Phase.STARTED and last.epoch == held_by:
        return "running"
    if run_status is Status.PAUSED:
        return "paused"
    return "pending" if last.phase is Phase.STARTED else "waiting"


def _output(last: Entry) -> object:
    if last.kind is Kind.CLOCK:
        return units.to_datetime(last.at)
    if last.phase is not Phase.COMPLETED or not last.value:
        return None
    if is_pointer(last.value):
        pointer = Pointer.decode(last.value)
        return f"({pointer.size:,} bytes, stored by reference in {pointer.store})"
    return codec.decode(last.value)


def lines(log: Sequence[Entry]) -> list[LogLine]:
    return [line(entry) for entry in log if entry.kind is Kind.LINE]


def line(entry: Entry) -> LogLine:
    level, message, fields = codec.decode(entry.value)
    return LogLine(
        at=units.to_datetime(entry.at),
        epoch=entry.epoch,
        step=entry.key if entry.attempt else None,
        attempt=entry.attempt or None,
        level=level,
        message=message,
        fields=fields,
    )
