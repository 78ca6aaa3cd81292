"""The commands that start and steer runs."""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from perdure.cli import options
from perdure.cli.bulk import Choice, one_or_many
from perdure.cli.options import COUNT, DURATION, PAIR, client_command, option, read_json
from perdure.cli.show import explain
from perdure.cli.terminal import counted, print_json, report, say
from perdure.model.errors import RunFailed, Unavailable

if TYPE_CHECKING:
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
@option("--deadline", type=DURATION, help="Fail it if it has not ended after this long.")
@option("--debounce", type=DURATION, help="For an exclusive flow: wait this long for a later start to replace it.")
@_waiting
@options.as_json
async def start(
    client: Client, flow: str, given: str | None, wait: bool, timeout: float | None, as_json: bool, **more: Any
) -> None:
    """Start a run for the workers, and print its id."""
    await _announce(client, await client.start(flow, read_json(given, "--input"), **more), wait, timeout, as_json)


async def report_status(run: Run[Any], as_json: bool, **more: Any) -> None:
    info = await (await run.latest()).info(steps=False)
    shown = {"id": info.id, "status": info.status, "reason": info.reason, **more}
    report(as_json, shown, f"Run {info.id} is {info.status}" + (f": {info.reason}" if info.reason else "."))
    if getattr(info, "cancelling", False):
        say(f"It is cleaning up. To end it now: perdure cancel {info.id[:8]} --force")


@client_command
@one_or_many
@options.as_json
async def pause(client: Client, as_json: bool, **arguments: Any) -> None:
    """Pause a run, or those that match, at the next step boundary. A waiting run keeps its timers and signals."""
    choice = Choice("pause", arguments)
    if not choice.run_id:
        await choice.act(client, as_json)
    run = await client.find(choice.run_id)
    await run.pause()
    await report_status(run, as_json)


@client_command
@one_or_many
@options.as_json
async def resume(client: Client, as_json: bool, **arguments: Any) -> None:
    """Let a paused run go on, or those that match."""
    choice = Choice("resume", arguments)
    if not choice.run_id:
        await choice.act(client, as_json)
    run = await client.find(choice.run_id)
    await run.resume()
    await report_status(run, as_json)


@client_command
@one_or_many
@option("--reason", help="Kept with the run.")
@click.option("--force", is_flag=True, help="End it at once, with no clean-up.")
@options.as_json
async def cancel(client: Client, reason: str | None, force: bool, as_json: bool, **arguments: Any) -> None:
    """End an unfinished run, or those that match, with their running steps and their children."""
    choice = Choice("cancel", arguments)
    if not choice.run_id:
        await choice.act(client, as_json, reason=reason, force=force)
    run = await client.find(choice.run_id)
    await run.cancel(reason, force=force)
    await report_status(run, as_json)


@client_command
@one_or_many
@option("--from-failed", is_flag=True, help="Reuse the results before the failed step.")
@option("--from", "from_step", metavar="STEP", help="Reuse the results before this step.")
@option("--version", type=COUNT, help="By default, the old run's.")
@option("--map", "renames", type=PAIR, multiple=True, metavar="OLD=NEW", help="A step's name in that version.")
@option("--prompt", type=PAIR, multiple=True, metavar="STEP=TEXT", help="Start at this agent, with a new prompt.")
@option("--model", type=PAIR, multiple=True, metavar="STEP=MODEL", help="Start at this agent, with another model.")
@_waiting
@options.as_json
async def replay(
    client: Client,
    renames: tuple[tuple[str, str], ...],
    prompt: tuple[tuple[str, str], ...],
    model: tuple[tuple[str, str], ...],
    wait: bool,
    timeout: float | None,
    as_json: bool,
    **how: Any,
) -> None:
    """Make a new run from a finished one, and print its id.

    With filters in place of RUN, it replays the matching runs (by default the failed ones) that have no replay yet.
    """
    choice = Choice("replay", how)
    if not choice.run_id:
        if wait or prompt or model:
            raise click.UsageError("--wait, --prompt and --model need one run.")
        await choice.act(client, as_json, map=dict(renames), **how)
    old = await client.find(choice.run_id)
    new = await old.replay(map=dict(renames), prompt=dict(prompt), model=dict(model), **how)
    for warning in new.warnings:
        say(f"Warning: {warning}")
    await _announce(client, new, wait, timeout, as_json)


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
