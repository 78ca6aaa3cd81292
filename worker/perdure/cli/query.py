"""`perdure query`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from perdure.cli import options, terminal
from perdure.cli.options import COUNT, DURATION, client_command, option
from perdure.model.errors import InvalidInput, TooLarge
from perdure.model.terminal import printable

if TYPE_CHECKING:
    from perdure.client.client import Client
    from perdure.model.tables import Rows

_ON_SCREEN, _IN_A_FILE = 100, 100_000


@client_command
@options.run_id
@click.argument("sql")
@option("--limit", type=COUNT, help=f"The most rows. By default {_ON_SCREEN}, or {_IN_A_FILE:,} with --json or --csv.")
@option("--timeout", type=DURATION, default="60s")
@options.as_json
@option("--csv", "as_csv", is_flag=True, help="Print CSV alone on stdout.")
async def query(
    client: Client, run_id: str, sql: str, limit: int | None, timeout: float, as_json: bool, as_csv: bool
) -> None:
    """Run SQL over a run's step results, which are tables by their steps' names."""
    if as_json and as_csv:
        raise InvalidInput("Give --json or --csv, not both.")
    for_programs, run = as_json or as_csv, await client.find(run_id)
    rows = await run.query(sql, limit=limit or (_IN_A_FILE if for_programs else _ON_SCREEN), timeout=timeout)
    # A program that reads the output could not tell that it was cut short.
    if rows.truncated and for_programs and limit is None:
        raise TooLarge(f"The answer has more than {_IN_A_FILE:,} rows. Narrow the query, or give --limit.")
    (_print_json if as_json else _print_csv if as_csv else _print_table)(rows)
    if rows.truncated:
        terminal.say(f"These are only the first {terminal.counted(len(rows), 'row')}; see --limit.")


def _print_json(rows: Rows) -> None:
    """Decimals are numbers here, with all their digits."""
    from decimal import Decimal

    import msgspec

    from perdure.model.jsonio import jsonable

    exact = [{name: v if isinstance(v, Decimal) else jsonable(v) for name, v in row.items()} for row in rows]
    terminal.write(msgspec.json.Encoder(decimal_format="number").encode(exact).decode() + "\n")


def _text(value: Any) -> str:
    from perdure.model.jsonio import to_text

    return "" if value is None else to_text(value)


def _print_csv(rows: Rows) -> None:
    import csv
    import io

    from perdure.model.tables import escape_formula

    writer = csv.writer(out := io.StringIO())
    writer.writerow(map(escape_formula, rows.columns))
    writer.writerows([escape_formula(v) if isinstance(v, str) else _text(v) for v in row.values()] for row in rows)
    terminal.write(out.getvalue())


def _print_table(rows: Rows) -> None:

    terminal.show(terminal.table(list(map(printable, rows.columns)), (list(map(_text, r.values())) for r in rows)))
