"""What starts a flow from outside, as users declare it in code and in documents."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, Literal, NamedTuple

import msgspec

from perdure.model import units
from perdure.model.errors import InvalidInput, did_you_mean
from perdure.model.text import check_identifier
from perdure.model.units import Duration

Fault = tuple[tuple[str, ...], str]  # the path of the key at fault, and a sentence


class _Trigger(msgspec.Struct, frozen=True, tag_field="type"):
    pass


class Manual(_Trigger, frozen=True, tag="manual"):
    """Only a client starts the flow."""


class Webhook(_Trigger, frozen=True, kw_only=True, tag="webhook"):
    """A run for each POST to /hooks/{workspace}/{flow}. `secret` and `challenge_secret` are names of secrets."""

    auth: Literal["none", "token", "hmac", "stripe", "slack", "standard"]
    secret: str | None = None
    header: str | None = None
    algorithm: Literal["sha1", "sha256", "sha512"] = "sha256"
    dedupe_header: str | None = None
    wait: Duration | None = None
    tolerance: Duration = 300
    dedupe_field: str | None = None
    challenge: str | None = None
    challenge_secret: str | None = None


class Schedule(_Trigger, frozen=True, tag="schedule"):
    """A run for each tick of a cron line or of an interval."""

    cron: str | None = None
    every: Duration | None = None
    timezone: str = "UTC"
    catch_up: Literal["latest", "all", "none"] = "latest"
    overlap: Literal["allow", "skip", "wait"] = "allow"


class Poll(_Trigger, frozen=True, tag="poll"):
    """A run for each batch of new items, from a URL's JSON or from `function(cursor) -> (items, next_cursor)`."""

    url: str | None = None
    function: Callable[..., Any] | str | None = None
    every: Duration = 60
    timeout: Duration = 30
    id: str | None = None
    items: str | None = None
    cursor: str | None = None
    cursor_param: str = "cursor"
    secret: str | None = None
    header: str | None = None
    backfill: bool = True
    connection: str | None = None


class Feed(_Trigger, frozen=True, tag="rss"):
    """A run for each batch of new items in an RSS or Atom feed."""

    url: str
    every: Duration = 300
    timeout: Duration = 30
    secret: str | None = None
    header: str | None = None
    backfill: bool = True
    connection: str | None = None


class Email(_Trigger, frozen=True, tag="email"):
    """A run for each mail that reaches the worker's SMTP listener, or with `imap`, a mailbox."""

    address: str | None = None
    imap: str | None = None
    secret: str | None = None
    every: Duration = 60
    timeout: Duration = 60
    backfill: bool = True
    connection: str | None = None


Trigger = Manual | Webhook | Schedule | Poll | Feed | Email


class TriggerInfo(msgspec.Struct, frozen=True, kw_only=True):
    """A trigger of a flow's live version or a schedule made at run time, and how it fares."""

    flow: str
    version: int
    type: str
    source: str  # what it watches: a path, a cron line, a URL, a function, an address
    reason: str | None  # why it is blocked
    next_at: datetime | None
    last_success_at: datetime | None
    last_run: str | None
    last_error: str | None
    last_error_at: datetime | None
    failures: int  # since the last success
    name: str | None = None  # a schedule's, by which it is paused or fired
    paused_by: str | None = None
    problem: str | None = None  # how a schedule that is not blocked fails to do its job


_TYPES: dict[str, type[Trigger]] = {
    "manual": Manual,
    "webhook": Webhook,
    "schedule": Schedule,
    "poll": Poll,
    "rss": Feed,
    "email": Email,
}
_NICKNAMES = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}
_SCHEMES = ("stripe", "slack", "standard")  # signatures over a timestamp and the body
_SHORTEST = 0.1
_LONGEST_TEXT = 600  # what a trigger watches is part of an index's key


class _Key(NamedTuple):
    read: Callable[[Any, str], Any]  # raises InvalidInput
    schema: dict[str, Any]


def _matching(pattern: str, expected: str, *, quote: bool = True) -> _Key:
    def read(value: Any, key: str) -> str:
        if not isinstance(value, str) or not value.isprintable() or not re.fullmatch(pattern, value):
            raise InvalidInput(f"{key} must be {expected}{f', got {value!r}' if quote else ''}.")
        if len(value) > _LONGEST_TEXT:
            raise InvalidInput(f"{key} has {len(value):,} characters; the limit is {_LONGEST_TEXT}.")
        return value

    return _Key(read, {"type": "string", "description": f"{expected[0].upper()}{expected[1:]}."})


def _one_of(*choices: str) -> _Key:
    def read(value: Any, key: str) -> Any:
        if value not in choices:
            advice = did_you_mean(str(value), choices)
            raise InvalidInput(f"{key} must be {', '.join(choices[:-1])} or {choices[-1]}, got {value!r}.{advice}")
        return value

    return _Key(read, {"enum": list(choices)})


def _refined(base: _Key, refine: Callable[[str, str], str]) -> _Key:
    return _Key(lambda value, key: refine(base.read(value, key), key), base.schema)


def _duration(value: Any, key: str) -> float:
    if (seconds := units.seconds(value, key)) < _SHORTEST:
        raise InvalidInput(f"{key} must be at least {_SHORTEST} s, got {value!r}.")
    return seconds


def flag(value: Any, key: str) -> bool:
    if not isinstance(value, bool):
        raise InvalidInput(f"{key} must be true or false, got {value!r:.60}.")
    return value


def _cron(line: str, _key: str) -> str:
    from cronsim import CronSim, CronSimError

    fields = " ".join(_NICKNAMES.get(line.strip().lower(), line).split())
    try:
        next(CronSim(fields, datetime(2001, 1, 1, tzinfo=UTC)))
    except (CronSimError, TypeError, AssertionError) as error:
        cause = str(error).lower() if isinstance(error, CronSimError) else "a step that cannot be used there"
        raise InvalidInput(
            f'"{line}" is not a cron line: {cause}. Expected minute, hour, day, month and weekday, '
            f'such as "30 2 * * *".{did_you_mean(line, _NICKNAMES)}'
        ) from None
    except StopIteration:
        raise InvalidInput(f'The cron line "{line}" never ticks.') from None
    return fields


def _zone(name: str, _key: str) -> str:
    import zoneinfo

    try:
        zoneinfo.ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        advice = did_you_mean(name, zoneinfo.available_timezones()) or " Expected a name such as America/New_York."
        raise InvalidInput(f'There is no time zone "{name}".{advice}') from None
    return name


def _url(url: str, key: str) -> str:
    from urllib.parse import urlsplit

    try:
        parts = urlsplit(url)
        if not parts.hostname or parts.port == 0:
            raise ValueError
    except ValueError:
        raise InvalidInput(f"The host or the port in {key} cannot be read.") from None
    if parts.password is not None:
        raise InvalidInput(f"{key} holds a password, which would be stored. Name it in secret instead.")
    return url


_DURATION = _Key(_duration, {"type": ["number", "string"], "description": "Seconds, or such as 90s, 15m, 48h or 3d."})
_HEADER = _matching(r"[A-Za-z0-9_-]+", "the name of an HTTP header")
_PATH = _matching(r"[^.]+(\.[^.]+)*", "a dotted path such as data.orders")
# A value that may be a credential by mistake is not quoted back.
_SECRET = _matching(r"[A-Za-z_][A-Za-z0-9_]*", "the name of a secret, not its value", quote=False)
_KEYS = {
    "address": _matching(r"[^@\s/+]+@[^@\s]+", "an address such as orders@example.com, with no + or /"),
    "algorithm": _one_of("sha1", "sha256", "sha512"),
    "auth": _one_of("none", "token", "hmac", *_SCHEMES),
    "backfill": _Key(flag, {"type": "boolean", "description": "Whether what is there at the first look fires."}),
    "catch_up": _one_of("latest", "all", "none"),
    "challenge": _matching(r"\S+", "the name of a query parameter or of a field, such as hub.challenge"),
    "challenge_secret": _SECRET,
    "connection": _refined(_matching(r".+", "the name of a connection"), check_identifier),
    "cron": _refined(_matching(r".+", 'a cron line such as "30 2 * * *"'), _cron),
    "cursor": _PATH,
    "cursor_param": _matching(r".+", "the name of a query parameter"),
    "dedupe_field": _PATH,
    "dedupe_header": _HEADER,
    "every": _DURATION,
    "function": _matching(r".+", "the name of a step"),
    "header": _HEADER,
    "id": _PATH,
    "imap": _refined(_matching(r"imaps?://[^/]+@.+", "like imaps://user@host/INBOX", quote=False), _url),
    "items": _PATH,
    "overlap": _one_of("allow", "skip", "wait"),
    "secret": _SECRET,
    "timeout": _DURATION,
    "timezone": _refined(_matching(r".+", "a time zone such as America/New_York"), _zone),
    "tolerance": _DURATION,
    "url": _refined(_matching(r"https?://\S+", "an http:// or https:// URL", quote=False), _url),
    "wait": _DURATION,
}


def _conflicts(kind: str, given: Mapping[str, Any]) -> Iterator[Fault]:
    """What is wrong with the keys taken together."""

    def one_of(first: str, second: str) -> Iterator[Fault]:
        if (first in given) == (second in given):
            yield (second,) if second in given else (), f"A {kind} trigger needs either {first} or {second}."

    def only(condition: bool, case: str, *keys: str) -> Iterator[Fault]:
        yield from (((key,), f"{key} has a meaning only {case}.") for key in keys if key in given and not condition)

    def needs(condition: bool, key: str, sentence: str) -> Iterator[Fault]:
        if condition and key not in given:
            yield (), sentence

    def not_both(first: str, second: str) -> Iterator[Fault]:
        if first in given and second in given:
            yield (second,), f"Give {first} or {second}, not both."

    signs_in = "secret" in given or "connection" in given
    yield from not_both("secret", "connection")
    match kind:
        case "webhook":
            auth = given.get("auth")
            yield from needs(
                True,
                "auth",
                "A webhook must say who may call it: auth is none, token or hmac, or a sender's scheme: "
                "stripe, slack or standard.",
            )
            yield from needs(
                auth in ("token", "hmac", *_SCHEMES),
                "secret",
                f"auth {auth} needs secret, the name of a stored secret or a variable.",
            )
            yield from only(auth != "none", "with auth token or hmac, or a sender's scheme", "secret")
            yield from only(auth not in ("none", *_SCHEMES), "with auth token or hmac", "header")
            yield from only(auth not in ("none", "token", *_SCHEMES), "with auth hmac", "algorithm")
            yield from only(auth not in ("none", "token", "hmac"), "with auth stripe, slack or standard", "tolerance")
            yield from only("challenge" in given, "with challenge", "challenge_secret")
            yield from not_both("dedupe_header", "dedupe_field")
        case "schedule":
            yield from one_of("cron", "every")
            yield from only("every" not in given, "with cron", "timezone")
        case "poll":
            yield from one_of("url", "function")
            yield from only("function" not in given, "with url", "items", "cursor", "secret", "connection")
            yield from only("cursor" in given, "with cursor", "cursor_param")
            yield from only(signs_in, "with secret or connection", "header")
        case "rss":
            yield from needs(True, "url", "An rss trigger needs url.")
            yield from only(signs_in, "with secret or connection", "header")
        case "email":
            yield from needs(
                "imap" in given and not signs_in,
                "secret",
                "imap needs secret, the name of the one that holds the password, or connection, for OAuth 2.",
            )
            yield from only("imap" in given, "with imap", "secret", "connection", "every", "timeout", "backfill")
            yield from only("imap" not in given, "without imap", "address")


def _read(mapping: Any) -> tuple[dict[str, Any], list[Fault]]:
    if not isinstance(mapping, Mapping):
        return {}, [((), f"A trigger must be a mapping such as {{type: webhook, auth: none}}, got {mapping!r}.")]
    given = {str(key): value for key, value in mapping.items() if value is not None}
    if given and "type" not in given:
        return {}, [((), f"A trigger needs a type: {', '.join(_TYPES)}.")]
    try:
        kind = _one_of(*_TYPES).read(given.pop("type", "manual"), "type")
    except InvalidInput as error:
        return {}, [(("type",), str(error))]
    known = _TYPES[kind].__struct_fields__
    values: dict[str, Any] = {"type": kind}
    problems: list[Fault] = []
    for key, value in given.items():
        try:
            if key not in known:
                advice = did_you_mean(key, known) or f" It has: {', '.join(('type', *known))}."
                raise InvalidInput(f'The {kind} trigger has no key "{key}".{advice}')
            values[key] = _KEYS[key].read(value, key)
        except InvalidInput as error:
            problems.append(((key,), str(error)))
    return values, [*problems, *_conflicts(kind, given)]


def _checked(mapping: Any) -> dict[str, Any]:
    values, problems = _read(mapping)
    if problems:
        raise InvalidInput(" ".join(sentence for _, sentence in problems))
    return values


def trigger_problems(mapping: Any) -> list[Fault]:
    """Everything that is wrong with a trigger as a document gives it."""
    return _read(mapping)[1]


def parse_trigger(mapping: Any) -> Trigger:
    values = _checked(mapping)
    return _TYPES[values.pop("type")](**values)


def trigger_schema() -> dict[str, Any]:
    """JSON Schema, for editors. `trigger_problems` checks more, and decides what is valid."""
    return {
        "oneOf": [
            {
                "type": "object",
                "description": cls.__doc__,
                "properties": {"type": {"const": kind}} | {key: _KEYS[key].schema for key in cls.__struct_fields__},
                "required": ["type", *(field.name for field in msgspec.structs.fields(cls) if field.required)],
                "additionalProperties": False,
            }
            for kind, cls in _TYPES.items()
        ]
    }


def function_name(function: Callable[..., Any] | str) -> str:
    """How a poll's function is stored, and found again in the loaded app."""
    if isinstance(function, str):
        return function
    return str(getattr(function, "name", None) or getattr(function, "__name__", type(function).__name__))


def declared_triggers(
    schedule: str | timedelta | float | Schedule | None, trigger: Trigger | Sequence[Trigger] | None
) -> list[Trigger]:
    """The two options of `@flow` as one list."""
    triggers = list(trigger) if isinstance(trigger, list | tuple) else [] if trigger is None else [trigger]
    if isinstance(schedule, str):
        triggers.append(Schedule(every=schedule) if re.fullmatch(r"\d\S*", schedule) else Schedule(schedule))
    elif schedule is not None:
        triggers.append(schedule if isinstance(schedule, Schedule) else Schedule(every=schedule))
    checked = [one for one in triggers if isinstance(one, Trigger)]
    if len(checked) < len(triggers):
        raise InvalidInput(f"trigger takes a Webhook, Schedule, Poll, Feed or Email, or a list; got {trigger!r}.")
    return checked


def stored_triggers(
    schedule: str | timedelta | float | Schedule | None, trigger: Trigger | Sequence[Trigger] | None
) -> list[dict[str, Any]]:
    """The two options of `@flow` as `FlowSpec.triggers` holds them. Raises InvalidInput."""
    by_source: dict[tuple[Any, ...], dict[str, Any]] = {}
    for one in declared_triggers(schedule, trigger):
        fields = msgspec.structs.fields(one)
        given = {f.name: getattr(one, f.name) for f in fields if getattr(one, f.name) != f.default}
        if callable(given.get("function")):
            given["function"] = function_name(given["function"])
        stored = _checked({"type": one.__struct_config__.tag, **given})
        # As in `perdure.trigger_source`: a trigger's cursor and health are kept under what it watches.
        watched = ("cron", "every", "timezone") if isinstance(one, Schedule) else ("url", "function", "imap", "address")
        if by_source.setdefault(tuple(map(stored.get, ("type", *watched))), stored) is not stored:
            raise InvalidInput(f"A flow cannot have two {stored['type']} triggers that watch the same thing.")
    return list(by_source.values())
