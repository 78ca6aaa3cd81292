"""One run for a reader: where it stands, its claims, and which claim executed or replayed each step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

from perdure.cli.output import output_facts
from perdure.cli.terminal import brief, counted, instant, span, status, table, text

if TYPE_CHECKING:
    from perdure.model.errors import ErrorInfo
    from perdure.model.runs import ClaimInfo, RunInfo, RunSummary, StepInfo

Row = Sequence[object]

# Past this many rows, a stretch of steps with the same history is shown by its ends.
_ROWS = 40
_CLAIMS = 12
_UNREAD = 5


def render_run(run: RunInfo, *, whole: bool) -> Iterator[Any]:
    yield table(["", ""], ((text(name, "bold dim"), value) for name, value in _facts(run) if value))
    if run.claims:
        yield ""
        yield table(["claim", "worker", "began", "why", "ended", "replayed"], _claim_rows(run, whole))
    if run.steps:
        yield ""
        yield table(["step", "status", "began", "took", "claims", "result"], _step_rows(run, whole))
    if run.error and run.error.traceback:
        yield ""
        yield text(run.error.traceback.rstrip(), "dim")


def explain(error: ErrorInfo) -> str:
    lines = [f"{error.code}: {error.message}"]
    if error.step:
        lines.append(f"In step: {error.step}")
    if error.provider_status is not None:
        lines.append(f"Provider status: {error.provider_status} ({'' if error.retryable else 'not '}retryable)")
    if error.detail is not None:
        lines.append(f"Detail: {brief(error.detail, 400)}")
    return "\n".join(lines)


def run_status(run: RunSummary) -> object:
    if run.cancelling:
        return status(run.status, " (cancelling)")
    retrying = run.retrying and run.status in ("waiting", "running")
    return status(run.status, " (resuming)" if run.resuming else " (retrying)" if retrying else "")


def took(run: RunSummary) -> str | None:
    return span((run.finished_at - run.started_at).total_seconds()) if run.finished_at and run.started_at else None


def _facts(run: RunInfo) -> Iterator[tuple[str, object]]:
    yield "Run", run.id
    yield "Flow", f"{run.flow}, version {run.version}"
    yield "Status", run_status(run)
    yield "Why", run.reason
    if step := run.retrying:
        tries = f"{counted(step.attempts, 'attempt')} failed, and the next is at {instant(step.next_at)}"
        yield "Retrying", f"{step.step}: {step.code}: {step.message.partition(chr(10))[0][:200]} ({tries})"
    for wait in run.waits[:10]:
        yield wait.kind.capitalize(), f"{wait.title} (step {wait.key}): {wait.link}"
    for signal in run.unread[:_UNREAD]:
        yield "Unread", f"{signal.name} at {instant(signal.sent_at)}: {brief(signal.payload, 100)}"
    yield "Unread", run.unread_count > _UNREAD and f"and {run.unread_count - _UNREAD:,} more"
    yield from output_facts(run)
    yield "Error", run.error and text(explain(run.error), "red")
    yield "Created", instant(run.created_at)
    yield "Took", took(run)
    yield "Key", run.key
    yield "Exclusive", "the whole flow" if run.exclusive == "" else run.exclusive
    yield "Held by", run.held_by
    yield "Deadline", run.deadline and instant(run.deadline)
    yield "Tags", ", ".join(run.tags)
    yield "Spent", run.spent
    yield "Parent", run.parent_id
    yield "Replay of", run.replay_of
    yield "Continued as", run.continued_as
    yield "Input", brief(run.input, 400)
    yield "Output", run.status == "completed" and not run.continued_as and brief(run.output, 400)
    for noted in run.audit[-5:]:
        yield "Action", f"{noted.action} by {noted.by} at {instant(noted.at)}"
    yield "Log", run.log_error and text(run.log_error, "red")


def _offset(run: RunInfo, item: ClaimInfo | StepInfo) -> str:
    seconds = (item.started_at - run.created_at).total_seconds()
    return f"+{span(seconds)}" if seconds >= 0 else "earlier"


def _claim_rows(run: RunInfo, whole: bool) -> Iterator[Row]:
    hidden = 0 if whole else max(0, len(run.claims) - _CLAIMS)
    if hidden:
        yield "…", text(f"{hidden:,} earlier", "dim")
    for claim in run.claims[hidden:]:
        why, ended = claim.reason.replace("_", " "), (claim.ended or "").replace("_", " ")
        if claim.detail and claim.ended in ("crashed", "evicted", "step_killed", "storage"):
            ended += f": {claim.detail}"
        replayed = counted(claim.replayed, "step") if claim.replayed else ""
        yield claim.epoch, claim.worker, _offset(run, claim), why, ended or status("running"), replayed


def _step_rows(run: RunInfo, whole: bool) -> Iterator[Row]:
    fold = not whole and len(run.steps) > _ROWS
    trails = _trails(run.steps)

    def row(step: StepInfo) -> Row:
        return _step_row(run, step, depth=len(trails[step.key]) // 2)

    nested = sorted(run.steps, key=lambda step: trails[step.key])
    for (_, claims), group in groupby(nested, lambda step: (step.status, _history(step))):
        steps = list(group)
        if fold and len(steps) > 5:
            yield from map(row, steps[:2])
            yield text(f"… {len(steps) - 4:,} more", "dim"), status(steps[0].status), "", "", claims
            steps = steps[-2:]
        yield from map(row, steps)


def _trails(steps: Sequence[StepInfo]) -> dict[str, tuple[int, ...]]:
    """For each key, what sorts it under the steps that it is nested in, and there by its iteration."""
    places = {step.key: place for place, step in enumerate(steps)}
    trails = {}
    for key, place in places.items():
        parts, trail = key.split("/"), list[int]()
        for end, part in enumerate(parts[1:], 1):
            if (parent := "/".join(parts[:end])) in places:
                trail += [places[parent], int(part) if part.isdecimal() else -1]
        trails[key] = (*trail, place)
    return trails


def _step_row(run: RunInfo, step: StepInfo, depth: int) -> Row:
    duration = "" if step.duration_ms is None else span(step.duration_ms / 1000)
    state = status(step.status, f" (attempt {step.attempts})" if step.attempts > 1 else "")
    return "  " * depth + step.key, state, _offset(run, step), duration, _history(step), outcome(step)


def outcome(step: StepInfo) -> object:
    parts = []
    if step.error:
        parts.append(f"{step.error.code}: {step.error.message.partition(chr(10))[0][:100]}")
    elif step.rows is not None:
        parts.append(counted(step.rows, "row"))
    elif step.output is not None:
        parts.append(brief(step.output, 40))
    if step.resolved_by:
        parts.append(f"resolved by {step.resolved_by}")
    if step.child_id:
        parts.append(f"run {step.child_id[:8]}")
    if step.until:
        parts.append(f"{'retry at' if step.error else 'until'} {instant(step.until)}")
    return text("; ".join(parts), "red" if step.error else "")


def _history(step: StepInfo) -> str:
    parts = [f"cut off in {_ranges(step.interrupted_in)}"] if step.interrupted_in else []
    if step.epoch == 0:
        parts.append("reused from the original run")
    elif step.epoch not in step.interrupted_in:
        finished = step.duration_ms is not None
        verb = "begun" if not finished else "executed" if step.kind == "step" else "ended"
        parts.append(f"{verb} in {step.epoch}")
    if step.replayed_by:
        parts.append(f"replayed in {_ranges(step.replayed_by)}")
    return ", ".join(parts)


def _ranges(epochs: Sequence[int]) -> str:
    stretches = ([epoch for _, epoch in group] for _, group in groupby(enumerate(epochs), lambda p: p[1] - p[0]))
    return " and ".join(str(s[0]) if len(s) == 1 else f"{s[0]} to {s[-1]}" for s in stretches)
