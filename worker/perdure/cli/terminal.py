"""Printing. Results go to stdout and everything else to stderr; what runs wrote is always shown as plain text."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from perdure.model.terminal import printable

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

_COLOURS = {
    "completed": "green",
    "failed": "red",
    "running": "cyan",
    "waiting": "blue",
    "paused": "yellow",
    "cancelled": "dim",
    "skipped": "dim",
}
_BREAKS = {ord("\n"): "\\n", 0x2028: "\\u2028", 0x2029: "\\u2029"}  # `printable` sees to the others


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def write(text: str) -> None:
    """Writes to stdout. A program gets the text exactly, in UTF-8 whatever the locale."""
    sys.stdout.buffer.write((printable(text.replace("\r\n", "\n")) if sys.stdout.isatty() else text).encode())


def print_json(value: Any) -> None:
    import msgspec

    from perdure.model.jsonio import to_json

    text = to_json(value)
    write((msgspec.json.format(text) if sys.stdout.isatty() else text) + "\n")


def report(as_json: bool, value: Any, sentence: str) -> None:
    if as_json:
        print_json(value)
    else:
        print(printable(sentence))


def console(*, stderr: bool = False) -> Console:
    from rich.console import Console

    # In a pipe nothing is wrapped to fit, so that lines can be searched.
    width = None if (sys.stderr if stderr else sys.stdout).isatty() else 10_000
    return Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


def text(value: object, style: str = "") -> Text:
    from rich.text import Text

    return value if isinstance(value, Text) else Text("" if value is None else printable(str(value)), style)


def status(name: str, suffix: str = "") -> Text:
    return text(f"{name}{suffix}", _COLOURS.get(name, ""))


def table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    from rich.table import Table

    made = Table(box=None, pad_edge=False, header_style="bold dim", show_header=any(headers))
    for header in headers:
        made.add_column(header.upper(), overflow="fold")
    for row in rows:
        made.add_row(*map(text, row))
    return made


def show(*parts: Any) -> None:
    """Prints to stdout, without the spaces that pad a table's last column."""
    out = console()
    with out.capture() as captured:
        for part in parts:
            out.print(part)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def show_table(as_json: bool, items: Sequence[Any], empty: str, headers: Sequence[str], rows: Iterable[Any]) -> None:
    if as_json:
        print_json(items)
    elif items:
        show(table(headers, rows))
    else:
        say(empty)


def brief(value: Any, limit: int = 60) -> str:
    from perdure.model.jsonio import preview, to_json

    shown = to_json(preview(value))
    return shown if len(shown) <= limit else f"{shown[: limit - 1]}…"


def assignments(fields: Mapping[str, Any]) -> str:
    from perdure.model.jsonio import to_text

    return "".join(one_line(f" {name}={to_text(value)}") for name, value in fields.items())


def one_line(text: str) -> str:
    """Writes line breaks out, so that no part of the text can pass for a line of its own."""
    return text.translate(_BREAKS)


def indented(text: str) -> str:
    """Marks each further line of a text, such as a traceback, as part of the first."""
    return "\n    | ".join(map(one_line, text.split("\n")))


def span(seconds: float) -> str:
    if seconds < 1:
        return f"{seconds * 1000:.{int(seconds < 0.01)}f} ms"
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.1f} s"


def ago(moment: datetime) -> str:
    return f"{span(max(1, (datetime.now(UTC) - moment).total_seconds()))} ago".replace(".0 ", " ")


def instant(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
