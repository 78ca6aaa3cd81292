"""Giving a decoded value the type of its annotation.

Plain data is validated (validation.py). An object that was stored with marks has been validated already, and a
validator that multiplies must not run twice, so it is rebuilt (rebuilding.py). This module walks a value beside its
annotation, and decides which of the two each part gets.
"""

from __future__ import annotations

import functools
import types
from collections import abc
from contextlib import suppress
from typing import Annotated, Any, get_args, get_origin

from perdure.model import objects, rebuilding, type_hints, validation
from perdure.model.marks import LEAVES, ROOT, Fields, Flag, Labelled, holds_marks, marked
from perdure.model.objects import per_class
from perdure.model.registry import registration_of
from perdure.model.type_hints import SHAPE_SIZE, class_of, classes_in, field_annotations
from perdure.model.type_hints import hints as hints
from perdure.model.validation import Converter as Converter
from perdure.model.validation import Misfit as Misfit
from perdure.model.validation import unchanged, validator, within

_COLLECTIONS = (list, tuple, set, frozenset)


def converter(annotation: Any, *, often: bool = False) -> Converter:
    """A function that converts to `annotation` or raises Misfit. Raises TypeError if there can be none.

    One that is used `often` takes longer to make, and is faster.
    """
    if annotation is Any or annotation is object:
        return unchanged
    if type_hints.names_registered(annotation):
        return _Place(annotation, inside=False).convert
    plain = validation.boxed(annotation, validator(annotation)) if often else validator(annotation)
    if all(cls.__module__ == "builtins" for cls in classes_in(annotation)):
        return lambda value: plain(value.stored[ROOT] if isinstance(value, Labelled) else value)
    place = _Place(annotation, inside=False)
    return lambda value: place.convert(value) if holds_marks(value) else plain(value)


class _Place:
    """One annotation. `inside` an object, where equality is at stake, `Any` brings classes back too."""

    def __init__(self, annotation: Any, *, inside: bool) -> None:
        self.annotation = annotation
        self._inside = inside
        self._members = type_hints.members_of(annotation)
        self._classes = {cls: member for member in self._members if (cls := class_of(member))}
        self._takes_anything = Any in self._members or object in self._members
        self.registered = type_hints.names_registered(annotation)
        self._found: dict[tuple[str, str], type] = {}

    @functools.cached_property
    def _reviver(self) -> _Reviver:
        return _Reviver(self.annotation)

    @functools.cached_property
    def _validate(self) -> Converter:
        try:
            return validation.boxed(self.annotation, validator(self.annotation))
        except (TypeError, NameError) as error:
            raise Misfit(str(error)) from None

    def convert(self, value: Any) -> Any:
        if type(value) is self.annotation and type(value) in LEAVES:
            return value
        if (stored := marked(value)) is not None:
            return self._marked(value, stored)
        if not self.registered and not holds_marks(value):
            return self._validate(value)
        return self._by_parts(value)

    def _marked(self, value: Any, stored: Fields) -> Any:
        marks = stored.marks
        assert marks
        key = marks.path, stored.class_name
        cls = self._found.get(key) or rebuilding.find_class(stored, self._named, anywhere=False)
        vouched_for = self._inside or marks.flags & Flag.CHECKED
        # A sender's own class may have the same name, and lack this one's validators.
        if cls and (vouched_for or objects.path_of(cls) == marks.path or objects.rules_of(cls) == marks.rules):
            self._found[key] = cls
            return self._reviver.rebuild(self._classes.get(cls, cls), stored)
        if self._takes_anything:
            return self._by_parts(value)
        if vouched_for and not marks.flags & Flag.DISPENSABLE:
            if any(
                objects.origin_of(cls).__name__ in marks.bases for cls in self._classes if type_hints.has_fields(cls)
            ):
                raise _not_loaded(stored)
            if renamed := rebuilding.renamed_among(stored, self._classes):
                return validation.union(
                    renamed, lambda cls: functools.partial(self._reviver.rebuild, self._classes[cls])
                )(stored)
        # To this annotation it is plain data, as an object of the sender's own class is.
        return self.convert(stored[ROOT] if isinstance(value, Labelled) else dict(stored))

    @functools.cached_property
    def _named(self) -> list[type]:
        literals = [cls for member in self._members if not class_of(member) for cls in classes_in(member)]
        return [*self._classes, *literals]

    def _by_parts(self, value: Any) -> Any:
        if self._takes_anything:
            return self._reviver.revive(value) if self._inside else _without_label(value)
        return self._union(value)

    @functools.cached_property
    def _union(self) -> Converter:
        if get_origin(self.annotation) is Annotated and len(self._members) == 1:
            return _parts_converter(self._members[0], self._inside, get_args(self.annotation)[1:])
        if len(self._members) == 1:
            return _parts_converter(self._members[0], self._inside)
        # A registered class's decode may take anything, so it is tried last.
        members = sorted(self._members, key=lambda member: registration_of(class_of(member)) is not None)
        return validation.union(members, lambda member: _parts_converter(member, self._inside))


def _without_label(value: Any) -> Any:
    return objects.unwrapped(value) if isinstance(value, Labelled) else value


def _parts_converter(member: Any, inside: bool, constraints: tuple[Any, ...] = ()) -> Converter:
    """For a value without marks of its own, whose parts have some or are of a registered class."""
    cls: Any = class_of(member)
    places = [_Place(argument, inside=inside) for argument in get_args(member) if argument is not ...] if cls else []
    if registration_of(cls):
        return functools.partial(_decode_registered, member)
    if type_hints.has_fields(cls) or objects.is_named_tuple(cls) or type_hints.is_typed_dict(cls):
        return functools.partial(_record, member, inside)
    if cls is None or not issubclass(cls, abc.Iterable) or issubclass(cls, str | bytes):
        return validator(member)
    shell = _shell(cls, constraints)
    places = places or [_Place(Any, inside=inside)] * (2 if issubclass(cls, abc.Mapping) else 1)
    one_each = cls is tuple and get_args(member)[-1:] not in ((), (...,))

    def convert(value: Any) -> Any:
        if isinstance(value, dict) and issubclass(cls, abc.Mapping):
            key, item = places[0].convert, places[1].convert if len(places) > 1 else unchanged
            return shell({key(k): within("[...]", item, v) for k, v in value.items()})
        if not isinstance(value, _COLLECTIONS) or issubclass(cls, abc.Mapping):
            raise Misfit(f"Expected `{cls.__name__}`, got `{type(value).__name__}`")
        if one_each and len(value) != len(places):
            raise Misfit(f"Expected `array` of length {len(places)}")
        return shell([within(f"[{i}]", places[i if one_each else 0].convert, v) for i, v in enumerate(value)])

    return convert


def _shell(cls: type, constraints: tuple[Any, ...]) -> Converter:
    """Gives a container its class, and leaves its members alone."""
    return validator(Annotated[(cls, *constraints)] if constraints else cls)


def _decode_registered(member: Any, value: Any) -> Any:
    cls: Any = class_of(member)
    if isinstance(value, cls):
        return value
    if type(value) is Fields and value.class_name == cls.__name__:  # stored before its class was registered
        return validator(member)(value)
    made = rebuilding.make_labelled(cls, value)
    if not isinstance(made, cls):
        raise Misfit(f"Expected `{cls.__name__}` from its registered decode, got `{type(made).__name__}`")
    return made


def _record(member: Any, inside: bool, value: Any) -> Any:
    """Plain data for a class with named fields, such as a dict that has a model among its values."""
    cls: Any = class_of(member)
    places = _places(member, inside)
    if objects.is_root_model(cls):
        return validator(member)(places[ROOT].convert(value))

    def part(name: str, item: Any) -> Any:
        place = places.get(name)
        if place is None or not (place.registered or holds_marks(item)):
            return item
        return within(f".{name}", place.convert, item)

    if isinstance(value, dict):
        parts: Any = {name: part(name, item) for name, item in value.items()}
    elif isinstance(value, list | tuple) and len(value) == len(places):
        parts = [part(name, item) for name, item in zip(places, value, strict=True)]
    else:
        return validator(member)(value)
    if objects.is_named_tuple(cls) and isinstance(parts, list):
        return tuple.__new__(
            cls, [p if p is not v else places[n].convert(v) for n, p, v in zip(places, parts, value, strict=True)]
        )
    if type_hints.is_typed_dict(cls) and isinstance(parts, dict):
        if missing := sorted(cls.__required_keys__ - parts.keys()):
            raise Misfit(f"Object missing required field `{missing[0]}`")
        return {
            n: p if p is not value[n] else within(f".{n}", places[n].convert, p)
            for n, p in parts.items()
            if n in places
        }
    return validator(member)(parts)


@per_class
def _places(member: Any, inside: bool) -> dict[str, _Place]:
    return {name: _Place(annotation, inside=inside) for name, annotation in field_annotations(member).items()}


@per_class
def _reviver_of(member: Any) -> _Reviver:
    cls: Any = class_of(member)
    written = [*field_annotations(member).values(), *type_hints.class_hints(cls).values()]
    return _Reviver(types.GenericAlias(tuple, (cls, *written)))


class _Reviver:
    """Rebuilds what has marks, and leaves all else as it was stored."""

    def __init__(self, annotation: Any) -> None:
        self._named = list(classes_in(annotation, through_fields=True))
        self._found: dict[tuple[str, str], type] = {}

    def revive(self, value: Any) -> Any:
        kind = type(value)
        if kind in LEAVES:
            return value
        if (stored := marked(value)) is not None:
            return self._marked(stored)
        if kind is dict:
            return {self.revive(key): self.revive(item) for key, item in value.items()}
        return kind(map(self.revive, value)) if kind in _COLLECTIONS else value

    def _marked(self, stored: Fields) -> Any:
        assert stored.marks
        key = stored.marks.path, stored.class_name
        if cls := self._found.get(key) or rebuilding.find_class(stored, self._named, anywhere=True):
            self._found[key] = cls
            return self.rebuild(cls, stored)
        if stored.marks.flags & Flag.DISPENSABLE:
            return self.revive(stored[ROOT])
        raise _not_loaded(stored)

    def rebuild(self, member: Any, stored: Fields) -> Any:
        cls = class_of(member)
        assert stored.marks
        if stored.marks.flags & Flag.LABEL and (registration_of(cls) or not objects.is_root_model(cls)):
            return rebuilding.make_labelled(cls, self.revive(stored[ROOT]))
        return _rebuild(member, stored)


def _not_loaded(stored: Fields) -> Misfit:
    assert stored.marks
    return Misfit(
        f"The class {stored.marks.path.replace(':', '.')} is not loaded here. "
        "Name it in the annotation, or define it in a module that the app imports when it starts"
    )


def _rebuild(member: Any, stored: Fields) -> Any:
    cls: Any = class_of(member)
    marks, reviver = stored.marks, _reviver_of(member)
    assert marks
    places = _places(member, True)
    shapes = type_hints.shapes_of(cls) if marks.shapes else {}
    values, extra = {}, {}
    for i, (name, item) in enumerate(stored.items()):
        item = marks.labelled.get(i, item)
        if name not in places:
            if i >= len(stored) - marks.extra:
                extra[name] = within(f".{name}", reviver.revive, item)
            else:
                values[name] = item
        elif not shapes:
            values[name] = within(f".{name}", places[name].convert, item)
        elif shapes[name] == marks.shapes[i * SHAPE_SIZE : (i + 1) * SHAPE_SIZE]:
            # A model's field holds whatever its validators gave, which its annotation need not allow.
            values[name] = item if type(item) in LEAVES else within(f".{name}", reviver.revive, item)
        else:
            values[name] = within(f".{name}", functools.partial(_retyped, places[name], reviver), item)
    attributes = {name: within(f".{name}", reviver.revive, item) for name, item in marks.attributes.items()}
    return rebuilding.make_object(cls, values, extra, attributes, marks)


def _retyped(place: _Place, reviver: _Reviver, value: Any) -> Any:
    """For a model's field whose annotation is not the one that it was stored under."""
    try:
        return place.convert(value)
    except Misfit:
        import pydantic

        with suppress(ValueError, TypeError, pydantic.PydanticUserError):
            return pydantic.TypeAdapter(place.annotation).validate_python(reviver.revive(value))
        raise
