"""The `perdure` command. Commands import what they need when they run, so that it starts fast."""

import os
import sys

import click

from perdure.cli import (
    bulk,
    catalog,
    control,
    database,
    dev,
    doctor,
    graphs,
    incident,
    output,
    query,
    reading,
    run,
    schedule,
    signal,
    tokens,
    vault,
    verify,
    worker,
)
from perdure.cli.terminal import say
from perdure.model.errors import AppError, InvalidInput, NotFound, PerdureError

_COMMANDS: dict[str, list[click.Command]] = {
    "Execute flows": [run.run, dev.dev, worker.worker, database.migrate, doctor.doctor, verify.verify],
    "Read": [
        reading.runs,
        reading.failures,
        reading.show,
        reading.logs,
        output.stream,
        query.query,
        reading.state,
        reading.waits,
        catalog.flows,
        catalog.triggers,
        catalog.workers,
        output.limits,
    ],
    "Control": [
        control.start,
        control.pause,
        control.resume,
        control.cancel,
        control.replay,
        control.clear,
        control.workspace,
    ],
    "In an incident": [
        incident.suspend,
        incident.unsuspend,
        incident.retry,
        incident.resolve,
        bulk.bulk,
        schedule.schedule,
        incident.export,
    ],
    "Answer a waiting run": [signal.signal, signal.ask, signal.emit, signal.approve, signal.reject, signal.submit],
    "Graph flows": [
        graphs.check,
        graphs.draft,
        graphs.publish,
        graphs.document,
        graphs.activate,
        graphs.disable,
        graphs.enable,
    ],
    "Credentials": [tokens.token, vault.secret, vault.connection],
}


class _Commands(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.NoSuchOption as error:
            raise click.UsageError(f"Flags go after the command: perdure COMMAND {error.option_name}", ctx) from None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in _COMMANDS.items():
            with formatter.section(title):
                formatter.write_dl([(f"{c.name:<10}", c.get_short_help_str(100)) for c in commands])


@click.group(
    cls=_Commands,
    commands=[command for commands in _COMMANDS.values() for command in commands],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 120},
)
@click.version_option(package_name="perdure", message="perdure %(version)s")
def cli() -> None:
    """Durable workflows for Python and Postgres.

    Each flag is also an environment variable: --database-url is PERDURE_DATABASE_URL.
    """


def main() -> None:
    """Exits with 0 on success, 1 for a failed run or a refused action, and 2 for a usage or input error."""
    try:
        cli(prog_name="perdure")
    except PerdureError as error:
        say(f"Error: {error}")
        sys.exit(2 if isinstance(error, InvalidInput | NotFound | AppError) else 1)
    finally:
        try:
            sys.stdout.flush()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
