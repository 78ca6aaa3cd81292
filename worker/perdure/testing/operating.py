"""What an operator does, in the simulator: retrying and resolving steps, and verifying an export."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from perdure.client import timeline
from perdure.model.entries import Phase
from perdure.model.errors import Refused
from perdure.model.interventions import TOPIC, Intervention, resolution, unfinished_step
from perdure.testing.errors import NotDurable

if TYPE_CHECKING:
    from os import PathLike

    from perdure.testing.memory_daemon import MemoryDaemon
    from perdure.testing.stored_run import StoredRun

_OPERATOR = "test"


async def verify(daemon: MemoryDaemon, path: str | PathLike[str]) -> None:
    __tracebackhide__ = True
    from perdure.testing.verify import read_export, verify_export

    export = read_export(Path(path))
    flow = daemon.find_flow(export.flow, None if export.document else export.version)
    verdict = await verify_export(export, daemon.code_of(flow))
    if verdict.outcome != "ok":
        raise NotDurable(f"Run {export.id} of {export.flow} would not go on with this code. {verdict.detail}")


async def retry(daemon: MemoryDaemon, run: StoredRun, step: str | None) -> None:
    if run.status.finished:
        raise Refused(f"The run of {run.flow.name} is {run.status}, so it cannot be retried.")
    latest = {entry.key: entry for entry in run.log if entry.ordered and step in (None, entry.key, entry.name)}
    if not (failed := [entry for entry in latest.values() if entry.phase is Phase.RETRYING]):
        named = f' "{step}"' if step else ""
        raise Refused(f"The run of {run.flow.name} is {run.status}, and has no step{named} that is backing off.")
    for entry in failed:
        _post(daemon, run, Intervention(action="retry", key=entry.key, by=_OPERATOR, attempt=entry.attempt))
    await daemon.settle()


async def resolve(daemon: MemoryDaemon, run: StoredRun, step: str, value: Any, fail: str | None) -> bool:
    if run.status.finished:
        raise Refused(f"The run of {run.flow.name} is {run.status}, and a finished run never changes.")
    key = unfinished_step(timeline.steps(run.log, [], run.status), step, f"The run of {run.flow.name}").key
    unread = [Intervention.decode(message.value) for message in run.inbox.values() if message.topic == TOPIC]
    if any(one.action != "retry" and (one.run_id, one.key) == (run.part.id, key) for one in unread):
        raise Refused(f'Step "{key}" has been resolved already. That takes effect when the run next executes.')
    told, log = resolution(key, _OPERATOR, value, fail, {}), run.log
    message = _post(daemon, run, told)
    await daemon.settle()
    if message in run.inbox and not run.status.finished:
        return False
    told.confirm(log)
    return True


def _post(daemon: MemoryDaemon, run: StoredRun, told: Intervention) -> int:
    """As `perdure.intervene`, it wakes the run whatever that waits for."""
    if run.status == "waiting":
        run.topics = [*run.topics, TOPIC]
    daemon.store.post(run, TOPIC, replace(told, run_id=run.part.id).encode())
    return max(run.inbox)
