"""Limits that steps share, and what a run says to the database to take a permit of one and to give it back."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any
from weakref import WeakValueDictionary

import msgspec

from perdure.model import units
from perdure.model.errors import AppError, InvalidInput, did_you_mean
from perdure.model.text import check_name

# A run whose turn has come must take its permit within this many seconds, or those behind it go first.
TURN_LASTS = 3.0
MAX_PAUSE = 86400.0  # the most seconds for which one `retry_after` delays all who share a limit
DEFINE_IT = "Define it with perdure.Limit in the app, or here as in {name: crm, rate: 500/m}."
_KEYS = ("name", "rate", "concurrency")

# The limits that the app has defined, for documents to name. One that is made in passing is gone with its last use.
defined_limits: WeakValueDictionary[str, Limit] = WeakValueDictionary()


class Limit:
    """A limit on the attempts of all steps that name it, across all runs and workers of a workspace.

    `rate`, such as "500/m", is the most attempts that begin within any such period. `concurrency` is the most that
    execute at once. Give it to steps with `@step(limit=...)`.
    """

    def __init__(
        self, name: str, *, rate: str | int | tuple[int, units.Duration] | None = None, concurrency: int | None = None
    ) -> None:
        self.name = check_name(name, "A limit's name")
        if rate is None and concurrency is None:
            raise InvalidInput(f'The limit "{name}" limits nothing. Give it a rate such as "500/m", or a concurrency.')
        self.rate = None if rate is None else units.rate(rate)
        self.concurrency = None if concurrency is None else units.count(concurrency, "A limit's concurrency")
        defined_limits.setdefault(name, self)

    def __repr__(self) -> str:
        return f"<limit {self.name}: {terms_of(self)}>"


def checked_limit(limit: object) -> Limit:
    if not isinstance(limit, Limit):
        raise InvalidInput(f'limit must be a perdure.Limit, such as Limit("crm", rate="500/m"); got {limit!r:.60}.')
    return limit


def check_agreement(limits: Iterable[Limit]) -> None:
    """Two limits of one name are one limit, which would swing between their terms."""
    for limit in limits:
        other = defined_limits.setdefault(limit.name, limit)
        if (other.rate, other.concurrency) != (limit.rate, limit.concurrency):
            raise AppError(
                f'The limit "{limit.name}" is defined twice, as ({terms_of(other)}) and as ({terms_of(limit)}). '
                "Define it once and import it, or give one another name."
            )


def limit_from(given: object) -> Limit:
    """A limit as a document writes it: the name of one that the app defines, or a definition."""
    if isinstance(given, str):
        if limit := defined_limits.get(given):
            return limit
        advice = did_you_mean(given, defined_limits) or f" {DEFINE_IT}"
        raise InvalidInput(f'There is no limit "{given}".{advice}')
    if not isinstance(given, Mapping) or "name" not in given:
        raise InvalidInput(f"limit takes a name, or a mapping such as {{name: crm, rate: 500/m}}; got {given!r:.60}.")
    for key in given.keys() - _KEYS:
        raise InvalidInput(f'limit has no key "{key}".{did_you_mean(str(key), _KEYS)}')
    return Limit(**given)


def capability_of(name: str) -> str:
    """What a worker must have to execute a document that names this limit."""
    return f"limit {name}"


def format_rate(rate: tuple[int, float] | None) -> str | None:
    if rate is None:
        return None
    count, period = rate
    unit = {1.0: "s", 60.0: "m", 3600.0: "h", 86400.0: "d"}.get(period, f"{period:g}s")
    return f"{count}/{unit}"


def terms_of(limit: Limit | HeldBack) -> str:
    rate = format_rate(limit.rate) if isinstance(limit, Limit) else limit.rate
    return ", ".join(filter(None, [rate, f"{limit.concurrency:,} at once" if limit.concurrency else None]))


def permit_topic(name: str) -> str:
    """The topic of the message that tells a run that its turn has come."""
    return f"permit:{name}"


class TakePermit(msgspec.Struct, frozen=True, tag=True):
    """Takes a permit if it is the run's turn, and otherwise keeps its place in the queue."""

    name: str
    rate: tuple[int, float] | None
    concurrency: int | None
    step: str
    number: int  # tells a claim's permits apart


class ReturnPermit(msgspec.Struct, frozen=True, tag=True):
    name: str
    number: int
    pause: float = 0  # seconds for which nobody gets a permit


class LeaveQueue(msgspec.Struct, frozen=True, tag=True):
    name: str


PermitRequest = TakePermit | ReturnPermit | LeaveQueue


class PermitAnswer(msgspec.Struct, frozen=True):
    granted: bool = False
    near: bool = False  # its turn may come soon, and no backlog needs its slot
    opens_at: units.Micros | None = None  # when the rate or a pause lets the next permit be given


class LimitInfo(msgspec.Struct, kw_only=True):
    """A limit that steps have used lately."""

    name: str
    rate: str | None
    concurrency: int | None
    executing: int  # attempts that hold a permit; counted only for a limit with a concurrency
    waiting: int  # runs in its queue
    waiting_since: datetime | None  # of the first of them
    paused_until: datetime | None  # by a step's `retry_after`


class HeldBack(msgspec.Struct, kw_only=True):
    """A run's place in the queue of a limit."""

    limit: str
    step: str  # the first of its steps that wait for the limit
    since: datetime
    ahead: int  # runs
    rate: str | None
    concurrency: int | None
    paused_until: datetime | None


def with_rate(row: Mapping[str, Any]) -> dict[str, Any]:
    """A row that has a limit's `rate_count` and `rate_period`, with them as text."""
    fields = dict(row)
    count, period = fields.pop("rate_count"), fields.pop("rate_period")
    return fields | {"rate": format_rate(count and (count, period))}
