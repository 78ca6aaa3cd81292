"""`python -m tests.chaos`: the promises under faults. docs/proof.md has the method."""

import asyncio
import math
import os
import shutil
import signal
import sys
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import click

from tests.chaos.faults import KINDS
from tests.chaos.guards import GUARDS
from tests.chaos.sabotage import find_without
from tests.chaos.soak import soak
from tests.chaos.trial import trial
from tests.chaos.users import FLOWS

say = partial(print, flush=True)


@contextmanager
def scratch_folder():
    """It is kept, with the daemons' logs and the record of effects, unless all went well."""
    folder = Path(tempfile.mkdtemp(prefix="perdure-chaos-"))
    say(f"Working in {folder}")
    yield folder
    shutil.rmtree(folder)


@click.group
def main():
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the daemons are ended too
    # The developer's own settings must not lead a daemon to a real database or bucket.
    for name in [name for name in os.environ if name.startswith(("PERDURE_", "AWS_"))]:
        del os.environ[name]
    os.environ.update(AWS_EC2_METADATA_DISABLED="true", AWS_CONFIG_FILE=os.devnull)
    os.environ.update(AWS_SHARED_CREDENTIALS_FILE=os.devnull, no_proxy="127.0.0.1", NO_PROXY="127.0.0.1")


@main.command(context_settings={"show_default": True})
@click.option("--seed", default=1, help="Fixes the order of faults and of runs.")
@click.option("--runs", default=1000, help="Start at least so many runs.")
@click.option("--faults", default=60, help="Deal at least so many faults.")
@click.option("--rate", default=20.0, help="Starts a second.")
@click.option("--pause", default=0.7, help="Seconds from one fault to the next, on average.")
@click.option("--at-once", default=3, help="The most faults that are under way at once.")
@click.option(
    "--minutes", default=math.inf, help="Stop the load and the faults after so long, and judge what was done."
)
@click.option("--flow", "flows", multiple=True, default=FLOWS, type=click.Choice(FLOWS), show_default="all")
@click.option("--fault", "kinds", multiple=True, default=KINDS, type=click.Choice(KINDS), show_default="all")
@click.option("--patience", default=60.0, help="Runs are stuck when none has ended for so many seconds.")
def run(**options):
    """Put three daemons under load and faults, and check every promise."""
    with scratch_folder() as folder:
        verdict = asyncio.run(trial(folder, report=say, **options))
        say(verdict)
        if verdict.broken:
            sys.exit(1)


@main.command(context_settings={"show_default": True})
@click.argument("guards", nargs=-1, type=click.Choice(list(GUARDS)))
@click.option("--seed", default=1)
@click.option("--tries", default=4, help="The most trials for one guard. Each is longer than the last.")
def sabotage(guards, seed, tries):
    """Take each guard out of a copy of the package, and require that chaos finds its promise broken."""
    unnoticed = []
    for name in guards or GUARDS:
        with scratch_folder() as folder:
            noticed, output = find_without(GUARDS[name], folder, seed, tries)
        say(f"{output}Without the {name} guard: {'noticed' if noticed else 'NOT NOTICED'}\n")
        unnoticed += [] if noticed else [name]
    sys.exit(bool(unnoticed))


@main.command("soak", context_settings={"show_default": True})
@click.option("--minutes", default=20.0, type=click.FloatRange(min=1))
@click.option("--rate", default=15.0, help="Starts a second.")
@click.option("--retention", default="1m")
def soak_command(**options):
    """Keep two daemons under a steady load, and check that memory, descriptors and tables stay flat."""
    with scratch_folder() as folder:
        if asyncio.run(soak(folder, report=say, **options)):
            sys.exit(1)


main()
