"""The commands that read runs."""

from __future__ import annotations

import sys
from datetime import datetime
from typing import TYPE_CHECKING, Any

from perdure.cli import filters, options, terminal
from perdure.cli.options import COUNT, client_command, option
from perdure.cli.show import render_run, run_status, took
from perdure.cli.terminal import ago, assignments, indented, instant, one_line, print_json, show_table
from perdure.model.terminal import printable

if TYPE_CHECKING:
    from perdure.client.client import Client
    from perdure.model.health import FailureGroup
    from perdure.model.runs import LogLine, RunSummary


@client_command
@filters.filters
@option("--parent", metavar="RUN", help="Only the children of this run.")
@option("--before", metavar="RUN", help="The next page: those older than this run.")
@option("--limit", type=COUNT, default=30)
@options.as_json
async def runs(client: Client, parent: str | None, before: str | None, as_json: bool, **wanted: Any) -> None:
    """List runs, newest first."""
    parent, before = [prefix and (await client.find(prefix)).id for prefix in (parent, before)]
    found = await client.runs(parent=parent, before=before, **wanted)
    headers = ["run", "flow", "status", "created", "took", "key", "why"]
    show_table(as_json, found, "No runs.", headers, map(_run_row, found))


def _run_row(run: RunSummary) -> tuple[object, ...]:
    why = f"{run.error.code}: {run.error.message}" if run.error else run.reason or ""
    if retrying := run.retrying:
        # A suspension or a pause matters more than the back-off, which is what `why` says otherwise.
        held = why.partition("Waiting for attempt ")[0].rstrip(". ")
        failure = f"{retrying.step}, attempt {retrying.attempts}: {retrying.code}: {retrying.message}"
        why = f"{held}. {failure}" if held else failure
    flow = f"{run.flow}@{run.version}"
    return run.id[:13], flow, run_status(run), ago(run.created_at), took(run), run.key, _beginning(why)


def _beginning(text: str) -> str:
    return one_line(text.partition("\n")[0][:120])


@client_command
@filters.of_failures
@option("--since", type=filters.MOMENT, help="Those that failed this recently. By default 1h.")
@option("--limit", type=COUNT, default=30)
@options.as_json
async def failures(client: Client, since: datetime | None, as_json: bool, **wanted: Any) -> None:
    """List what has failed or is retrying, by flow, step and code."""
    ended_since = wanted.pop("ended_since")
    found = await client.failures(since=max(filter(None, (since, ended_since)), default=None), **wanted)
    headers = ["flow", "step", "code", "retrying", "failed", "first seen", "last seen", "latest run", "message"]
    show_table(as_json, found, "Nothing is retrying, and nothing failed in that time.", headers, map(_group_row, found))


def _group_row(group: FailureGroup) -> tuple[object, ...]:
    failed = f"{group.failed:,}" + (f" ({group.replayed:,} replayed)" if group.replayed else "")
    kind = group.flow, group.step or "-", one_line(group.code)
    seen = ago(group.first_seen), ago(group.last_seen)
    return *kind, f"{group.retrying:,}", failed, *seen, group.run_id[:13], _beginning(group.message)


@client_command
@options.run_id
@option("--all", "whole", is_flag=True, help="Every step and claim of a long run.")
@options.as_json
async def show(client: Client, run_id: str, whole: bool, as_json: bool) -> None:
    """Show a run: where it stands, its claims and its steps."""
    handle = await client.find(run_id)
    run = await handle.info()
    if as_json:
        print_json(run)
        return
    terminal.show(*render_run(run, whole=whole))
    if run.continued_as:
        latest = await (await handle.latest()).info(steps=False)
        why = f": {latest.reason}" if latest.reason else "."
        terminal.show("", terminal.text(f"The newest run of its chain is {latest.id}, which is {latest.status}{why}"))


@client_command
@options.run_id
@option("--step", help="Only the lines of the step with this key or name.")
@option("--follow", "-f", is_flag=True, help="Go on until the run ends. With --json, a line of JSON each.")
@options.as_json
async def logs(client: Client, run_id: str, step: str | None, follow: bool, as_json: bool) -> None:
    """Print what a run and its continuations printed and logged. Each child has lines of its own."""
    import asyncio

    from perdure.client.run import line_reader
    from perdure.model.entries import name_of

    reader, kept = line_reader(await client.find(run_id)), []
    while reader.more or (follow and not reader.ended):
        await asyncio.sleep(0 if reader.more else 0.5)
        lines = [line for line in await reader.read(10_000) if step in (None, line.step, name_of(line.step or ""))]
        if as_json and not follow:
            kept += lines
            continue
        for line in lines:
            print_json(line) if as_json else print(_log_line(line))
        sys.stdout.flush()
    if as_json and not follow:
        print_json(kept)


def _log_line(line: LogLine) -> str:
    source = (line.step or "flow") + (f" (attempt {line.attempt})" if (line.attempt or 0) > 1 else "")
    moment = f"{line.at:%Y-%m-%d %H:%M:%S.%f}"[:-3]
    return printable(
        f"{moment}  {line.level:<7}  {one_line(source)}: {indented(line.message)}{assignments(line.fields)}"
    )


@client_command
@options.run_id
@options.as_json
async def state(client: Client, run_id: str, as_json: bool) -> None:
    """Print a run's declared state as JSON."""
    print_json(await (await client.find(run_id)).state())


@client_command
@option("--limit", type=COUNT, default=100)
@options.as_json
async def waits(client: Client, limit: int, as_json: bool) -> None:
    """List the approvals and forms that wait for a person."""
    found = await client.waits(limit=limit)
    rows = ((w.run_id[:13], w.key, w.title, ago(w.opened_at), w.until and instant(w.until), w.link) for w in found)
    show_table(as_json, found, "Nothing waits for a person.", ["run", "step", "title", "opened", "until", "link"], rows)
