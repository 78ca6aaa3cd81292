"""Starting, listing and controlling runs."""

from datetime import datetime
from typing import Annotated, Any, Literal

import msgspec

from perdure.client import exporting, replaying
from perdure.client.access import Role
from perdure.client.client import Client
from perdure.client.run import Run
from perdure.client.starting import Start
from perdure.model.errors import Damaged, ErrorInfo, InvalidInput, RunCancelled, RunFailed, Unavailable
from perdure.model.exports import Export
from perdure.model.interventions import NO_VALUE
from perdure.model.runs import Cancellations, Outcomes, Page, Replays, RunInfo, Status
from perdure.web.routing import Body, Limit, route

Instant = Annotated[datetime, msgspec.Meta(tz=True)]


class StartRun(Body):
    flow: str
    input: dict[str, Any] | None = None
    key: Annotated[str | None, msgspec.Meta(description="The same key gives the same run.")] = None
    version: int | None = None
    priority: int = 0
    delay: Annotated[float | str | None, msgspec.Meta(description="Seconds, or text such as 15m.")] = None
    deadline: float | str | None = None
    debounce: float | str | None = None
    tags: list[str] = msgspec.field(default_factory=list)


class StartRuns(Body):
    runs: list[StartRun]


class Send(Body):
    name: Annotated[str, msgspec.Meta(description="The signal's.")]
    payload: Any = None
    key: Annotated[str | None, msgspec.Meta(description="A repeat with the same key is dropped.")] = None
    input: dict[str, Any] | None = None


class Started(msgspec.Struct):
    id: str


class ReplayWarnings(msgspec.Struct):
    warnings: Annotated[list[str], msgspec.Meta(description="Why the replay may be unwise.")]


class Replayed(ReplayWarnings):
    id: str


class RunDetail(RunInfo, kw_only=True):
    next_steps: Annotated[str | None, msgspec.Meta(description="The cursor of the steps that are not here.")] = None


class Result(msgspec.Struct):
    status: Status
    output: Any = None
    error: ErrorInfo | None = None
    reason: str | None = None


class State(msgspec.Struct):
    state: Any


class Standing(msgspec.Struct):
    id: str
    status: Status
    reason: str | None


class Resolved(Standing):
    applied: Annotated[bool, msgspec.Meta(description="If not, the run takes the outcome when it next executes.")]


class CancelRun(Body):
    reason: str | None = None
    force: Annotated[bool, msgspec.Meta(description="End it at once, with no clean-up.")] = False


class RetryRun(Body):
    step: str | None = None


class ResolveStep(Body):
    step: Annotated[str, msgspec.Meta(description="Its name or its key.")]
    value: Any = NO_VALUE
    fail: str | None = None


class ReplayRun(Body):
    from_failed: bool = False
    from_step: str | None = None
    version: int | None = None
    map: dict[str, str] | None = None
    prompt: dict[str, str] | None = None
    model: dict[str, str] | None = None


class Filters(Body):
    ids: Annotated[list[str], msgspec.Meta(max_length=1000)] | None = None
    flow: str | None = None
    queue: str | None = None
    status: list[Status] | None = None
    tag: str | None = None
    step: str | None = None
    error: str | None = None
    retrying: bool = False
    input: dict[str, Any] | None = None
    parent: str | None = None
    since: Instant | None = None
    until: Instant | None = None
    ended_since: Instant | None = None

    def given(self) -> dict[str, Any]:
        if self.ids is None and not any(getattr(self, name) for name in Filters.__struct_fields__):
            raise InvalidInput("Give `ids`, or else choose runs with filters, such as `flow`, `status` or `tag`.")
        return super().given()


class Selection(Filters):
    limit: Limit = 100


class CancelRuns(Selection):
    reason: str | None = None
    force: bool = False


class ReplayRuns(Selection):
    from_failed: bool = False
    from_step: str | None = None
    version: int | None = None
    map: dict[str, str] | None = None


@route("GET", "/outcomes", Role.VIEWER)
async def list_outcomes(
    client: Client,
    *,
    flow: str | None = None,
    tag: str | None = None,
    per: Literal["minute", "hour", "day"] = "hour",
    count: int = 24,
) -> Page[Outcomes]:
    """How many runs ended in each of the last minutes, hours or days, and how long they took."""
    return Page(await client.outcomes(flow=flow, tag=tag, per=per, count=count))


@route("POST", "/runs", Role.OPERATOR, status=201)
async def start_run(client: Client, body: StartRun) -> Started:
    """Starts a run."""
    return Started((await client.start(**body.given())).id)


@route("POST", "/runs/batch", Role.OPERATOR, status=201)
async def start_runs(client: Client, body: StartRuns) -> Page[Started]:
    """Starts all of these runs or none."""
    return Page([Started(run.id) for run in await client.start_many(Start(**start.given()) for start in body.runs)])


@route("POST", "/flows/{name}/send", Role.OPERATOR)
async def send_to_flow(client: Client, name: str, body: Send) -> Started:
    """Signals the run of an exclusive flow that holds the input's key, starting one if there is none."""
    return Started((await client.send(name, **body.given())).id)


@route("POST", "/runs/cancel", Role.OPERATOR)
async def cancel_runs(client: Client, body: CancelRuns) -> Cancellations:
    """Cancels the runs with these ids, or the unfinished ones that match."""
    return await client.cancel_many(**body.given())


@route("POST", "/runs/replay", Role.OPERATOR)
async def replay_runs(client: Client, body: ReplayRuns) -> Replays:
    """Replays the runs with these ids, or those that match (by default the failed ones) and have no replay yet."""
    return await client.replay_many(**body.given())


@route("GET", "/runs/{id}", Role.VIEWER)
async def get_run(run: Run[Any], *, steps: Annotated[int, msgspec.Meta(ge=0, le=1000)] = 1000) -> RunDetail:
    """A run, with its claims and its first steps.

    Wherever a run's id goes in a path, its unique prefix or its key will do.
    """
    detail = RunDetail(**msgspec.structs.asdict(await run.info(steps=False)))
    if steps:
        try:
            page = (await run.history()).steps(limit=steps)
            detail.steps, detail.next_steps = page.items, page.next
        except (Damaged, Unavailable) as error:
            detail.log_error = str(error)
    return detail


@route("GET", "/runs/{id}/result", Role.VIEWER)
async def get_result(run: Run[Any], *, wait: Annotated[float, msgspec.Meta(ge=0, le=60)] = 0) -> Result:
    """How a run ended, also through continue_as, after waiting up to `wait` seconds for that."""
    try:
        return Result(Status.COMPLETED, output=await run.result(wait))
    except RunFailed as failure:
        return Result(Status.FAILED, error=failure.error)
    except RunCancelled as cancellation:
        return Result(Status.CANCELLED, reason=cancellation.reason)
    except TimeoutError:
        info = await _standing(run)
        # It has continued or ended just now: either way the caller should ask again.
        return Result(Status.RUNNING) if info.status.finished else Result(info.status, reason=info.reason)


@route("GET", "/runs/{id}/state", Role.VIEWER)
async def get_state(run: Run[Any]) -> State:
    """A run's declared state."""
    return State(await run.state())


async def _standing(run: Run[Any]) -> Standing:
    info = await (await run.latest()).info(steps=False)
    return Standing(info.id, info.status, info.reason)


@route("POST", "/runs/{id}/pause", Role.OPERATOR)
async def pause_run(run: Run[Any]) -> Standing:
    """Pauses a run at its next step boundary. A waiting run keeps its timers and its signals."""
    await run.pause()
    return await _standing(run)


@route("POST", "/runs/{id}/resume", Role.OPERATOR)
async def resume_run(run: Run[Any]) -> Standing:
    """Lets a paused run go on."""
    await run.resume()
    return await _standing(run)


@route("POST", "/runs/{id}/cancel", Role.OPERATOR)
async def cancel_run(run: Run[Any], body: CancelRun) -> Standing:
    """Ends an unfinished run, its running steps and its children."""
    await run.cancel(body.reason, force=body.force)
    return await _standing(run)


@route("POST", "/runs/{id}/retry", Role.OPERATOR)
async def retry_run(run: Run[Any], body: RetryRun) -> Standing:
    """Tries the run's steps that are backing off now, or only `step`."""
    await run.retry(step=body.step)
    return await _standing(run)


@route("POST", "/runs/{id}/resolve", Role.OPERATOR)
async def resolve_step(run: Run[Any], body: ResolveStep) -> Resolved:
    """Gives an unfinished step its outcome: a `value`, or a message to `fail` with."""
    applied = await run.resolve(body.step, value=body.value, fail=body.fail)
    return Resolved(**msgspec.structs.asdict(await _standing(run)), applied=applied)


@route("GET", "/runs/{id}/export", Role.VIEWER)
async def export_run(run: Run[Any]) -> Export:
    """The run's history without its secrets, which `perdure verify` replays with no database."""
    return await exporting.export(run._session, run.id)


@route("POST", "/runs/{id}/replay", Role.OPERATOR, status=201)
async def replay_run(run: Run[Any], body: ReplayRun) -> Replayed:
    """Makes a new run from a finished one: from the start, or reusing what came before a step."""
    new = await run.replay(**body.given())
    return Replayed(new.warnings, new.id)


@route("GET", "/runs/{id}/replay", Role.VIEWER)
async def get_replay_warnings(run: Run[Any], *, from_step: str | None = None) -> ReplayWarnings:
    """The warnings that a replay from this step, or else from the failed one, would give. It makes no run."""
    old = await run.latest() if from_step is None else run
    return ReplayWarnings(await replaying.foresee(old._session, old.id, from_step))
