"""What stands between `{{` and `}}`.

minijinja does the calculating. Paths such as `steps.fetch.body.items` are picked out and followed here, so that the
checker knows what a step reads, a missing name can be named, and a value that is only read keeps its type.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from perdure.engine.waits.connections import Connection
from perdure.graph import operators
from perdure.graph.values import MISSING, BadExpression, Key, absence, member, spell, unview, view
from perdure.model.errors import did_you_mean
from perdure.model.secrets import Secret

if TYPE_CHECKING:
    from minijinja import Environment

ROOTS = ("trigger", "steps", "item", "index", "link", "secrets", "connections")
# Listed, so that a published document means the same whatever minijinja adds.
FILTERS = (
    "abs", "bool", "capitalize", "count", "default", "dictsort", "escape", "first", "float", "format", "groupby", "int",
    "items", "join", "last", "length", "lines", "list", "lower", "map", "max", "min", "reject", "rejectattr", "replace",
    "reverse", "round", "select", "selectattr", "sort", "split", "string", "striptags", "sum", "title", "tojson",
    "trim", "truncate", "unique", "upper", "urlencode",
)  # fmt: skip
_UNLISTED = (
    "attr", "batch", "chain", "d", "e", "filesizeformat", "indent", "pluralize", "pprint", "safe", "slice", "wordwrap",
    "zip",
)  # fmt: skip
_FUNCTIONS = ("range", "dict")
_CONSTANTS = frozenset({"true", "false", "none", "null", "True", "False", "None"})
LONGEST = 2_000
_FUEL = 2_500_000  # enough to sort 100,000 items

STRING = r""""(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'"""
_KEY = re.compile(r"""\.(\w++)(?!\s*\()|\[\s*(?:(-?[0-9]{1,18})|"([^"\\]*)"|'([^'\\]*)')\s*\]""")
_TOKEN = re.compile(
    rf"(?P<path>(?:{'|'.join(ROOTS)})\b(?!\s*=[^=])(?:{_KEY.pattern})*+)"
    rf"|{STRING}|[0-9][\w.]*(?:(?<=[eE])[+-]\w+)?|\w+|\*\*|//|[=!<>]=|\S",
    re.DOTALL,
)
_GUARD = re.compile(r"\s*(?:\|\s*default|is\s+(?:not\s+)?(?:un)?defined)\b")
_EXPECTS_ABSENCE = re.compile(r"\b(?:default|defined|undefined|in)\b")


class Read(NamedTuple):
    root: str
    keys: tuple[Key, ...]
    guarded: bool  # by `default` or `is defined`, so it may be missing

    def __str__(self) -> str:
        return functools.reduce(spell, self.keys, self.root)

    def follow(self, names: Mapping[str, Any]) -> Any:
        value = names[self.root]
        for place, key in enumerate(self.keys):
            if (found := member(value, key)) is MISSING:
                if self.guarded:
                    return MISSING
                raise BadExpression(absence(str(self._replace(keys=self.keys[:place])), value, key))
            value = found
        return value


class Expression:
    def __init__(self, source: str) -> None:
        self.source = source.strip()
        if len(self.source) > LONGEST:
            raise BadExpression(f"it has {len(self.source):,} characters, and the limit is {LONGEST:,}.")
        self.reads: list[Read] = []
        self._tokens = list(self._scan())
        self._code = operators.strict(self._tokens)
        self._labels = list(map(str, self.reads))
        self._expects_absence = bool(_EXPECTS_ABSENCE.search(self.source))
        self.is_path = len(self._tokens) == len(self.reads) == 1

    def __str__(self) -> str:
        return f"{{{{ {self.source if len(self.source) <= 80 else self.source[:80] + '…'} }}}}"

    def _scan(self) -> Iterator[str]:
        previous = ""
        for token in _TOKEN.finditer(self.source):
            if token["path"] and previous not in (".", "|"):
                root = re.split(r"\W", token[0], maxsplit=1)[0]
                keys = tuple(map(_key, _KEY.finditer(token[0], len(root))))
                self.reads.append(Read(root, keys, bool(_GUARD.match(self.source, token.end()))))
                yield f"_[{len(self.reads) - 1}]"
            else:
                yield token[0]
            previous = token[0]

    def check(self) -> None:
        """Raises BadExpression for what can be seen without values."""
        from minijinja import TemplateError

        if not self._tokens:
            raise BadExpression("it is empty.")
        try:
            _environment().undeclared_variables_in_str(f"{{{{ {self.source} }}}}")
            _environment().undeclared_variables_in_str(f"{{{{ {self._code} }}}}")
        except TemplateError as error:
            raise BadExpression(f"{error.detail}.".replace("end of variable block", "end")) from None
        padded = ["", "", *self._tokens, ""]
        for earlier, previous, token, following in zip(padded, padded[1:], padded[2:], padded[3:], strict=False):
            if token.isidentifier():
                _check_word("is" if (earlier, previous) == ("is", "not") else previous, token, following)
        if any(read.root == "secrets" and not (self.is_path and len(read.keys) == 1) for read in self.reads):
            raise BadExpression(
                "a secret stands alone, as in {{ secrets.API_KEY }}: a changed one could not be censored."
            )
        if any(read.root == "connections" and not (self.is_path and len(read.keys) == 1) for read in self.reads):
            raise BadExpression("a connection stands alone, as in {{ connections.github }}.")

    def evaluate(self, names: Mapping[str, Any]) -> Any:
        try:
            if not self.is_path:
                return self._calculate(names)
            read = self.reads[0]
            if read.root == "connections":
                return Connection(str(read.keys[0]))
            return Secret(str(read.keys[0])) if read.root == "secrets" else read.follow(names)
        except BadExpression as error:
            raise BadExpression(f"{self}: {error}") from None

    def _calculate(self, names: Mapping[str, Any]) -> Any:
        from minijinja import TemplateError

        reader, trouble, result = _Reader(self, names), None, None
        try:
            result = _environment().eval_expr(self._code, _=reader)
        except TemplateError as error:
            trouble = "it takes too much work. Do this in a step." if error.kind == "OutOfFuel" else _cause(error)
        except (BadExpression, TypeError) as error:
            trouble = str(error)
        # minijinja lets a missing value through in places: its length is 0, and in a list it is null.
        if reader._absent and not self._expects_absence:
            raise BadExpression(absence(*reader._absent[0]))
        if trouble:
            raise BadExpression(trouble)
        return unview(result)


class _Reader:
    """Follows a path only when minijinja comes to it, as in `a.b if a.kind == "b" else 0`."""

    __slots__ = ("_absent", "_expression", "_names")
    __iter__ = None  # or minijinja would look for a missing path by following all before it

    def __init__(self, expression: Expression, names: Mapping[str, Any]) -> None:
        self._expression = expression
        self._names = names
        self._absent: list[tuple[str, Any, Any]] = []

    def __getitem__(self, place: int) -> Any:
        value = self._expression.reads[place].follow(self._names)
        if value is MISSING:
            raise IndexError
        return view(value, self._expression._labels[place], self._absent)


def _key(found: re.Match[str]) -> Key:
    name, number, *quoted = found.groups()
    if number or (name and name.isascii() and name.isdigit()):
        return int(number or name)
    return name or quoted[0] or quoted[1] or ""


def _check_word(previous: str, word: str, following: str) -> None:
    if previous == ".":
        if following == "(":
            raise BadExpression(f"values have no methods, so {word}() cannot be called. Use a filter, as in x | upper.")
    elif previous == "|":
        if word not in FILTERS:
            raise BadExpression(f'there is no filter "{word}".{did_you_mean(word, FILTERS)}')
    elif previous == "is" and word != "not":
        if not _environment().eval_expr("word is test", word=word):
            raise BadExpression(f'there is no test "{word}".')
    elif following == "(" and word not in operators.WORDS:
        if word not in _FUNCTIONS:
            raise BadExpression(f'there is no function "{word}".' + f" Write x | {word}." * (word in FILTERS))
    elif word not in operators.WORDS | _CONSTANTS and following != "=":
        advice = ' Write a key that holds a dash as a["b-c"].' if previous == "-" else did_you_mean(word, ROOTS)
        raise BadExpression(f'there is no name "{word}".{advice or " The names are: " + ", ".join(ROOTS) + "."}')


def _cause(error: Any) -> str:
    return f"{error.detail or error.message.partition(' (in ')[0]}."


@functools.cache
def _environment() -> Environment:
    from minijinja import Environment

    environment = Environment(
        filters=operators.FILTERS,
        tests=operators.TESTS,
        globals=operators.FUNCTIONS,
        debug=False,
        fuel=_FUEL,
        undefined_behavior="strict",
        pycompat=False,
    )
    for name in _UNLISTED:  # `map` takes a filter's name as text, which the checker does not see
        environment.remove_filter(name)
    return environment
