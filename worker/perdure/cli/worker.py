"""`perdure worker`, and the flags that `dev` and `run` share with it."""

from __future__ import annotations

import os
from typing import Any

import click

from perdure.cli import options
from perdure.cli.options import ADDRESS, APP, COUNT, DURATION, SIZE, option
from perdure.daemon.settings import CORES, Settings
from perdure.model.errors import InvalidInput

Address = tuple[str, int]

executing_options = options.together(
    options.database_url,
    option("--slots", type=click.IntRange(0, 10_000), default=16, help="Runs executed at once, each in a process."),
    option(
        "--shared-slots",
        type=click.IntRange(1, 100_000),
        default=1000,
        help="Runs at once of flows that share processes.",
    ),
    option("--shared-processes", type=COUNT, default=CORES, show_default="the cores", help="Processes for those runs."),
    option(
        "--preload",
        type=click.Choice(["auto", "always", "never"], False),
        default="auto",
        help="Import the app once and fork it. With auto, only where that is safe.",
    ),
    option("--lease", type=DURATION, default="10s", help="How long a silent worker's runs are blocked."),
    option("--grace", type=DURATION, default="5s", help="How long steps in flight get after SIGTERM."),
    option("--checkpoint-every", type=DURATION, default="15s", help="How often a run's journal is compressed."),
    option("--memory-limit", type=SIZE, help="For each run's processes, or each shared one, such as 512MB."),
    option(
        "--storage", metavar="URL", default="postgres", help="For large values: or s3://bucket/prefix, file:///dir."
    ),
    option("--allow-path", "allow_paths", multiple=True, help="A folder or s3:// prefix for read and write to reach."),
    option("--spill-limit", type=SIZE, help="Disk for each run's SQL. By default, its share of half of what is free."),
    option("--keep-tables", type=DURATION, default="48h", help="How long tables outlast the runs that need them."),
)
worker_options = options.together(
    click.argument("apps", nargs=-1, type=APP, metavar="[APP.py | MODULE]...", envvar="PERDURE_APPS"),
    executing_options,
    option("--queue", "queues", multiple=True, help="Serve only the flows of these queues."),
    option("--metrics", type=ADDRESS, help="Serve /metrics, /healthz and /readyz here."),
    option("--http", type=ADDRESS, help="Serve the web page, the API and webhooks here."),
    option("--smtp", type=ADDRESS, help="Take mail for email triggers here."),
    option("--retention", type=DURATION, help="Delete runs this long after they end. By default, never."),
    option("--deny", metavar="CIDR", multiple=True, help="Addresses that http, agent and polls may not reach."),
    option("--no-migrate", is_flag=True, help="Refuse an outdated schema, and do not upgrade it."),
    option("--build", help="Names this deploy. By default, a hash of the app's source."),
    option("--max-crashes", type=COUNT, default=3, help="Process deaths in a row that fail a run."),
    option("--max-lapses", type=COUNT, default=5, help="Expired leases in a row that pause a run."),
    option("--recycle-after", type=COUNT, default=1000, help="Claims after which a process is replaced."),
    option("--transaction-connections", type=COUNT, default=4, help="For @transaction steps, all slots together."),
    option("--log-level", type=click.Choice(["debug", "info", "warning", "error"], False), default="info"),
    option("--log-format", type=click.Choice(["json", "text"]), help="By default, text on a terminal."),
)


def configure(
    log_format: str | None,
    no_migrate: bool,
    http: Address | None,
    smtp: Address | None,
    deny: tuple[str, ...],
    **flags: Any,
) -> Settings:
    from perdure.actions.proxy import configured_proxy
    from perdure.daemon.listeners import listen_on
    from perdure.daemon.telemetry import logging

    configured_proxy()  # a wrong setting is refused now, and not at the first request
    if deny:
        _pass_on_denied(",".join(deny))
    settings = Settings(
        migrate=not no_migrate,
        log_json=None if log_format is None else log_format == "json",
        http=listen_on(http, "--http") if http else None,
        smtp=listen_on(smtp, "--smtp") if smtp else None,
        **flags,
    )
    logging.configure(settings.log_level, settings.log_json)
    return settings


def _pass_on_denied(ranges: str) -> None:
    """Requests are made in child processes, which find the ranges in their environment."""
    from perdure.actions.network import denied_ranges

    denied_ranges(ranges)
    os.environ["PERDURE_DENY"] = ranges


@click.command
@worker_options
def worker(database_url: str | None, **flags: Any) -> None:
    """Execute the runs of the app's flows. Start as many as you like."""
    if not database_url:
        raise InvalidInput(
            "A worker needs a database: give --database-url or set PERDURE_DATABASE_URL. "
            "To work without one, use `perdure dev`."
        )
    from perdure.daemon.lifetime import serve, until_signalled

    settings = configure(database_url=database_url, **flags)
    until_signalled(lambda stop: serve(settings, stop))
