"""A document's values, with `{{ }}` in their text. Only the document is scanned, never what is put into it."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import quote

from perdure.engine.waits.connections import Connection
from perdure.graph.expressions import LONGEST, STRING, Expression
from perdure.graph.values import BadExpression, as_text
from perdure.model.secrets import Secret

Names = Mapping[str, Any]
Template = Callable[[Names], Any]
Parts = list[str | Expression]

_INSIDE = re.compile(rf"{STRING}|[{{}}]", re.DOTALL)
_URL_SO_FAR = re.compile(r"[^:/?#]+://[^/?#]*(?P<path>/[^?#]*)?(?P<query>[?#].*)?", re.DOTALL)


def split(text: str) -> Parts:
    """Stretches of text and expressions. Raises BadExpression."""
    parts: Parts = []
    position = 0
    while (start := text.find("{{", position)) >= 0:
        end = _end_of_expression(text, start + 2)
        parts += [text[position:start], Expression(text[start + 2 : end])]
        position = end + 2
    # A YAML block ends in a newline, which does not make text of an expression that is alone in it.
    alone = len(parts) == 2 and not parts[0] and not text[position:].strip("\n")
    return [part for part in (*parts, "" if alone else text[position:]) if part]


def _end_of_expression(text: str, start: int) -> int:
    depth = 0
    for found in _INSIDE.finditer(text, start, start + 2 * LONGEST):
        if not depth and text.startswith("}}", found.start()):
            return found.start()
        depth = max(0, depth + (found[0] == "{") - (found[0] == "}"))
    raise BadExpression("a {{ is not closed with }}. For the braces themselves, write {{ '{{' }}.")


def is_constant(value: Any) -> bool:
    if isinstance(value, dict | list):
        return all(map(is_constant, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, str) or "{{" not in value


def template(value: Any) -> Template:
    if is_constant(value):
        return lambda _: value
    if isinstance(value, dict):
        fields = [(key, template(item)) for key, item in value.items()]
        return lambda names: {key: fill(names) for key, fill in fields}
    if isinstance(value, list):
        items = list(map(template, value))
        return lambda names: [fill(names) for fill in items]
    return _text_template(split(value), lambda _before, inserted, _after: inserted)


def url_template(value: Any) -> Template:
    """Like `template`, but what is put into a URL stays one part of it: one segment, or one parameter's value."""
    return _text_template(split(value), _in_url) if isinstance(value, str) else template(value)


def _text_template(parts: Parts, escape: Callable[[str, str, str], str]) -> Template:
    if len(parts) == 1 and isinstance(parts[0], Expression):
        return parts[0].evaluate

    def fill(names: Names) -> str:
        text = ""
        for part, following in itertools.pairwise([*parts, ""]):
            if isinstance(part, str):
                text += part
            else:
                value = part.evaluate(names)
                if isinstance(value, Connection):
                    raise BadExpression(f"{part}: a connection cannot be part of a text. Give it alone, as auth.")
                # The codec stores the value of a known secret as a reference to it.
                inserted = value.reveal() if isinstance(value, Secret) else as_text(value)
                text += escape(text, inserted, following if isinstance(following, str) else "")
        return text

    return fill


def _in_url(before: str, inserted: str, after: str) -> str:
    if (place := _URL_SO_FAR.fullmatch(before)) is None:
        return inserted
    if not place["path"] and not place["query"]:
        is_path = inserted.startswith("/") and after[:1] in "/?#"
        return inserted if is_path else quote(inserted, safe=":[]", errors="replace")
    if not place["query"] and inserted in (".", ".."):
        raise BadExpression(f'"{inserted}" cannot be put into the path of a URL: it would lead somewhere else.')
    return quote(inserted, safe="", errors="replace")
