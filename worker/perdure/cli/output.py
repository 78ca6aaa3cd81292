"""The commands that read what is kept beside runs' logs: streams, and the limits that steps share."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

from perdure.cli import options
from perdure.cli.options import client_command, option
from perdure.cli.terminal import ago, brief, counted, instant, say, show_table
from perdure.model.terminal import printable

if TYPE_CHECKING:
    from perdure.client.client import Client
    from perdure.model.output import StreamItem
    from perdure.model.runs import RunInfo


@client_command
@options.run_id
@option("--name", default="default", help="The stream's name.")
@option("--after", metavar="CURSOR", help="Only the items after the one with this cursor.")
@option("--no-follow", is_flag=True, help="Only the items so far, without waiting for the run to end.")
@option("--text", "as_text", is_flag=True, help="Join the items, as for a model's answer, in place of a line each.")
@options.as_json
async def stream(
    client: Client, run_id: str, name: str, after: str | None, no_follow: bool, as_text: bool, as_json: bool
) -> None:
    """Print a run's stream as it arrives, with a line of JSON for each value."""
    from perdure.client.streams import StreamReader
    from perdure.model.jsonio import to_json

    reader = StreamReader(client._session, (await client.find(run_id)).id, name, after)
    while not (reader.ended or (reader.caught_up and no_follow)):
        for item in await (reader.read() if no_follow else reader.next_page()):
            if as_json:
                print(printable(to_json(item)))
            else:
                _print_item(item, as_text)
        sys.stdout.flush()
    if as_text and not as_json:
        print()


def _print_item(item: StreamItem, as_text: bool) -> None:
    from perdure.model.jsonio import to_json, to_text

    if item.reset:
        print(end="\n" * as_text, flush=True)
        say(f'Step "{item.step}" is running again. Disregard its items above.')
    elif as_text:
        print(printable(to_text(item.value)), end="")
    else:
        print(printable(to_json(item.value)))


@client_command
@options.as_json
async def limits(client: Client, as_json: bool) -> None:
    """List the limits that steps share, and how many runs each holds back."""
    from perdure.client.output import list_limits

    found = await list_limits(client._session)
    columns = ["limit", "rate", "executing", "runs waiting", "first came", "paused until"]
    rows = (
        (
            limit.name,
            limit.rate,
            limit.concurrency and f"{limit.executing:,} of {limit.concurrency:,}",
            f"{limit.waiting:,}",
            limit.waiting_since and ago(limit.waiting_since),
            limit.paused_until and instant(limit.paused_until),
        )
        for limit in found
    )
    show_table(as_json, found, "No step has used a limit lately.", columns, rows)


def output_facts(run: RunInfo) -> Iterator[tuple[str, object]]:
    """The lines of `perdure show` about a run's limits, progress and streams."""
    from perdure.model.permits import terms_of

    for held in run.held_back[:10]:
        limit = f'the limit "{held.limit}" ({terms_of(held)})'
        behind = f"behind {counted(held.ahead, 'run')}" if held.ahead else "next in line"
        paused = f". A retry_after has paused the limit until {instant(held.paused_until)}" if held.paused_until else ""
        yield "Held back", f"Step {held.step} waits for {limit} since {instant(held.since)}, {behind}{paused}"
    for saved in run.progress[:10]:
        yield "Progress", f"{saved.step}: {brief(saved.value, 200)} ({ago(saved.at)})"
    yield "Streams", ", ".join(run.streams)
