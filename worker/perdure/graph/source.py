"""Reading YAML or JSON into plain data that knows its lines.

It is built from the parser's events, since a loader would expand an alias bomb and make dates of text.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.reader import ReaderError
from ruamel.yaml.scanner import Scanner

from perdure.model.documents import MAX_DOCUMENT
from perdure.model.limits import format_size

Report = Callable[[int, str], None]

_DEEPEST = 60
_MOST_VALUES = 50_000
_WORDS = {"": None, "~": None} | {
    spelling: value
    for word, value in {"null": None, "true": True, "false": False}.items()
    for spelling in (word, word.title(), word.upper())
}
# JSON's numbers, and .5. So a postcode such as 01234, or +4930123, stays text.
_INTEGER = re.compile(r"-?(?:0|[1-9][0-9]{0,99})")
_FLOAT = re.compile(r"-?(?:(?:0|[1-9][0-9]{0,99})(?:\.[0-9]+)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
# JSON takes these as they are; YAML refuses them, or takes them for line breaks.
_ONLY_IN_JSON = re.compile("[\x7f-\x9f\u2028\u2029\ufeff\ufffe\uffff]")
_UNQUOTED = re.compile(r"(?:^\s*-|^|[:\[,])\s*\{\{|^[^\"']*\{\{")
_SPACES, _BLOCK_HEAD = re.compile(" *"), re.compile(r"[-+0-9]*[ \t]*")
_QUOTE_IT = 'Put quotes around text that holds {{ }}, as in url: "{{ trigger.url }}".'


class Map(dict[str, Any]):
    def __init__(self, line: int) -> None:
        self.line = line
        self.lines: dict[str, int] = {}

    def line_of(self, key: str | None) -> int:
        return self.lines.get(key or "", self.line)


class Seq(list[Any]):
    def __init__(self, line: int) -> None:
        self.line = line
        self.lines: list[int] = []


class Unreadable(Exception):
    """Nothing further can be said about the document."""

    def __init__(self, line: int, message: str) -> None:
        self.line = line
        self.message = message


class _Scanner(Scanner):
    """Takes the white space that YAML allows and ruamel does not: a tab that indents nothing, and any blank line."""

    def _blanks(self) -> int:
        """How many spaces and tabs come next."""
        length = 0
        while self.reader.peek(length) in " \t":
            length += 1
        return length

    def scan_to_next_token(self) -> None:
        super().scan_to_next_token()
        while self.reader.peek() == "\t":
            reader, length = self.reader, self._blanks()
            indents = _SPACES.fullmatch(reader.buffer, reader.pointer - reader.column, reader.pointer)
            if indents and reader.peek(length) not in "#\n\0":
                return
            reader.forward(length)
            self.allow_simple_key = False  # how deep would such a mapping be indented?
            super().scan_to_next_token()

    def scan_plain_spaces(self, indent: Any, start_mark: Any) -> Any:
        length = self._blanks()
        if self.reader.peek(length) == "\n":
            self.reader.forward(length)
            return super().scan_plain_spaces(indent, start_mark)
        blanks = self.reader.prefix(length)
        if "\t" not in blanks:
            return super().scan_plain_spaces(indent, start_mark)
        self.reader.forward(length)
        return [blanks]

    def scan_block_scalar_indicators(self, start_mark: Any) -> Any:
        # The rest of the line that has the | or > holds no text, so its tabs can become spaces.
        reader = self.reader
        if (found := _BLOCK_HEAD.match(reader.buffer, reader.pointer)) and "\t" in found[0]:
            reader.buffer = reader.buffer[: found.start()] + found[0].replace("\t", " ") + reader.buffer[found.end() :]
        return super().scan_block_scalar_indicators(start_mark)

    def scan_block_scalar_indentation(self) -> Any:
        """The first line with text sets it. Blank lines above that may have any number of spaces."""
        breaks, end_mark = [], self.reader.get_mark()
        while self.reader.peek() in " \n":
            if self.reader.peek() == " ":
                self.reader.forward()
            else:
                breaks.append(self.scan_line_break())
                end_mark = self.reader.get_mark()
        return breaks, self.reader.column, end_mark


def read(text: str, report: Report) -> Any:
    """Raises Unreadable."""
    if len(text.encode(errors="replace")) > MAX_DOCUMENT:
        raise Unreadable(1, f"the document is larger than the limit of {format_size(MAX_DOCUMENT)}.")
    text = _as_yaml(re.sub(r"\r\n?", "\n", text.lstrip("\ufeff")))
    yaml = YAML(typ="safe", pure=True)
    yaml.Scanner = _Scanner
    try:
        return _Builder(yaml.parse(text), report).document()
    except ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise Unreadable(line, f"the character U+{error.character:04X} cannot stand in a document.") from None
    except MarkedYAMLError as error:
        raise _syntax_error(error, text.split("\n")) from None
    except (YAMLError, ValueError, AssertionError, OverflowError) as error:
        raise Unreadable(1, f"this is not YAML or JSON: {error}.") from None


def _as_yaml(text: str) -> str:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return text
    return _ONLY_IN_JSON.sub(lambda found: f"\\u{ord(found[0]):04x}", text).replace("\t", " ")


def _syntax_error(error: MarkedYAMLError, lines: list[str]) -> Unreadable:
    place = min((error.problem_mark or error.context_mark).line, len(lines) - 1)
    message = f"this is not YAML or JSON: {error.problem or error.context}"
    if error.problem and error.context and error.context_mark and error.context_mark.line != place:
        message += f", {error.context} that begins on line {error.context_mark.line + 1}"
    advice = ""
    if re.match(r" *\t", lines[place]):
        advice = " Indent with spaces, not tabs."
    elif _UNQUOTED.search(lines[place][:1000]):
        advice = f" {_QUOTE_IT}"
    return Unreadable(place + 1, f"{message}.{advice}")


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


class _Builder:
    def __init__(self, stream: Iterator[Any], report: Report) -> None:
        self._events = stream
        self._report = report
        self._anchors: dict[str, tuple[Any, int, int, int]] = {}  # with its values, characters and depth
        self._values = self._characters = self._deepest = 0

    def document(self) -> Any:
        found = []
        for event in self._events:
            if isinstance(event, events.DocumentStartEvent):
                if (value := self._value(next(self._events), 0)) is not None:
                    found.append(value)
                if len(found) > 1:
                    raise Unreadable(_line(event), "a second document begins here. A file holds one flow.")
        return found[0] if found else None

    def _value(self, event: Any, depth: int) -> Any:
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self._anchors:
                raise Unreadable(_line(event), f"the alias *{event.anchor} has no anchor that ends before it.")
            value, values, characters, height = self._anchors[event.anchor]
            self._count(event, values, characters, depth + height)
            return value
        values, characters, deepest = self._values, self._characters, self._deepest
        self._deepest = 0
        self._count(event, 1, len(getattr(event, "value", "")), depth)
        if event.tag is not None and not str(event.tag).endswith((":str", ":map", ":seq")):
            self._report(
                _line(event), f"the tag {event.tag} is not supported. Put quotes around text that begins with !."
            )
        if isinstance(event, events.ScalarEvent):
            value = self._scalar(event)
        elif isinstance(event, events.SequenceStartEvent):
            value = self._sequence(event, depth + 1)
        else:
            value = self._mapping(event, depth + 1)
        if event.anchor:
            size = self._values - values, self._characters - characters, self._deepest - depth
            self._anchors[event.anchor] = value, *size
        self._deepest = max(self._deepest, deepest)
        return value

    def _count(self, event: Any, values: int, characters: int, depth: int) -> None:
        self._values += values
        self._characters += characters
        self._deepest = max(self._deepest, depth)
        if depth > _DEEPEST:
            raise Unreadable(_line(event), f"the document is nested more than {_DEEPEST} deep.")
        if self._values > _MOST_VALUES or self._characters > MAX_DOCUMENT:
            limit = f"{_MOST_VALUES:,} values or {format_size(MAX_DOCUMENT)}"
            raise Unreadable(_line(event), f"with its aliases written out, the document has more than {limit}.")

    def _scalar(self, event: Any) -> Any:
        text = self._text(event)
        if event.style or event.tag is not None:
            return text
        if _INTEGER.fullmatch(text):
            return int(text)
        if _FLOAT.fullmatch(text) and math.isfinite(number := float(text)):
            return number
        return _WORDS.get(text, text)

    def _text(self, event: Any) -> str:
        # JSON writes an emoji as two escapes.
        data = event.value.encode("utf-16-le", "surrogatepass")
        text: str = data.decode("utf-16-le", "replace")
        if text.count("\ufffd") > event.value.count("\ufffd") or "\x00" in text:
            self._report(_line(event), "this text holds NUL or half of a surrogate pair, which cannot be stored.")
        return text.replace("\x00", "\ufffd")

    def _sequence(self, start: Any, depth: int) -> Seq:
        items = Seq(_line(start))
        while not isinstance(event := next(self._events), events.SequenceEndEvent):
            items.lines.append(_line(event))
            items.append(self._value(event, depth))
        return items

    def _mapping(self, start: Any, depth: int) -> Map | str:
        found, merged, unquoted = Map(_line(start)), list[Any](), False
        while not isinstance(event := next(self._events), events.MappingEndEvent):
            key, value, line = self._value(event, depth), self._value(next(self._events), depth), _line(event)
            key = self._text(event) if isinstance(event, events.ScalarEvent) else key
            if not isinstance(key, str):
                unquoted = start.flow_style and isinstance(event, events.MappingStartEvent)
                self._report(line, f"an expression is not quoted. {_QUOTE_IT}" if unquoted else "a key must be text.")
            elif key == "<<" and not getattr(event, "style", None):
                merged += [(line, other) for other in (value if isinstance(value, Seq) else [value])]
            elif key in found:
                self._report(line, f'the key "{key}" is given twice, first on line {found.lines[key]}.')
            else:
                found[key], found.lines[key] = value, line
        for line, other in merged:
            if not isinstance(other, Map):
                self._report(line, "<< takes an alias of a mapping.")
                continue
            for key, value in other.items():
                if key not in found:
                    found[key], found.lines[key] = value, other.lines[key]
        # An expression stands in for it, so that the one mistake is reported once.
        return "{{ trigger }}" if unquoted else found
