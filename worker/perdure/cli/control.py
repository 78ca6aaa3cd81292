"""The commands that start and steer runs."""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from perdure.cli import options
from perdure.cli.options import COUNT, DURATION, PAIR, client_command, option, read_json
from perdure.cli.show import explain
from perdure.cli.terminal import counted, print_json, report, say
from perdure.model.errors import RunFailed, Unavailable

if TYPE_CHECKING:
    from datetime import datetime

    from perdure.client.client import Client
    from perdure.client.run import Run

_waiting = options.together(
    option("--wait", is_flag=True, help="Wait for the run's end and print its result as JSON."),
    option("--timeout", type=DURATION, help="Stop waiting after this long. The run goes on."),
)


async def print_result(run: Run[Any], timeout: float | None = None) -> None:
    try:
        print_json(await run.result(timeout))
    except RunFailed as failure:
        say(f"Run {run.id} failed: {explain(failure.error)}")
        say(f"{'For the traceback' if failure.error.traceback else 'See'}: perdure show {run.id[:8]}")
        sys.exit(1)
    except TimeoutError as error:
        say(str(error))
        sys.exit(1)


async def _announce(client: Client, run: Run[Any], wait: bool, timeout: float | None, as_json: bool) -> None:
    if wait:
        say(f"Run {run.id}")
    else:
        report(as_json, {"id": run.id, **({"warnings": run.warnings} if run.warnings else {})}, run.id)
    with suppress(Unavailable):  # the run is made, whatever becomes of this advice
        await _warn_if_unserved(client, run)
    if wait:
        await print_result(run, timeout)


async def _warn_if_unserved(client: Client, run: Run[Any]) -> None:
    info = await run.info(steps=False)
    if info.status != "pending":
        return
    if not any(flow.workers for flow in await client.flows() if (flow.name, flow.version) == (info.flow, info.version)):
        say(f"No live worker serves {info.flow} version {info.version}. The run waits for `perdure dev` or `worker`.")


@client_command
@click.argument("flow")
@options.start_options
@option("--priority", type=int, default=0, help="Higher goes first.")
@option("--delay", type=DURATION, help="Start no sooner than this.")
@_waiting
@options.as_json
async def start(
    client: Client, flow: str, given: str | None, wait: bool, timeout: float | None, as_json: bool, **more: Any
) -> None:
    """Start a run for the workers, and print its id."""
    await _announce(client, await client.start(flow, read_json(given, "--input"), **more), wait, timeout, as_json)


async def _report_status(run: Run[Any], as_json: bool) -> None:
    info = await (await run.latest()).info(steps=False)
    shown = {"id": info.id, "status": info.status, "reason": info.reason}
    report(as_json, shown, f"Run {info.id} is {info.status}" + (f": {info.reason}" if info.reason else "."))


@client_command
@options.run_id
@options.as_json
async def pause(client: Client, run_id: str, as_json: bool) -> None:
    """Pause a pending or running run at its next step boundary."""
    run = await client.find(run_id)
    await run.pause()
    await _report_status(run, as_json)


@client_command
@options.run_id
@options.as_json
async def resume(client: Client, run_id: str, as_json: bool) -> None:
    """Let a paused run go on."""
    run = await client.find(run_id)
    await run.resume()
    await _report_status(run, as_json)


@client_command
@options.run_id
@option("--reason", help="Kept with the run.")
@options.as_json
async def cancel(client: Client, run_id: str, reason: str | None, as_json: bool) -> None:
    """End an unfinished run, its running steps and its children."""
    run = await client.find(run_id)
    await run.cancel(reason)
    await _report_status(run, as_json)


@client_command
@click.argument("run_id", metavar="[RUN]", required=False)
@option("--from-failed", is_flag=True, help="Reuse the results before the failed step.")
@option("--from", "from_step", metavar="STEP", help="Reuse the results before this step.")
@option("--version", type=COUNT, help="By default, the old run's.")
@option("--map", "renames", type=PAIR, multiple=True, metavar="OLD=NEW", help="A step's name in that version.")
@option("--prompt", type=PAIR, multiple=True, metavar="STEP=TEXT", help="Start at this agent, with a new prompt.")
@option("--model", type=PAIR, multiple=True, metavar="STEP=MODEL", help="Start at this agent, with another model.")
@options.filters
@option("--limit", type=COUNT, default=100, help="The most runs to replay by filter.")
@_waiting
@options.as_json
async def replay(
    client: Client,
    run_id: str | None,
    renames: tuple[tuple[str, str], ...],
    prompt: tuple[tuple[str, str], ...],
    model: tuple[tuple[str, str], ...],
    flow: str | None,
    status: tuple[str, ...],
    tag: str | None,
    since: datetime | None,
    limit: int,
    wait: bool,
    timeout: float | None,
    as_json: bool,
    **how: Any,
) -> None:
    """Make a new run from a finished one, and print its id.

    With filters in place of RUN, it replays the matching runs (by default the failed ones) that have no replay yet.
    """
    if bool(run_id) == bool(flow or status or tag or since):
        raise click.UsageError("Name one run, or choose runs with --flow, --status, --tag or --since.")
    if run_id:
        new = await (await client.find(run_id)).replay(map=dict(renames), prompt=dict(prompt), model=dict(model), **how)
        for warning in new.warnings:
            say(f"Warning: {warning}")
        return await _announce(client, new, wait, timeout, as_json)
    if wait or prompt or model:
        raise click.UsageError("--wait, --prompt and --model need one run.")
    replays = await client.replay_many(
        flow=flow, status=status or "failed", tag=tag, since=since, limit=limit, map=dict(renames), **how
    )
    if as_json:
        print_json(replays)
    else:
        for new_id in replays.started.values():
            print(new_id)
        say(f"Replayed {counted(len(replays.started), 'run')}.")
    for old_id, warnings in replays.warnings.items():
        for warning in warnings:
            say(f"Warning for run {old_id[:8]}: {warning}")
    for reason in list(dict.fromkeys(replays.refused.values()))[:10]:
        say(f"Refused: {reason}")
    sys.exit(1 if replays.refused else 0)


@client_command
@click.argument("flow")
@options.as_json
async def clear(client: Client, flow: str, as_json: bool) -> None:
    """End a flow's safety pause."""
    resumed = await client.clear(flow)
    report(as_json, {"flow": flow, "resumed": resumed}, f"Cleared {flow}, and resumed {counted(resumed, 'run')}.")


@client_command
@option("--replays-per-minute", type=click.IntRange(0))
@option("--max-replay-depth", type=click.IntRange(0))
@options.as_json
async def workspace(client: Client, as_json: bool, **changes: int | None) -> None:
    """Show or change the workspace's limits."""
    settings = await client.configure(**changes)
    report(
        as_json,
        settings,
        f"Workspace {settings.name} allows {counted(settings.replays_per_minute, 'replay')} a minute, "
        f"in chains up to {settings.max_replay_depth} deep.",
    )
