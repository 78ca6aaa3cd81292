"""Single values of numpy and pandas, which are stored as Python's own. Neither library is imported here."""

from typing import Any

_UNITS_FINER_THAN_PYTHONS = ("ns", "ps", "fs", "as")


def is_missing(value: Any) -> bool:
    """Whether it is pandas' NaT or NA."""
    return type(value).__name__ in ("NaTType", "NAType") and _library(type(value)) == "pandas"


def is_numpy_scalar(cls: type) -> bool:
    return any(base.__name__ == "generic" and _library(base) == "numpy" for base in cls.__mro__)


def is_pandas_time(cls: type) -> bool:
    return cls.__name__ in ("Timestamp", "Timedelta") and _library(cls) == "pandas"


def has_nanoseconds(value: Any) -> bool:
    if not is_pandas_time(type(value)):
        return False
    return bool(value.nanoseconds if hasattr(value, "nanoseconds") else value.nanosecond)


def in_python(value: Any) -> Any:
    """Python's equal of a numpy scalar. If there is none, the scalar itself."""
    if value.dtype.kind not in "mM":
        return value.item() if value.dtype.kind in "biuf" else value
    if value.dtype.name.rstrip("]").endswith(_UNITS_FINER_THAN_PYTHONS):
        coarse = value.astype(f"{value.dtype.kind}8[us]")
        return coarse.item() if coarse == value or coarse.item() is None else value
    # numpy gives a bare count for what Python's dates and durations cannot hold.
    return value if isinstance(value.item(), int) else value.item()


def _library(cls: type) -> str:
    return cls.__module__.partition(".")[0]
