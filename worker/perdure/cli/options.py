"""Flags, the types of their values, and the frame of a command that uses a client."""

from __future__ import annotations

import functools
import os
import re
import sys
from collections.abc import Callable, Coroutine
from typing import Any

import click

from perdure.model import units
from perdure.model.errors import InvalidInput, TooLarge
from perdure.model.limits import MAX_ROW_VALUE, format_size

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class _Option(click.Option):
    def get_error_hint(self, ctx: click.Context | None) -> str:
        """A bad value may come from a variable that was set with no thought of this flag."""
        return self.opts[0] + (f" (or ${self.envvar})" if os.environ.get(str(self.envvar)) else "")


class _Command(click.Command):
    """Click keeps the last value of a repeated flag. For these flags, that would act on runs that were not meant."""

    _ONCE = ("flow", "queue", "tag", "step", "error", "since", "ended_since")

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        given = self.make_parser(ctx).parse_args(list(args))[2]
        for flag in given:
            if flag.name in self._ONCE and not flag.multiple and given.count(flag) > 1:
                raise click.UsageError(f"{flag.opts[0]} takes one value. Repeat the command for each.", ctx)
        return super().parse_args(ctx, args)


def option(flag: str, *names: str, **settings: Any) -> Decorator:
    variable = "PERDURE_" + flag.removeprefix("--").upper().replace("-", "_")
    return click.option(flag, *names, cls=_Option, envvar=variable, **settings)


def together(*decorators: Decorator) -> Decorator:
    return lambda function: functools.reduce(lambda inner, wrap: wrap(inner), reversed(decorators), function)


class _Parsed(click.ParamType[Any]):
    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value)
        except InvalidInput as error:
            self.fail(str(error), param, ctx)


def _address(text: str) -> tuple[str, int]:
    found = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]:|([\w.-]*):)?([0-9]{1,5})", text.strip())
    if not found or int(found[3]) > 65535:
        raise InvalidInput(f"Expected HOST:PORT, such as 127.0.0.1:9090; got {text!r}.")
    # ":9090" is every interface, of IPv4 and IPv6. A bare port stays on loopback.
    return found[1] or found[2] or ("127.0.0.1" if found[2] is None else ""), int(found[3])


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name.strip() and equals and value):
        raise InvalidInput(f"Expected NAME=VALUE, got {text!r}.")
    return name.strip(), value


def is_document(target: str) -> bool:
    return target.lower().endswith((".yaml", ".yml", ".json"))


def split_target(target: str) -> tuple[str, str]:
    """The app and the flow of `app.py:flow`. The flow may be empty."""
    app, colon, flow = target.rpartition(":")
    return (app, flow) if colon and not target.endswith(".py") else (target, "")


def _app(text: str) -> str:
    if is_document(text) and os.path.isfile(text):
        raise InvalidInput(f"{text} is a document, not an app. Give it to the workers with: perdure publish {text}")
    app, flow = split_target(text)
    if flow:
        raise InvalidInput(f"An app is loaded with all its flows, so give {app} alone.")
    return text


APP = _Parsed("app", _app)
DURATION = _Parsed("duration", units.seconds)
SIZE = _Parsed("size", units.size)
ADDRESS = _Parsed("host:port", _address)
PAIR = _Parsed("name=value", _pair)
COUNT = click.IntRange(1, 2**31 - 1)


def read_file(path: str, limit: int) -> str:
    """The text of a file, or of standard input for `-`."""
    from perdure.model.files import decode_text

    name = "Standard input" if path == "-" else path
    try:
        with open(sys.stdin.fileno() if path == "-" else path, "rb", closefd=path != "-") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InvalidInput(f"Cannot read {name}: {error.strerror}.") from None
    if len(data) > limit:
        raise TooLarge(f"{name} is past the limit of {format_size(limit)}.")
    return decode_text(data, name)


def read_json(given: str | None, what: str) -> Any:
    """JSON from the command line, from `@file`, or from standard input with `@-`."""
    from perdure.model.files import parse_json

    if given is None:
        return None
    if not given.startswith("@"):
        return parse_json(given, what)
    # As UTF-16, and indented, a value within the limit can take several times its size.
    return parse_json(read_file(given[1:], 4 * MAX_ROW_VALUE), "Standard input" if given == "@-" else given[1:])


database_url = option("--database-url", metavar="URL", help="Postgres, as postgresql://user@host/name.")
workspace = option("--workspace", default="default", help="Runs of other workspaces are out of reach.")
as_json = option("--json", "as_json", is_flag=True, help="Print JSON alone on stdout.")
run_id = click.argument("run_id", metavar="RUN")
with_app = option(
    "--app", "apps", type=APP, multiple=True, metavar="APP.py", help="Has the @steps that a document uses."
)
start_options = together(
    option("--input", "given", metavar="JSON|@FILE", help="The flow's arguments, as an object."),
    option("--key", help="The same key gives the same run."),
    option("--version", type=COUNT, help="By default, the highest one served."),
    option("--tag", "tags", multiple=True, help="May be given several times."),
)


def client_command(function: Callable[..., Coroutine[Any, Any, None]]) -> click.Command:
    """Makes a command of `async def function(client, ...)`."""

    @functools.wraps(function)
    def command(database_url: str | None, workspace: str, **arguments: Any) -> None:
        import asyncio

        from perdure.client.client import Client

        async def main() -> None:
            async with Client(database_url, workspace=workspace) as client:
                await function(client, **arguments)

        asyncio.run(main())

    made = click.command(cls=_Command)(command)
    together(workspace, database_url)(made)
    return made
