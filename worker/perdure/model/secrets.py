"""Secrets, stored or from the environment, and finding their values in text."""

from __future__ import annotations

import base64
import json
import os
import re
import threading
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from itertools import chain
from weakref import WeakKeyDictionary

import msgspec

from perdure.model.errors import PerdureError

# A value shorter than this is not looked for, since it would match ordinary text.
_SHORTEST = 4
# A value shorter than this may turn up by chance inside a word or a number, which rotating it must not change.
_DISTINCTIVE = 8
# A value shorter than this may be an ordinary word, which must not be replaced for good.
_UNIQUE = 16
_MOST_TOKENS = 32
# No workspace may read these variables: they would give its documents the data of all the others.
_WORKERS_OWN = ("PERDURE_", "PGPASSWORD")
_SHARED = "PERDURE_SHARED_SECRETS"


class MissingSecret(PerdureError):
    """A secret is neither stored nor a variable that the workspace may read."""

    code = "MISSING_SECRET"


class Locked(PerdureError):
    """The key for stored secrets and connections is missing or wrong."""

    code = "LOCKED"


class Stored(msgspec.Struct):
    """A workspace's secrets."""

    workspace: str = "default"
    values: dict[str, str] = {}
    locked: dict[str, str] = {}  # why each of the others cannot be opened
    stamp: int = 0  # as perdure.secrets_stamp gives it


class Secret:
    """A reference to a stored secret or an environment variable. Only `reveal()` gives its value."""

    __slots__ = ("name",)

    def __init__(self, name: str) -> None:
        self.name = name
        learn(name)

    def reveal(self) -> str:
        """Returns the secret's value. Call it where the value is needed, such as for a request's header."""
        return spell(self.name, "raw")

    def __repr__(self) -> str:
        return placeholder(self.name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Secret) and other.name == self.name

    def __hash__(self) -> int:
        return hash(self.name)


def _quote(value: str, safe: str) -> str:
    from urllib.parse import quote

    return quote(value, safe=safe, errors="surrogateescape")


# The ways in which a value commonly turns up. The keys are stored in logs.
_SPELLINGS: dict[str, Callable[[str], str]] = {
    "raw": str,
    "stripped": str.strip,  # one that was read from a file often ends in a newline
    "url": lambda value: _quote(value, ""),
    "path": lambda value: _quote(value, "/"),
    "form": lambda value: _quote(value, " ").replace(" ", "+"),
    "repr": lambda value: repr(value)[1:-1],
    "json": lambda value: msgspec.json.encode(os.fsencode(value).decode(errors="replace")).decode()[1:-1],
    "ascii": lambda value: json.dumps(value)[1:-1],
    "base64": lambda value: base64.b64encode(os.fsencode(value)).decode(),
}

Reference = tuple[str, str]  # a secret's name and a spelling


def spellings(value: str) -> set[str]:
    return {write(value) for write in _SPELLINGS.values()}


class Finder:
    """Finds the values of some secrets, and some tokens of connections, in any spelling.

    A secret is replaced by a reference to it. A token is replaced by plain text, since a flow that is replayed later
    could not look it up again.
    """

    def __init__(self, names: Iterable[str] = (), tokens: Mapping[str, str] = {}) -> None:
        self.values = {name: current().get(name) or "" for name in sorted(names)}
        self.tokens = tokens  # with the text that stands for each
        self._references: dict[str, Reference | str] = {}
        for name, value in self.values.items():
            if len(value.strip()) >= _SHORTEST:
                for spelling, write in _SPELLINGS.items():
                    self._references.setdefault(write(value), (name, spelling))
        for token, shown in tokens.items():
            for write in _SPELLINGS.values() if len(token) >= _SHORTEST else ():
                self._references.setdefault(write(token), shown)
        self.active = bool(self._references)
        # For fingerprints, which must not depend on the tokens that this process happens to have seen.
        self.lasting: Finder = Finder(self.values) if tokens else self
        longest_first = sorted(self._references, key=len, reverse=True)
        self._pattern = re.compile(f"({'|'.join(map(re.escape, longest_first))})")
        self._stored_pattern = re.compile(f"({'|'.join(map(_unmistakable, longest_first))})")
        self._bytes = [os.fsencode(text) for text in longest_first]

    def occurs_in(self, value: str | bytes) -> bool:
        if isinstance(value, str):
            return any(text in value for text in self._references)
        return any(data in value for data in self._bytes)

    def unfinished(self, text: str) -> int:
        """How many characters at the end of the text may be the beginning of a value."""
        lengths = (n for value in self._references for n in range(1, len(value)) if text.endswith(value[:n]))
        return max(lengths, default=0)

    def split(self, text: str, *, for_storing: bool = False) -> list[str | Reference]:
        """Splits text into plain stretches and references to secrets, which alternate."""
        parts = (self._stored_pattern if for_storing else self._pattern).split(text)
        return [self._references[part] if i % 2 else part for i, part in enumerate(parts)]


def _unmistakable(text: str) -> str:
    return re.escape(text) if len(text) >= _DISTINCTIVE else rf"(?<![^\W_]){re.escape(text)}(?![^\W_])"


class Secrets:
    """Where values come from, and which of them are censored so far."""

    def __init__(self, stored: Stored) -> None:
        self.stored = stored
        self.known = Finder()
        self._withheld: dict[str, str] = {}  # values that are another workspace's, each with the text for it
        self._in_use: WeakKeyDictionary[object, deque[str]] = WeakKeyDictionary()
        self.on_locked: Callable[[Locked], None] | None = None
        self._learning = threading.Lock()  # plain steps run in threads, and none may undo what another has learnt

    def get(self, name: str) -> str | None:
        if name in self.stored.values:
            return self.stored.values[name]
        return os.environ.get(name) if name not in self.stored.locked and self.may_read(name) else None

    def may_read(self, variable: str) -> bool:
        """Whether the workspace may read this variable.

        Code has the same limits as a document, since a document can hand it a reference to any secret.
        """
        if variable.startswith(_WORKERS_OWN):
            return False
        return self.stored.workspace == "default" or variable in re.split(r"[,\s]+", os.environ.get(_SHARED, ""))

    def adopt(self, stored: Stored) -> None:
        """Takes newly loaded secrets.

        Names that were censored stay so, with their new values. So does an old value, since code may have kept it.
        """
        self.stored = stored
        for name, value in self.known.values.items():
            if len(value) >= _UNIQUE and value != self.get(name):
                self._withheld[value] = placeholder(name)
        self.known = Finder(self.known.values, {**self.known.tokens, **self._withheld})

    def serve(self, workspace: str) -> None:
        """Switches a process that holds no stored secrets to another workspace."""
        if workspace != self.stored.workspace:
            self.adopt(Stored(workspace))

    def learn(self, name: str) -> None:
        if name in self.stored.locked:
            error = Locked(self.stored.locked[name])
            if self.on_locked:
                self.on_locked(error)
            raise error
        if self.known.values.get(name) != (self.get(name) or ""):
            with self._learning:
                self.known = Finder({*self.known.values, name}, self.known.tokens)

    def learn_token(self, connection: str, token: str, user: object = None) -> None:
        """Only the latest tokens are censored, and the latest of each `user` for as long as that object exists."""
        with self._learning:
            if user is not None:
                self._in_use.setdefault(user, deque(maxlen=_MOST_TOKENS)).append(token)
            if token not in (known := self.known.tokens):
                needed = {*list(known)[1 - _MOST_TOKENS :], *chain.from_iterable(self._in_use.values())}
                kept = {text: shown for text, shown in known.items() if text in needed}
                self.known = Finder(self.known.values, kept | self._withheld | {token: f"[connection:{connection}]"})


# An executor serves one workspace at a time and has only the default. The sidecar serves them all at once.
_current = ContextVar("perdure secrets", default=Secrets(Stored()))  # noqa: B039
current = _current.get


def use_in_this_task(stored: Stored) -> None:
    if stored != Stored():
        _current.set(Secrets(stored))


def learn(name: str) -> None:
    """From now on the secret is censored."""
    current().learn(name)


def spell(name: str, spelling: str) -> str:
    learn(name)
    if (value := current().get(name)) is not None:
        return _SPELLINGS[spelling](value)
    if name.startswith(_WORKERS_OWN):
        raise MissingSecret(f"{name} is a setting of the worker, and cannot be read as a secret.")
    also = "" if current().may_read(name) else f" and name it in {_SHARED}, which gives it to every workspace"
    raise MissingSecret(
        f"The secret {name} is not set in workspace {current().stored.workspace}. "
        f"Store it with `perdure secret set {name}`, or put it in the worker's environment{also}."
    )


def placeholder(name: str) -> str:
    return f"[secret:{name}]"


def censor(text: str) -> str:
    known = current().known
    if not known.occurs_in(text):
        return text
    return "".join(part if isinstance(part, str) else placeholder(part[0]) for part in known.split(text))


def censor_bytes(data: bytes) -> bytes:
    if not current().known.occurs_in(data):
        return data
    return censor(data.decode(errors="surrogateescape")).encode(errors="surrogateescape")
