"""What `perdure run` shows on stderr while its run goes on."""

from __future__ import annotations

import asyncio
import sys
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from rich.console import Group
from rich.live import Live
from rich.spinner import Spinner

from perdure.cli import terminal
from perdure.cli.show import outcome
from perdure.cli.terminal import assignments, counted, say, span, status, text
from perdure.daemon.telemetry import logging
from perdure.model.errors import RunCancelled, RunFailed, Unavailable
from perdure.model.terminal import printable

if TYPE_CHECKING:
    from perdure.client.run import Run
    from perdure.model.runs import RunInfo

_ROWS = 10
_EVERY = 0.2
# A worker with a new build takes up a diverged run within this time, so a pause counts only once it has lasted.
_SETTLED = 2.0
_UNSHOWN = ("timestamp", "level", "event", "step", "stream", "run", "flow", "epoch", "pid", "fields")


def _line(event: logging.Event) -> str:
    fields = {**event, **event.get("fields", {})}
    rest = assignments({name: value for name, value in fields.items() if name not in _UNSHOWN})
    return printable(
        f"[{event.get('step') or event.get('flow') or 'perdure'}] {terminal.indented(str(event['event']))}{rest}"
    )


class Progress:
    def __init__(self) -> None:
        logging.render_with(_line, own="error", runs="info")
        self._live = Live(console=terminal.console(stderr=True), redirect_stdout=False) if sys.stderr.isatty() else None
        self._spinner = Spinner("dots")
        self._began = time.monotonic()
        self._said: str | None = None

    async def follow(self, run: Run[Any]) -> None:
        """Returns when the run has ended, or is blocked until its code or its storage is fixed."""
        ended, paused_since = asyncio.create_task(_end_of(run)), None
        if self._live:
            self._live.start()
        try:
            while True:
                began, finished = time.monotonic(), ended.done()
                with suppress(Unavailable):
                    info = await (await run.latest()).info(steps=self._live is not None)
                    self._show(info)
                    stuck = info.status == "paused" and info.paused_by != "operator"
                    paused_since = (paused_since or began) if stuck else None
                if finished or (paused_since and began - paused_since > _SETTLED):
                    return
                # Reading a long log takes a while, and must leave the run most of the machine.
                await asyncio.wait([ended], timeout=max(_EVERY, 10 * (time.monotonic() - began)))
        finally:
            ended.cancel()
            logging.flush()
            if self._live:
                self._live.stop()

    def _show(self, run: RunInfo) -> None:
        # Any other pause ends the command, which gives the reason then.
        notes = [run.reason] if run.reason and (run.status == "waiting" or run.paused_by == "operator") else []
        for wait in run.waits[:3]:
            how = f"approve {run.id[:8]}" if wait.kind == "approval" else f"submit {run.id[:8]} JSON"
            notes.append(f"Answer it with: perdure {how}")
        if self._live:
            self._live.update(Group(*self._steps(run), self._headline(run), *(text(n, "dim") for n in notes)))
        elif notes and (note := "\n".join(notes)) != self._said:
            say(note)
            self._said = note

    def _steps(self, run: RunInfo) -> list[Any]:
        rows = [
            (step.key, status(step.status), step.duration_ms and span(step.duration_ms / 1000), outcome(step))
            for step in run.steps[-_ROWS:]
        ]
        return [terminal.table([""] * 4, rows)] if rows else []

    def _headline(self, run: RunInfo) -> Any:
        done = sum(step.status == "completed" for step in run.steps)
        replayed = run.claims[-1].replayed if run.claims else 0
        line = text("") + text(f"{run.flow} ", "bold") + status(run.status) + text(f": {counted(done, 'step')} done")
        line += text(f", {replayed:,} replayed" if replayed else "")
        line += text(f", {span(time.monotonic() - self._began)}")
        self._spinner.update(text=line)
        return line if run.status.finished else self._spinner


async def _end_of(run: Run[Any]) -> None:
    with suppress(RunFailed, RunCancelled):
        await run.result()
