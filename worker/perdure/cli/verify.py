"""`perdure verify`: replaying stored runs against new code."""

from __future__ import annotations

import os
import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import click

from perdure.cli import options
from perdure.cli.options import APP, option
from perdure.cli.terminal import counted, print_json, say
from perdure.model.terminal import printable

if TYPE_CHECKING:
    from perdure.executor.app import App
    from perdure.testing.verify import Verdict


@click.command
@click.argument("app", type=APP, metavar="APP.py")
@click.argument("run_ids", metavar="[RUN | FILE.json]...", nargs=-1)
@option("--debug", is_flag=True, help="Stop in the debugger before the flow gets each logged result.")
@options.database_url
@options.workspace
@options.as_json
def verify(
    app: str, run_ids: tuple[str, ...], debug: bool, database_url: str | None, workspace: str, as_json: bool
) -> None:
    """Replay stored runs against this code, executing no step and writing nothing.

    With no RUN, it takes every unfinished run. A file from `perdure export` needs no database.
    It exits with 1 if one would pause.
    """
    import asyncio
    from contextlib import redirect_stdout

    from perdure.executor.app import load_app

    if debug and len(run_ids) != 1:
        raise click.UsageError("--debug needs one run.")
    if "PYTHONHASHSEED" not in os.environ:
        # As in a worker, where it fixes the order of sets.
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], {**os.environ, "PYTHONHASHSEED": "0"})
    with redirect_stdout(sys.stdout if debug else sys.stderr):
        verdicts = asyncio.run(_verdicts(database_url, workspace, load_app([app]), run_ids, debug))

    outcomes = Counter(verdict.outcome for verdict in verdicts)
    if as_json:
        print_json(verdicts)
    else:
        for verdict in verdicts:
            if verdict.outcome != "ok":
                print(
                    printable(f"{verdict.run_id} {verdict.flow}@{verdict.version} {verdict.outcome}: {verdict.detail}")
                )
    tally = ", ".join(f"{count:,} {outcome}" for outcome, count in outcomes.items())
    say(f"Verified {counted(len(verdicts), 'run')}{': ' if tally else ''}{tally}.")
    # A version that this app lacks may be another app's, unless the run was asked for.
    harmless = {"ok"} if run_ids else {"ok", "unserved"}
    sys.exit(0 if outcomes.keys() <= harmless else 1)


async def _verdicts(url: str | None, workspace: str, app: App, given: tuple[str, ...], debug: bool) -> list[Verdict]:
    from perdure.client.client import Client
    from perdure.testing.verify import read_export, verify_export, verify_runs

    before_step = _pause if debug else None
    files = [name for name in given if os.path.isfile(name) or (name.lower().endswith(".json") and not url)]
    verdicts = [await verify_export(read_export(Path(name)), app, before_step) for name in files]
    prefixes = [name for name in given if name not in files]
    if files and not prefixes:
        return verdicts
    async with Client(url, workspace=workspace) as client:
        ids = [(await client.find(prefix)).id for prefix in prefixes] or None
        return verdicts + [v async for v in verify_runs(url or "", workspace, app, ids, before_step=before_step)]


def _pause(key: str) -> None:
    import pdb

    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals["__name__"].startswith("perdure."):
        frame = frame.f_back
    say(f'The flow is about to get the logged outcome of "{key}". `c` goes on to the next.')
    pdb.Pdb(skip=["perdure.*", "asyncio.*"]).set_trace(frame)
