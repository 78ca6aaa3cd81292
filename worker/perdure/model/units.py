"""Durations, sizes and rates as users write them, and instants as the log holds them."""

import math
import re
from datetime import UTC, datetime, timedelta

from perdure.model.errors import InvalidInput

Duration = float | timedelta | str
Micros = int  # an instant since 1970 by the database's clock, or a span

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_LONGEST = 1000 * 365 * 86400
_NUMBER = r"([0-9]+(?:\.[0-9]+)?|\.[0-9]+)"
_SPAN = rf"{_NUMBER}\s*(ms|s|m|h|d)\s*"
_PERIODS = {"sec": "s", "second": "s", "min": "m", "minute": "m", "hour": "h", "day": "d"}


def seconds(duration: Duration, what: str = "A duration") -> float:
    value = math.nan
    if isinstance(duration, timedelta):
        value = duration.total_seconds()
    elif isinstance(duration, str):
        text = duration.strip().lower()
        if re.fullmatch(_NUMBER, text):
            value = float(text)
        elif re.fullmatch(f"(?:{_SPAN})+", text):
            value = sum(float(count) * _SECONDS[unit] for count, unit in re.findall(_SPAN, text))
    elif isinstance(duration, int | float) and not isinstance(duration, bool):
        value = duration
    if not 0 <= value <= _LONGEST:
        raise InvalidInput(
            f"{what} must be between 0 and 1,000 years, as seconds, a timedelta or text "
            f"such as 90s, 15m, 48h or 3d; got {duration!r}."
        )
    return float(value)


def positive_seconds(duration: Duration, what: str) -> float:
    if value := seconds(duration, what):
        return value
    raise InvalidInput(f"{what} must be more than 0.")


def isolation(value: object, what: str) -> str:
    if value not in ("process", "shared"):
        raise InvalidInput(f'{what} must be "process" or "shared", got {value!r:.60}.')
    return str(value)


def count(value: object, what: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or not least <= value < 2**31:
        raise InvalidInput(f"{what} must be a whole number from {least:,} to {2**31 - 1:,}, got {value!r}.")
    return value


def size(text: str, what: str = "A size") -> int:
    """Bytes from `512M`, `512MB`, `512Mi` or `2GiB`. All are powers of 1,024."""
    found = re.fullmatch(rf"{_NUMBER}\s*(?:([kmgt])i?)?b?", text.strip().lower())
    if not found or len(found[1]) > 20:
        raise InvalidInput(f"{what} must be like 512MB or 2GB, got {text!r}.")
    return int(float(found[1]) * 1024 ** " kmgt".index(found[2] or " "))


def rate(value: str | int | tuple[int, Duration]) -> tuple[int, float]:
    """A count and a period in seconds, from `100/m`, `5/10s`, `(5, 10)` or a count per second."""
    if isinstance(value, tuple) and len(value) == 2:
        return count(value[0], "A rate's count"), positive_seconds(value[1], "A rate's period")
    if not isinstance(value, str):
        return count(value, "A rate"), 1.0
    found = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9.]*)\s*([a-z]+)\s*", value.lower())
    if not found:
        raise InvalidInput(f"A rate must be like 10/s, 100/m or 5/10s, got {value!r}.")
    return rate((int(found[1]), f"{found[2] or 1}{_PERIODS.get(found[3].removesuffix('s'), found[3])}"))


def micros(span: float) -> Micros:
    return math.ceil(span * 1e6)


def to_instant(moment: datetime) -> Micros:
    return (moment - _EPOCH) // timedelta(microseconds=1)


def to_datetime(instant: Micros) -> datetime:
    return _EPOCH + timedelta(microseconds=instant)


def format_instant(instant: Micros) -> str:
    return f"{to_datetime(instant):%Y-%m-%d %H:%M:%S} UTC"
