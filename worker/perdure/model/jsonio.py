"""Values as JSON, for people and for other programs."""

import base64
import math
import re
from collections import deque
from collections.abc import Mapping
from itertools import islice
from typing import Any

import msgspec

from perdure.model import scalars, secrets
from perdure.model.objects import fields_of, unwrapped
from perdure.model.registry import registration_of
from perdure.model.tables import Table, file_of

_ESCAPED_NUL = re.compile(r"(?<!\\)((?:\\\\)*)\\u0000")
_MOST_BITS = 14_000  # Python writes no integer of more than 4,300 digits
_OWN = frozenset({str, int, float, bool, type(None), dict, list})
_COLLECTIONS = (Mapping, list, tuple, deque, set, frozenset)


def _stand_in(value: Any) -> Any:
    """What is stored in place of `value`, so that it reads the same before it is stored and after."""
    if type(value) in _OWN:
        return value
    if registration := registration_of(type(value)):
        return registration.encode(value)
    if scalars.is_missing(value):
        return None
    if scalars.is_numpy_scalar(type(value)):
        inner = scalars.in_python(value)
        return value if type(inner) is type(value) else inner
    if scalars.is_pandas_time(type(value)):
        return value.to_pytimedelta() if hasattr(value, "to_pytimedelta") else value.to_pydatetime(warn=False)
    return unwrapped(value)


def jsonable(value: Any) -> Any:
    """`value` in JSON's types. What JSON lacks becomes text: bytes in base64, NaN as "NaN"."""
    if (inner := _stand_in(value)) is not value:
        return jsonable(inner)
    if isinstance(value, str):
        return secrets.censor(value).encode(errors="backslashreplace").decode()
    if isinstance(value, int):
        return value if value.bit_length() <= _MOST_BITS else hex(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else repr(value).replace("nan", "NaN").replace("inf", "Infinity")
    if isinstance(value, bytes | bytearray | memoryview):
        return base64.b64encode(secrets.censor_bytes(bytes(value))).decode()
    if isinstance(value, Mapping):
        return {to_text(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple | deque):
        return [jsonable(item) for item in value]
    if isinstance(value, set | frozenset):
        members = [jsonable(item) for item in value]
        return sorted(members, key=None if all(isinstance(m, int | float) for m in members) else str)
    if isinstance(value, Table):
        return {"table": file_of(value).id, "rows": value.rows, "columns": jsonable(value.columns)}
    if (fields := fields_of(value)) is not None:
        return {name: jsonable(item) for name, item, _ in fields}
    return msgspec.to_builtins(value, enc_hook=lambda other: jsonable(str(other)))


def to_json(value: Any) -> str:
    return msgspec.json.encode(jsonable(value)).decode()


def to_text(value: Any) -> str:
    """Like `to_json`, but text has no quotes: what Postgres's `->>` gives."""
    plain = jsonable(value)
    return plain if isinstance(plain, str) else msgspec.json.encode(plain).decode()


def to_jsonb(value: Any) -> str:
    """JSON for Postgres, which has no NUL: that is written out as \\x00."""
    text = msgspec.json.encode(value).decode()
    return _ESCAPED_NUL.sub(r"\1\\\\x00", text) if "\\u0000" in text else text


def preview(value: Any, depth: int = 3) -> Any:
    """The beginning of a large value, in about its shape."""
    value = _stand_in(value)
    if (fields := fields_of(value)) is not None:
        value = {name: item for name, item, _ in fields}
    if isinstance(value, str):
        text = secrets.censor(value)
        return text if len(text) <= 80 else f"{text[:80]}… ({len(value):,} characters)"
    if isinstance(value, bytes | bytearray | memoryview):
        return f"({len(value):,} bytes)"
    if not isinstance(value, _COLLECTIONS):
        return value
    rest = f"… ({len(value):,} items)"
    if depth == 0:
        return rest
    if isinstance(value, Mapping):
        shown = {preview(to_text(key)): preview(item, depth - 1) for key, item in islice(value.items(), 8)}
        return shown | {rest: None} if len(value) > 8 else shown
    return [preview(item, depth - 1) for item in islice(value, 3)] + [rest] * (len(value) > 3)
