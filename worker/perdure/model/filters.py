"""Which runs are meant: the one definition of the filters that lists, failures and bulk actions share."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime, time
from typing import Any, Self
from uuid import UUID

import msgspec

from perdure.model.errors import InvalidInput, did_you_mean
from perdure.model.jsonio import jsonable, to_jsonb
from perdure.model.runs import Status
from perdure.model.text import check_name, storable

_MOST_FIELDS = 10
_LONGEST_TEXT = 4000  # of a step's key, or of a value to look for
_JSON_SCALAR = re.compile(r"true|false|null|-?(0|[1-9][0-9]{0,30})(\.[0-9]{1,30})?([eE][-+]?[0-9]{1,2})?")
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


class RunFilter(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A run matches if it meets every condition. `of` makes one, and `perdure.match_runs` applies it."""

    flow: str | None = None
    queue: str | None = None
    status: tuple[Status, ...] = ()
    tag: str | None = None
    # These two are met by the failure that ended a run, or by that of a step which is retrying.
    step: str | None = None  # a name, or a whole key
    error: str | None = None  # a code
    retrying: bool = False
    since: datetime | None = None  # this and `until` bound the time at which it was created
    until: datetime | None = None
    ended_since: datetime | None = None
    parent: str | None = None
    input: tuple[InputField, ...] = ()

    @classmethod
    def of(
        cls,
        *,
        flow: str | None = None,
        queue: str | None = None,
        status: str | Sequence[str] | None = None,
        tag: str | None = None,
        step: str | None = None,
        error: str | None = None,
        retrying: bool = False,
        since: datetime | None = None,
        until: datetime | None = None,
        ended_since: datetime | None = None,
        parent: str | None = None,
        input: Mapping[str, Any] | None = None,
    ) -> Self:
        """Checks what a caller gave. An empty value counts as not given."""
        if input and not (flow and (since or ended_since)):
            raise InvalidInput(
                "A search by input reads each run that the other filters leave, so it needs a flow and a period. "
                "Give flow, and since or ended_since."
            )
        return cls(
            flow=check_name(flow, "A flow's name") if flow else None,
            queue=check_name(queue, "A queue's name") if queue else None,
            status=_statuses(status),
            tag=check_name(tag, "A tag") if tag else None,
            step=_text(step, "A step") if step else None,
            error=_text(error, "An error's code") if error else None,
            retrying=bool(retrying),
            since=_instant(since, "since"),
            until=_instant(until, "until"),
            ended_since=_instant(ended_since, "ended_since"),
            parent=_run_id(parent) if parent else None,
            input=_fields(input) if input else (),
        )

    def __bool__(self) -> bool:
        return any(msgspec.structs.astuple(self))

    def to_json(self) -> str:
        return to_jsonb(self)


class InputField(msgspec.Struct, frozen=True, omit_defaults=True):
    """A field that an input must have, as `perdure.input_has` takes it."""

    path: str
    values: tuple[Any, ...]  # any of them will do
    text: str | None = None  # what the stored bytes of any such input hold


def parse_fields(pairs: Sequence[str]) -> dict[str, str]:
    """Fields of an input, each written as `order.id=7`."""
    fields = {}
    for pair in pairs:
        path, equals, value = pair.partition("=")
        if not (equals and (path := path.strip())):
            raise InvalidInput(f"Expected a field of the input and its value, such as order.id=7; got {pair!r}.")
        if path in fields:
            raise InvalidInput(f"The field {path!r} is given twice, and can have only one value.")
        fields[path] = value
    return fields


def _fields(wanted: Mapping[str, Any]) -> tuple[InputField, ...]:
    if not isinstance(wanted, Mapping) or len(wanted) > _MOST_FIELDS:
        raise InvalidInput(f'input must map up to {_MOST_FIELDS} fields to their values, as in {{"order.id": 7}}.')
    return tuple(_field(check_name(path, "A field of the input"), value) for path, value in wanted.items())


def _field(path: str, given: Any) -> InputField:
    value = given.isoformat() if isinstance(given, date | time) else jsonable(given)
    if isinstance(value, dict | list) or (isinstance(given, float) and not math.isfinite(given)):
        raise InvalidInput(f"{path} can only be compared with text, a number, true, false or null; got {given!r:.80}.")
    if not isinstance(value, str):
        return InputField(path, (value,))
    if _JSON_SCALAR.fullmatch(_text(value, f"The value of {path}")):
        # A command line or an address cannot say whether 7 is a number or text, so it finds both.
        return InputField(path, (value, msgspec.Raw(value)))
    if _UUID.fullmatch(value.lower()):  # it may be stored as its bytes
        return InputField(path, (value, value.lower()))
    escaped_in_json = to_jsonb(value) != f'"{value}"'
    return InputField(path, (value,), None if escaped_in_json else value)


def _text(text: object, what: str) -> str:
    if not isinstance(text, str) or len(text) > _LONGEST_TEXT or storable(text) != text:
        raise InvalidInput(f"{what} must be text of up to {_LONGEST_TEXT:,} characters, with no NUL; got {text!a:.80}.")
    return text


def _run_id(text: str) -> str:
    try:
        return str(UUID(str(text)))
    except ValueError:
        raise InvalidInput(f"parent must be a run's whole id, got {text!a:.80}.") from None


def _instant(moment: datetime | None, what: str) -> datetime | None:
    if not isinstance(moment, datetime | None):
        raise InvalidInput(f"{what} must be a datetime, got {moment!r}.")
    try:
        return moment and moment.astimezone(UTC)
    except (OverflowError, ValueError):
        raise InvalidInput(f"{what} must be between the years 1 and 9999 in UTC, got {moment}.") from None


def _statuses(status: str | Sequence[str] | None) -> tuple[Status, ...]:
    names = [status] if isinstance(status, str) else list(status or ())
    for name in names:
        if name not in tuple(Status):
            hint = " To find those, use the filter retrying." if name == "retrying" else did_you_mean(name, Status)
            raise InvalidInput(f'There is no status "{name}"; there are {", ".join(Status)}.{hint}')
    return tuple(map(Status, dict.fromkeys(names)))
