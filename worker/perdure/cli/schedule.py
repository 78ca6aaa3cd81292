"""`perdure schedule`: the controls of schedules in code, in documents and made at run time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from perdure.cli import options
from perdure.cli.filters import MOMENT
from perdure.cli.options import client_command
from perdure.cli.terminal import counted, report, say

if TYPE_CHECKING:
    from datetime import datetime

    from perdure.client.client import Client

_name = click.argument("name")


@client_command
@_name
@options.as_json
async def pause(client: Client, name: str, as_json: bool) -> None:
    """Start no more runs until it is resumed. A deploy does not resume it."""
    from perdure.client import schedules

    await schedules.set_paused(client._session, name, True)
    report(as_json, {"name": name, "paused": True}, f"Paused the schedule {name}.")


@client_command
@_name
@options.as_json
async def resume(client: Client, name: str, as_json: bool) -> None:
    """Go on from the next tick. Use backfill for those of the pause."""
    from perdure.client import schedules

    await schedules.set_paused(client._session, name, False)
    report(as_json, {"name": name, "paused": False}, f"Resumed the schedule {name}.")


@client_command
@_name
@options.as_json
async def fire(client: Client, name: str, as_json: bool) -> None:
    """Start one run now, and print its id."""
    from perdure.client import schedules

    run_id = await schedules.fire(client._session, name)
    report(as_json, {"id": run_id}, run_id)


@client_command
@_name
@click.option("--from", "start", type=MOMENT, required=True, help="An instant, or a time ago such as 3d.")
@click.option("--to", "end", type=MOMENT, required=True, help="The same. A tick at either end is included.")
@options.as_json
async def backfill(client: Client, name: str, start: datetime, end: datetime, as_json: bool) -> None:
    """Start a run for each tick of a period that has had none."""
    from perdure.client import schedules

    filled = await schedules.backfill(client._session, name, start, end)
    others = f" {counted(filled.existing, 'tick')} had one already." if filled.existing else ""
    report(as_json, filled, f"Started {counted(filled.started, 'run')}.{others}")
    for warning in filled.warnings:
        say(f"Warning: {warning}")


schedule = click.Group(
    "schedule",
    [pause, resume, fire, backfill],
    help="Pause, resume, fire or backfill a schedule.\n\nNAME is its flow's, or the one that client.schedule gave it.",
)
