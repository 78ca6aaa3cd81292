"""The commands for an incident: suspending a flow or a queue, retrying and resolving steps, and exporting a run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from perdure.cli import options
from perdure.cli.bulk import Choice, one_or_many
from perdure.cli.control import report_status
from perdure.cli.options import client_command, option, read_json
from perdure.cli.terminal import report, say, write

if TYPE_CHECKING:
    from perdure.client.client import Client

# No variables: a worker's $PERDURE_QUEUE must not decide what is suspended.
_flow_or_queue = options.together(click.option("--flow"), click.option("--queue"))


@client_command
@_flow_or_queue
@option("--reason", help="Each of its runs shows this.")
@options.as_json
async def suspend(client: Client, flow: str | None, queue: str | None, reason: str | None, as_json: bool) -> None:
    """Stop the runs of a flow or a queue at their next step boundary. New runs are kept, and wait."""
    from perdure.client import suspending

    made = await suspending.suspend(client._session, flow, queue, reason)
    undo = f"perdure unsuspend --{made.kind} {made.name}"
    report(as_json, made, f"Suspended the {made.kind} {made.name}. Let its runs go on with: {undo}")


@client_command
@_flow_or_queue
@option("--rate", help="Let the runs that it held go on no faster than this, such as 10/s.")
@options.as_json
async def unsuspend(client: Client, flow: str | None, queue: str | None, rate: str | None, as_json: bool) -> None:
    """End a suspension, or change the rate at which its runs are let out."""
    from perdure.client import suspending

    lifted = await suspending.unsuspend(client._session, flow, queue, int(rate) if rate and rate.isdecimal() else rate)
    held = f"{lifted.describe_held()} to go on" + (f" at {rate}" if rate else "")
    report(as_json, lifted, f"Unsuspended the {lifted.kind} {lifted.name}, with {held}.")


@client_command
@one_or_many
@options.as_json
async def retry(client: Client, as_json: bool, **arguments: Any) -> None:
    """Try the steps that are backing off now, in one run or in those that match."""
    choice = Choice("retry", arguments)
    if not choice.run_id:
        await choice.act(client, as_json)
    run = await client.find(choice.run_id)
    await run.retry(step=choice.step)
    await report_status(run, as_json)


@client_command
@options.run_id
@click.argument("step")
@click.option("--value", metavar="JSON|@FILE", help="The step's result.")
@click.option("--fail", metavar="MESSAGE", help="Fail it with this message, and with no more attempts.")
@options.as_json
async def resolve(client: Client, run_id: str, step: str, value: str | None, fail: str | None, as_json: bool) -> None:
    """Give an unfinished step its outcome, by its name or its key."""
    if (value is None) == (fail is None):
        raise click.UsageError("Give either --value or --fail.")
    outcome = {"fail": fail} if value is None else {"value": read_json(value, "--value")}
    run = await client.find(run_id)
    applied = await run.resolve(step, **outcome)
    say(f'Resolved step "{step}".' if applied else f'Step "{step}" gets this outcome when the run next executes.')
    await report_status(run, as_json, applied=applied)


@client_command
@options.run_id
@options.as_json
async def export(client: Client, run_id: str, as_json: bool) -> None:
    """Print a run's history as JSON, without its secrets, for `perdure verify` and tests."""
    import msgspec

    from perdure.client import exporting
    from perdure.model.jsonio import to_json

    exported = await exporting.export(client._session, (await client.find(run_id)).id)
    write(msgspec.json.format(to_json(exported)) + "\n")
    if exported.unmasked:
        say(
            f"Warning: if the run was given {' or '.join(exported.unmasked[:5])} in the clear, the export holds that. "
            "To have stored secrets overwritten, set PERDURE_SECRET_KEY as on the workers."
        )
