"""Encoding objects with marks, so that they can be rebuilt as they were."""

from __future__ import annotations

import enum
import zlib
from collections.abc import Iterable
from typing import Any

import msgspec
from msgspec.msgpack import Ext

from perdure.model import objects, scalars, secrets
from perdure.model.encoder import Encoder, Tag, Unsupported, ext, pack
from perdure.model.marks import ROOT, Fields, Flag, Labelled, Marks
from perdure.model.objects import Field
from perdure.model.registry import registration_of
from perdure.model.type_hints import SHAPE_SIZE, shapes_of


class Detail(enum.IntEnum):
    """How much a MarkingEncoder says of classes. Each level says all that the one before does."""

    NO_LABELS = 0  # marks on the objects that their fields alone would not bring back
    USUAL = 1  # and a label on a root model that has validators
    ALL_OBJECTS = 2
    ALL_LABELS = 3


class MarkingEncoder(Encoder):
    """Writes marks beside an object's fields, with which it is rebuilt and not validated again.

    A reader that knows no marks skips them and must find the fields as it always has, an enum as its bare value.
    So a field that needs labels to come back exactly is written a second time, with them, inside the marks.
    """

    def __init__(self, detail: Detail = Detail.USUAL, *, checked: bool = False) -> None:
        super().__init__()
        self._detail = detail
        self._checked = checked
        self._labelling = detail is Detail.ALL_LABELS
        self._in_marks = False
        self._open: set[int] = set()  # the marked objects around the value that is being lowered
        self._marked = 0
        self._unlabelled = 0

    def instance(self, value: Any, fields: Iterable[Field], depth: int) -> Any:
        items = [(name, item) for name, item, _ in fields]
        if type(value) is Fields:
            return self._again(value, items, depth)
        cls = type(value)
        if self._open or self._detail >= Detail.ALL_OBJECTS or not _is_only_fields(value):
            return self._with_marks(value, items, depth)
        marked, lowered = self._marked, self.mapping(items, depth)
        if self._marked == marked:
            return ext(Tag.OBJECT, (cls.__name__, lowered))
        return self._object(cls.__name__, lowered, self._marks_of(cls))

    def stand_in(self, value: Any, inner: Any, depth: int, *, equal: bool = False) -> Any:
        cls = type(value)
        is_root = objects.is_root_model(cls) and not registration_of(cls)
        if self._labelling or (is_root and not self._open and self._detail and objects.has_validators(cls)):
            flags = Flag.LABEL | (Flag.DISPENSABLE if equal else 0)
            if is_root:
                return self._with_marks(value, [(ROOT, inner)], depth, flags)
            return self._object(cls.__name__, {ROOT: self.lower(inner, depth)}, self._marks_of(cls, flags))
        self._unlabelled += 1
        return self.lower(inner, depth)

    def variant(self, value: Any, lowered: Ext) -> Any:
        if scalars.has_nanoseconds(value):
            raise Unsupported(value, 'It has nanoseconds, and times are kept to the microsecond: use .round("us").')
        if not self._labelling:
            self._unlabelled += 1
            return lowered
        marks = self._marks_of(type(value), Flag.LABEL | Flag.DISPENSABLE)
        return self._object(type(value).__name__, {ROOT: lowered}, marks)

    def _marks_of(self, cls: type, flags: int = 0) -> Marks:
        flags |= Flag.CHECKED if self._checked and not self._open else 0
        return Marks(objects.path_of(cls), int(flags), rules=objects.rules_of(cls), bases=objects.base_names(cls))

    def _object(self, name: str, lowered: Any, marks: Marks) -> Ext:
        self._marked += 1
        marks.checksum = zlib.crc32(pack(lowered))
        return ext(Tag.OBJECT, (name, lowered, marks))

    def _with_marks(self, value: Any, items: list[tuple[str, Any]], depth: int, flags: int = 0) -> Ext:
        if id(value) in self._open:
            raise RecursionError
        cls = type(value)
        marks, before = self._marks_of(cls, flags), (self._labelling, self._in_marks, self._unlabelled)
        self._open.add(id(value))
        try:
            self._labelling, pairs, inexact = self._in_marks, [], []
            for place, (name, item) in enumerate(items):
                unlabelled = self._unlabelled
                pairs.append((self.lower(name, depth), self._field(name, item, depth)))
                if self._unlabelled != unlabelled:
                    inexact.append(place)
            self._labelling = self._in_marks = True
            marks.labelled = {place: self._field(*items[place], depth) for place in inexact}
            for name, item in objects.attributes_of(value).items():
                try:
                    marks.attributes[name] = self.lower(item, depth)
                except (Unsupported, RecursionError):
                    marks.flags |= Flag.INCOMPLETE
        finally:
            self._open.remove(id(value))
            self._labelling, self._in_marks, self._unlabelled = before
        if objects.pydantic_fields(cls) is not None:
            _describe_model(value, [name for name, _ in items], marks)
        lowered = dict(pairs) if all(type(name) is str for name, _ in pairs) else ext(Tag.MAP, pairs)
        return self._object(cls.__name__, lowered, marks)

    def _field(self, name: str, item: Any, depth: int) -> Any:
        try:
            return self.lower(item, depth)
        except Unsupported as error:
            error.path = secrets.censor(f".{name}") + error.path
            raise

    def _again(self, value: Fields, items: list[tuple[str, Any]], depth: int) -> Ext:
        """Fields that were read without their class keep their marks, unless code has changed them since."""
        lowered, marks = self.mapping(items, depth), value.marks
        if marks is None or not (self._in_marks or marks.checksum == zlib.crc32(pack(lowered))):
            return ext(Tag.OBJECT, (value.class_name, lowered))
        in_marks, self._in_marks = self._in_marks, True
        try:
            labelled, attributes = (
                self.mapping(marks.labelled.items(), depth),
                self.mapping(marks.attributes.items(), depth),
            )
        finally:
            self._in_marks = in_marks
        flags = marks.flags & ~Flag.CHECKED
        marks = msgspec.structs.replace(marks, flags=flags, labelled=labelled, attributes=attributes)
        return self._object(value.class_name, lowered, marks)

    def unregistered(self, value: Any, depth: int) -> Any:
        if isinstance(value, Labelled) and self._in_marks:
            return self._again(value.stored, list(value.stored.items()), depth)
        return super().unregistered(value, depth)


def _is_only_fields(value: Any) -> bool:
    cls = type(value)
    return objects.only_assigns(cls) and not objects.base_names(cls) and not objects.attributes_of(value)


def _describe_model(value: Any, names: list[str], marks: Marks) -> None:
    shapes = shapes_of(type(value))
    marks.shapes = b"".join([shapes.get(name, bytes(SHAPE_SIZE)) for name in names])
    if objects.is_pydantic(type(value)):
        marks.unset = [name for name in names if name in shapes and name not in value.__pydantic_fields_set__]
        marks.extra = len(value.__pydantic_extra__ or ())
        if any(name.startswith("_") for name in vars(value)):  # as SQLModel's link to its session
            marks.flags |= Flag.INCOMPLETE
