"""The flags that choose runs. A command gets them under the names that `RunFilter.of` takes."""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta
from typing import Any

import click

from perdure.cli.options import option, together
from perdure.model import units
from perdure.model.errors import InvalidInput

# A bare number is seconds. Read so, a date such as 20300131 or a Unix time would reach back over nearly every run.
_DATE_OR_UNIX_TIME = re.compile(r"20[0-9]{2}(0[1-9]|1[0-2])[0-3][0-9]|[0-9]{10,}(\.[0-9]*)?")


class _Moment(click.ParamType[datetime]):
    """A duration before now, or an instant."""

    name = "time"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> datetime:
        if _DATE_OR_UNIX_TIME.fullmatch(str(value).strip()):
            self.fail(f"{value} is in doubt. Give a duration such as 2h, or an instant: 2030-01-31T09:00Z.", param, ctx)
        try:
            return datetime.now(UTC) - timedelta(seconds=units.seconds(value))
        except OverflowError:
            self.fail(f"{value} is too long ago.", param, ctx)
        except InvalidInput as error:
            try:
                return datetime.fromisoformat(value).astimezone(UTC)
            except (ValueError, OverflowError):
                self.fail(f"{error} An instant will do too, such as 2030-01-31T09:00Z.", param, ctx)


def _fields(_context: click.Context, _parameter: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str] | None:
    from perdure.model.filters import parse_fields

    try:
        return parse_fields(pairs) or None
    except InvalidInput as error:
        raise click.BadParameter(str(error)) from None


MOMENT = _Moment()

# Most read no variable, since a $PERDURE_QUEUE or a $PERDURE_INPUT that was meant for another command would hide runs.
of_failures = together(
    option("--flow"),
    click.option("--queue"),
    option("--status", multiple=True, help="May be given several times."),
    option("--tag"),
    click.option("--step", help="Only those that failed in the step with this name or key, or are retrying it."),
    click.option("--error", metavar="CODE", help="Only those that failed with this code, or are retrying after it."),
    click.option("--retrying", is_flag=True, help="Only those with a step that has failed and will be tried again."),
    click.option("--input", multiple=True, callback=_fields, metavar="FIELD=VALUE", help="Needs --flow and a period."),
    click.option("--ended-since", type=MOMENT, help="Only those that ended this recently, such as 2h."),
)
filters = together(of_failures, option("--since", type=MOMENT, help="Only those created this recently, such as 2h."))
