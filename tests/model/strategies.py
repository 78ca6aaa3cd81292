"""Values of every type that the codec keeps, and a comparison that minds types."""

import dataclasses
from collections import deque
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path
from zoneinfo import ZoneInfo

import pydantic
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

seeded = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))

any_text = st.lists(st.characters() | st.sampled_from("\0\ud800\udc80\\\"'"), max_size=8).map("".join)
zones = st.sampled_from([None, UTC, timezone(timedelta(hours=5, minutes=30)), ZoneInfo("America/New_York")])
scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.integers(-(2**80), 2**80),
    st.floats(),
    any_text,
    st.binary(max_size=12),
    st.decimals(allow_nan=False),
    st.uuids(),
    st.datetimes(timezones=zones),
    st.dates(),
    st.times(timezones=zones),
    st.timedeltas(),
    st.text("ab/.", max_size=6).map(Path),
)
hashables = st.recursive(scalars, lambda inner: st.tuples(inner, inner) | st.frozensets(inner), max_leaves=4)
values = st.recursive(
    scalars | st.sets(hashables, max_size=4),
    lambda inner: st.one_of(
        st.lists(inner, max_size=4),
        st.lists(inner, max_size=4).map(tuple),
        st.dictionaries(any_text | hashables, inner, max_size=4),
    ),
    max_leaves=12,
)


def exactly(value):
    """Equal for two values only if their types are too, all the way down. NaN equals NaN."""
    if isinstance(value, pydantic.BaseModel):
        state = vars(value), value.__pydantic_extra__, value.__pydantic_private__, value.model_fields_set
        return type(value), exactly(state)
    if dataclasses.is_dataclass(value):
        return type(value), [exactly(getattr(value, field.name)) for field in dataclasses.fields(value)]
    if isinstance(value, dict):
        return type(value), [(exactly(key), exactly(item)) for key, item in value.items()]
    if isinstance(value, list | tuple | deque):
        return type(value), [exactly(item) for item in value]
    if isinstance(value, set | frozenset):
        return type(value), sorted(repr(exactly(item)) for item in value)
    return type(value), repr(value), value.utcoffset() if isinstance(value, datetime) else None
