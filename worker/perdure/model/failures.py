"""Storing an exception so that the same one can be raised again, without pickle."""

from __future__ import annotations

import importlib
import operator
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import msgspec

from perdure.model import codec, typed, units
from perdure.model.errors import ErrorInfo, InvalidInput, PerdureError, RunFailed, StepError, StepTimeout
from perdure.model.limits import INLINE_VALUE
from perdure.model.remnants import Remnant, describe_remnant
from perdure.model.secrets import MissingSecret, censor_bytes
from perdure.model.text import readable

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_DEEPEST_GROUP = 8
_GROUP_BYTES = 4 * INLINE_VALUE


def encode_error(info: ErrorInfo, exception: dict[str, Any] | None = None) -> bytes:
    return codec.encode({**msgspec.structs.asdict(info), "exception": exception})


def decode_error(data: bytes) -> ErrorInfo:
    return msgspec.convert(codec.decode(data), ErrorInfo)


def encode_failure(error: BaseException, info: ErrorInfo) -> bytes:
    return encode_error(info, _take_apart(error, info))


def leaves(error: BaseException) -> Iterator[BaseException]:
    """The exceptions in a group and in its nested groups. Any other exception yields just itself."""
    waiting = [error]
    while waiting:
        if isinstance(error := waiting.pop(), BaseExceptionGroup):
            waiting += reversed(error.exceptions)
        else:
            yield error


def rebuild(data: bytes) -> Exception:
    """The stored exception in its own class if that can be made again, otherwise a StepError."""
    return _rebuild(codec.decode(data, reveal=True))


def rebuild_for_caller(data: bytes) -> Exception:
    """As `rebuild`, in a process that does not execute the flow: it reveals no secret and imports nothing."""
    return _rebuild(_with_loaded_classes(codec.decode(data)))


def _with_loaded_classes(stored: dict[str, Any]) -> dict[str, Any]:
    parts = stored["exception"]
    if parts is None or parts["module"] not in sys.modules:
        return stored | {"exception": None}
    return stored | {"exception": parts | {"members": [*map(_with_loaded_classes, parts.get("members", ()))]}}


def _rebuild(stored: dict[str, Any]) -> Exception:
    if stored["exception"] is not None:
        with suppress(Exception):
            return _put_together(**stored["exception"])
    info = msgspec.convert(stored, ErrorInfo)
    if members := (stored["exception"] or {}).get("members"):  # a group of a class that cannot be found
        return ExceptionGroup(info.message, [_rebuild(member) for member in members])
    return (StepTimeout if info.code == "TIMEOUT" else StepError)(
        info.message,
        code=info.code,
        provider_status=info.provider_status,
        retryable=info.retryable,
        detail=info.detail,
    )


def describe(error: BaseException, step: str | None = None) -> ErrorInfo:
    """Describes an exception. For a group, it takes the first member that forbids a retry, or else the first."""
    members = list(leaves(error))
    first = next((member for member in members if not _describe(member, "", None).retryable), members[0])
    info = _describe(first, step, _traceback(error))
    others = f" (and {len(members) - 1:,} more in the group)" if len(members) > 1 else ""
    return msgspec.structs.replace(info, message=info.message + others) if others else info


def _describe(error: BaseException, step: str | None, trace: str | None) -> ErrorInfo:
    if isinstance(error, RunFailed):
        return msgspec.structs.replace(error.error, message=readable(str(error)), step=step, traceback=trace)
    if isinstance(error, StepError):
        # A subclass may have skipped our constructor.
        status, detail = getattr(error, "provider_status", None), getattr(error, "detail", None)
        return ErrorInfo(
            code=readable(str(error.code), 100),
            message=readable(_text(error)),
            provider_status=int(status) if isinstance(status, int) else None,
            retryable=bool(getattr(error, "retryable", True)),
            detail=detail if _fits(detail) else readable(_text(detail)),
            step=step,
            traceback=trace,
        )
    return ErrorInfo(
        code=error.code if isinstance(error, PerdureError) else type(error).__name__,
        message=readable(_text(error) or type(error).__name__),
        retryable=step is not None and not isinstance(error, MissingSecret),
        step=step,
        traceback=trace,
    )


def retry_after(error: BaseException) -> float:
    """The wait that a StepError asks for, in seconds. For a group it is the longest."""
    return max(map(_retry_after, leaves(error)))


def _retry_after(error: BaseException) -> float:
    asked = getattr(error, "retry_after", None) if isinstance(error, StepError) else None
    try:
        return 0 if asked is None else units.seconds(asked)
    except InvalidInput:
        return 0


def _text(value: object) -> str:
    try:
        return str(value)
    except Exception:
        return f"<unprintable {type(value).__name__}>"


def _traceback(error: BaseException) -> str | None:
    """The traceback without Perdure's own frames."""
    report = traceback.TracebackException.from_exception(error)
    report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(_PACKAGE)]
    return readable("".join(report.format()), 16_000) if report.stack else None


def _fits(value: Any) -> bool:
    try:
        return len(codec.encode(value)) <= INLINE_VALUE
    except PerdureError:
        return False


def _cut(value: Any) -> Any:
    """Long text loses its end, so that an exception's class never depends on the size of what it holds."""
    if not isinstance(value, str | bytes) or _fits(value):
        return value
    return readable(value) if isinstance(value, str) else censor_bytes(value)[: INLINE_VALUE // 8]


def _builtin_base(cls: type) -> Any:
    return next(base for base in cls.__mro__ if base.__module__ == "builtins")


def _take_apart(error: BaseException, info: ErrorInfo, depth: int = 0) -> dict[str, Any] | None:
    cls = type(error)
    # A StopIteration cannot pass through a coroutine.
    if not isinstance(error, Exception) or isinstance(error, StopIteration):
        return None
    is_group = isinstance(error, ExceptionGroup)
    args = tuple(map(_cut, [error.message] if is_group else _builtin_base(cls).__reduce__(error)[1]))  # type: ignore[attr-defined]
    slots = [name for base in cls.__mro__ for name in vars(base).get("__slots__", ()) if not name.startswith("__")]
    state = {name: getattr(error, name) for name in slots if hasattr(error, name)} | vars(error)
    attributes = {name: kept for name, value in state.items() if _fits(kept := _cut(value))}
    if isinstance(error, StepError):
        attributes.setdefault("detail", info.detail)
    parts = {
        "module": cls.__module__,
        "name": cls.__qualname__,
        "args": args if _fits(args) else (readable(_text(error)),),
        "attributes": attributes,
    }
    if remnants := {name: describe_remnant(value) for name, value in state.items() if name not in attributes}:
        parts["remnants"] = remnants
    if isinstance(error, ExceptionGroup):
        parts["members"] = _members(error, info.step, depth + 1)
    return parts


def _members(group: ExceptionGroup[Exception], step: str | None, depth: int) -> list[dict[str, Any]]:
    """A large group keeps its first members, and then one of each other class, so that `except*` matches alike."""
    classes: set[type] = set()
    kept, size = [], 0
    for member in group.exceptions if depth < _DEEPEST_GROUP else leaves(group):
        its_classes = set(map(type, leaves(member)))
        if size < _GROUP_BYTES or not its_classes <= classes:
            info = msgspec.structs.replace(describe(member, step), traceback=None)
            kept.append({**msgspec.structs.asdict(info), "exception": _take_apart(member, info, depth)})
            classes |= its_classes
            size += len(codec.encode(kept[-1]))
    return kept


def _put_together(
    module: str,
    name: str,
    args: tuple[Any, ...],
    attributes: dict[str, Any],
    remnants: dict[str, Any] | None = None,
    members: list[dict[str, Any]] | None = None,
) -> Exception:
    # The step may have imported the module by itself. A package's `__main__` is a program, and is never run for this.
    if module not in sys.modules and "__main__" in module.split("."):
        raise ImportError(module)
    cls = operator.attrgetter(name)(importlib.import_module(module))
    if not issubclass(cls, Exception):
        raise TypeError(name)
    if members:
        args = (*args, [_rebuild(member) for member in members])
    # The class's own constructor may take anything, so only its built-in base's is called.
    base = _builtin_base(cls)
    error: Exception = base.__new__(cls, *args)
    base.__init__(error, *args)
    annotations = {}
    with suppress(Exception):
        annotations = typed.hints(cls) | typed.hints(cls.__init__)
    for attribute, value in attributes.items():
        with suppress(TypeError, typed.Misfit):
            value = typed.converter(annotations.get(attribute, Any))(value)
        object.__setattr__(error, attribute, value)
    str(error)  # raises if it needs an attribute that could not be stored
    for attribute, (kind, kept) in (remnants or {}).items():
        if not hasattr(error, attribute):
            object.__setattr__(error, attribute, Remnant(f"{cls.__name__}.{attribute.lstrip('_')}", kind, kept))
    return error
