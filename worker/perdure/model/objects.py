"""The fields of dataclasses, Structs, attrs classes and Pydantic models."""

import dataclasses
import enum
import functools
import zlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import msgspec

from perdure.model.marks import ROOT, Labelled

F = TypeVar("F", bound=Callable[..., Any])

NO_DEFAULT: Any = object()

# Keys of Pydantic's core schemas.
_CODE = ("function", "post_init", "custom_init")
_CONSTRAINTS = ("gt", "ge", "lt", "le", "multiple_of", "min_length", "max_length", "pattern")

Field = tuple[str, Any, Any]  # its stored name, its value and its default


def per_class(function: F) -> F:
    """Caches by the arguments, of which the first is a class or an annotation."""
    cached = functools.lru_cache(4096)(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        try:
            hash(arguments)
        except TypeError:  # an Annotated may be unhashable
            return function(*arguments)
        return cached(*arguments)

    return cast(F, call)


def compares_by_identity(value: Any) -> bool:
    return not any("__eq__" in vars(base) for base in type(value).__mro__[:-1])


def is_pydantic(cls: Any) -> bool:
    return isinstance(cls, type) and hasattr(cls, "__pydantic_validator__") and hasattr(cls, "model_validate")


def pydantic_fields(cls: Any) -> dict[str, Any] | None:
    """The declared fields of a Pydantic model or a Pydantic dataclass."""
    return getattr(cls, "__pydantic_fields__", {}) if hasattr(cls, "__pydantic_validator__") else None


def is_pydantic_secret(cls: type) -> bool:
    """SecretStr, SecretBytes and Secret[...]."""
    return hasattr(cls, "get_secret_value") and any(base.__module__ == "pydantic.types" for base in cls.__mro__)


def is_named_tuple(cls: Any) -> bool:
    return isinstance(cls, type) and issubclass(cls, tuple) and hasattr(cls, "_fields")


def is_root_model(cls: Any) -> bool:
    return bool(getattr(cls, "__pydantic_root_model__", False))


def is_spelled_out(cls: type) -> bool:
    """URLs and addresses, which are stored as text and which their classes parse."""
    return cls.__module__ in ("pydantic.networks", "ipaddress")


def unwrapped(value: Any) -> Any:
    """What an enum's member or a Pydantic root model stands for. Anything else is itself."""
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, Labelled):
        return value.stored[ROOT]
    return value.root if is_root_model(type(value)) else value


@per_class
def keywords_of(cls: Any) -> dict[str, str | None] | None:
    """The fields of a dataclass or an attrs class, each with its keyword if the constructor takes it."""
    if not isinstance(cls, type):
        return None
    if dataclasses.is_dataclass(cls):
        return {f.name: f.name if f.init else None for f in dataclasses.fields(cls)}
    if hasattr(cls, "__attrs_attrs__"):
        return {f.name: f.alias if f.init else None for f in cls.__attrs_attrs__}
    return None


def fields_of(value: Any) -> Iterator[Field] | None:
    """The fields of `value`, or None if it is no such object."""
    cls = type(value)
    if isinstance(value, msgspec.Struct):
        return _struct_fields(value)
    if is_pydantic(cls):
        return _pydantic_fields(value)
    if dataclasses.is_dataclass(cls):
        return ((f.name, getattr(value, f.name), _default(f)) for f in dataclasses.fields(cls))
    if hasattr(cls, "__attrs_attrs__"):
        return ((f.name, getattr(value, f.name), _default(f)) for f in cls.__attrs_attrs__)
    return None


def values_of(value: Any) -> dict[str, Any]:
    """The fields of an object that has some, faster than `fields_of` gives them with their defaults."""
    if (names := keywords_of(type(value))) is not None:
        return {name: getattr(value, name) for name in names}
    return (
        {name: item for name, item, _ in _struct_fields(value)}
        if isinstance(value, msgspec.Struct)
        else dict(iter(value))
    )


def origin_of(cls: type) -> type:
    """`Page` for Pydantic's `Page[Item]`, which is a class of its own and exists only where code has spelled it."""
    origin: type | None = getattr(cls, "__pydantic_generic_metadata__", {}).get("origin")
    return origin or cls


@per_class
def path_of(cls: type) -> str:
    cls = origin_of(cls)
    return f"{cls.__module__}:{cls.__qualname__}"


@per_class
def base_names(cls: type) -> list[str]:
    """The names of the user's classes that it derives from."""
    libraries = ("builtins", "typing", "abc", "enum", "msgspec", "pydantic")
    bases = (base for base in origin_of(cls).__mro__[1:] if base.__module__.partition(".")[0] not in libraries)
    return [origin_of(base).__name__ for base in bases]


@per_class
def only_assigns(cls: type) -> bool:
    """Whether making an instance from its fields runs none of the user's code, and so gives an equal one."""
    hooks = ("__post_init__", "__attrs_post_init__", "__attrs_pre_init__", "__attrs_init__", "__pydantic_validator__")
    if any(hasattr(cls, hook) for hook in hooks):
        return False
    if any(field.converter or field.validator for field in getattr(cls, "__attrs_attrs__", ())):
        return False
    code = getattr(cls.__init__, "__code__", None)  # type: ignore[misc]
    return (code is None or code.co_filename.startswith("<")) and None not in (keywords_of(cls) or {}).values()


@per_class
def has_validators(cls: Any) -> bool:
    """Whether validating a Pydantic model may run the user's code."""
    return any(rule.startswith(_CODE) for rule in _rules(cls.__pydantic_core_schema__))


@per_class
def rules_of(cls: Any) -> int:
    """A checksum of what a class checks and runs when it is made. It tells a class that moved from a namesake."""
    if (schema := getattr(cls, "__pydantic_core_schema__", None)) is None:
        return int(not only_assigns(cls))
    return zlib.crc32(" ".join(sorted(_rules(schema))).encode())


def _rules(schema: Any) -> Iterator[str]:
    if isinstance(schema, dict):
        for key, item in schema.items():
            if key == "function" and callable(item):
                yield f"function={getattr(item, '__name__', '')}"
            elif key in (*_CODE, *_CONSTRAINTS) and not isinstance(item, dict):
                if item is not False:
                    yield f"{key}={item}"
            elif key not in ("metadata", "serialization", "default"):
                yield from _rules(item)
    elif isinstance(schema, list | tuple):
        for item in schema:
            yield from _rules(item)


def attributes_of(value: Any) -> dict[str, Any]:
    """What an object holds beside its fields: a model's private attributes, or what `__post_init__` has set."""
    cls = type(value)
    if is_pydantic(cls):
        return value.__pydantic_private__ or {}
    held = getattr(value, "__dict__", {})
    return {name: held[name] for name in held if _is_attribute(cls, name)}


@per_class
def _is_attribute(cls: type, name: str) -> bool:
    if name in (keywords_of(cls) or ()) or name.startswith("__"):
        return False
    return not isinstance(getattr(cls, name, None), functools.cached_property)


def _default(field: Any) -> Any:
    factory = getattr(field, "default_factory", None) or getattr(field.default, "factory", None)
    # Any other factory may give a new value each time.
    return factory() if factory in (list, dict, set, tuple) else field.default


def _struct_fields(value: msgspec.Struct) -> Iterator[Field]:
    config = value.__struct_config__
    if config.tag_field is not None:
        yield config.tag_field, config.tag, NO_DEFAULT
    names = value.__struct_fields__
    defaults = dict(zip(reversed(names), reversed(value.__struct_defaults__), strict=False))
    for name, stored_name in zip(names, value.__struct_encode_fields__, strict=True):
        item, default = getattr(value, name), defaults.get(name, NO_DEFAULT)
        factory = getattr(default, "factory", None)
        if item is not msgspec.UNSET:
            yield stored_name, item, factory() if factory in (list, dict, set) else default


def _pydantic_fields(value: Any) -> Iterator[Field]:
    declared = type(value).model_fields
    for name, item in value:
        yield name, item, _default(declared[name]) if name in declared else NO_DEFAULT
