"""What the commands that act on runs do when they are given filters, and `perdure bulk`."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import click
from click.core import ParameterSource

from perdure.cli import options
from perdure.cli.filters import filters
from perdure.cli.options import COUNT, client_command, option
from perdure.cli.terminal import ago, counted, print_json, report, say, show_table

if TYPE_CHECKING:
    from perdure.client.bulk import Acted, Order
    from perdure.client.client import Client
    from perdure.model.incidents import Action, Bulk

_FILTERS = ("flow", "queue", "status", "tag", "step", "error", "retrying", "input", "since", "ended_since")
_DONE = {"cancel": "Cancelled", "pause": "Paused", "resume": "Resumed", "retry": "Retried", "replay": "Replayed"}
_LEASE = 10.0
_LOOK_EVERY = 0.25
_TELL_EVERY = 5.0  # where a line cannot be overwritten

one_or_many = options.together(
    click.argument("run_id", metavar="[RUN]", required=False),
    filters,
    option("--limit", type=COUNT, default=100, help="The most runs to act on by filter."),
    # No variable: one that was set for `show --all` must not widen a cancel.
    click.option("--all", "whole", is_flag=True, help="Take every match. Workers finish that, even if this is ended."),
    click.option("--yes", "-y", is_flag=True, help="Do not ask first."),
)


class Choice:
    """The flags of `one_or_many`, taken out of a command's arguments."""

    def __init__(self, action: Action, arguments: dict[str, Any]) -> None:
        self.action = action
        self.run_id: str | None = arguments.pop("run_id")
        self._limit, self._whole, self._yes = (arguments.pop(name) for name in ("limit", "whole", "yes"))
        self._filters = {name: None if value == () else value for name in _FILTERS for value in [arguments.pop(name)]}
        source = click.get_current_context().get_parameter_source
        typed = {name for name in (*_FILTERS, "limit") if source(name) is ParameterSource.COMMANDLINE}
        if self.run_id and action == "retry":
            typed.discard("step")
        # Only `replay` has ever taken its filters from variables alone.
        chosen = any(self._filters.values()) if action == "replay" and not self.run_id else typed - {"limit"}
        if self.run_id == "":  # as from a shell's variable that is not set
            raise click.UsageError("RUN is empty. Name one run, or leave it out.")
        if bool(self.run_id) == bool(chosen) or (self.run_id and self._whole):
            raise click.UsageError("Name one run, or choose runs with filters, such as --flow, --status or --tag.")
        if self._whole and "limit" in typed:
            raise click.UsageError("Give --all or --limit, not both.")
        self.step: str | None = self._filters["step"]

    async def act(self, client: Client, as_json: bool, **how: Any) -> NoReturn:
        """Acts on the runs that match, reports, and exits."""
        from perdure.client import bulk

        order = bulk.Order.of(self.action, None, self._filters, bulk.Options(**how))
        asks = sys.stdin.isatty() and not self._yes
        if self._whole:
            if asks:
                order = await bulk.fixed(client._session, order)
                self._ask((total := (await bulk.choose(client._session, order, 1))[1]), total)
            await _follow(client, await bulk.accept(client._session, order), as_json)
        else:
            ids, total = chosen = await bulk.choose(client._session, order, self._limit)
            if asks:
                self._ask(len(ids), total)
            await _report(client, order, await bulk.act_now(client._session, order, chosen), as_json)

    def _ask(self, count: int, total: int) -> None:
        if count:
            some = counted(total, "run") if count == total else f"{count:,} of the {total:,} runs that match"
            click.confirm(f"{self.action.capitalize()} {some}?", abort=True, err=True)


async def _report(client: Client, order: Order, acted: Acted, as_json: bool) -> NoReturn:
    from perdure.client import bulk

    done, left = _DONE[order.action], acted.left
    if order.action == "replay":
        left += sum(map(bulk.is_at_limit, acted.refused.values()))
    if as_json:
        shown = {"started": acted.done} if order.action == "replay" else {done.lower(): list(acted.done)}
        print_json(shown | {"refused": acted.refused, "warnings": acted.warnings, "left": left})
    else:
        for run_id in acted.done.values():
            print(run_id)
        say(f"{done} {counted(len(acted.done), 'run')}.")
    _tell(acted.warnings, acted.refused)
    if left:
        say(f"{counted(left, 'run')} left. Repeat this, or add --all to take every match.")
    sys.exit(1 if acted.refused else 0)


def _tell(warnings: Mapping[str, list[str]], refusals: Mapping[str, str]) -> None:
    for run_id, some in warnings.items():
        for warning in some:
            say(f"Warning for run {run_id[:8]}: {warning}")
    for reason in list(dict.fromkeys(refusals.values()))[:10]:
        say(f"Refused: {reason}")


async def _follow(client: Client, work: Bulk, as_json: bool) -> NoReturn:
    """Shows the progress of stored work, and helps with it, so that it needs no worker."""
    import asyncio
    import time

    from perdure.client import bulk

    if work.left:
        say(f"Workers finish this even if you interrupt it. To stop it: perdure bulk --stop {work.id}")
    live, told = sys.stderr.isatty(), time.monotonic() - _TELL_EVERY
    while work.finished_at is None:
        if live:
            print(f"\r\033[K{_progress(work)}", end="", file=sys.stderr, flush=True)
        elif time.monotonic() - told >= _TELL_EVERY:
            told = time.monotonic()
            say(_progress(work))
        if not await bulk.carry_on(client._session, _LEASE, work.id):
            await asyncio.sleep(_LOOK_EVERY)
        work = await bulk.read(client._session, work.id)
    if live:
        print("\r\033[K", end="", file=sys.stderr)
    if as_json:
        print_json(work)
    say(f"{_DONE[work.action]} {counted(work.done, 'run')}.")
    _tell(work.warnings, work.refusals)
    if work.refused:
        say(f"{counted(work.refused, 'run')} refused.")
    if work.stopped_by:
        say(f"{work.stopped_by} stopped it, with {counted(work.left, 'run')} left.")
    sys.exit(1 if work.refused or work.left else 0)


def _progress(work: Bulk) -> str:
    refused = f", {work.refused:,} refused" if work.refused else ""
    note = f"Stopped by {work.stopped_by}" if work.stopped_by else work.waiting
    return f"{work.done:,} of {work.total:,} done{refused}" + (f". {note}" if note else "")


@client_command
@click.option("--stop", metavar="ID", help="Stop this one. What it has done stays done.")
@options.as_json
async def bulk(client: Client, stop: str | None, as_json: bool) -> None:
    """List the latest actions on many runs with their progress, or stop one."""
    from perdure.client import bulk as stored
    from perdure.model.jsonio import to_json

    if stop is not None:
        work = await stored.stop(client._session, stop)
        report(as_json, work, f"{_progress(work)}.")
        return
    found = await stored.recent(client._session)
    rows = ((w.id, w.action, w.by, ago(w.created_at), _progress(w), to_json(w.filter)) for w in found)
    show_table(as_json, found, "No bulk actions.", ["id", "action", "by", "accepted", "progress", "filter"], rows)
