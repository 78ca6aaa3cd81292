"""Fields that other code stored, and that this code's classes do not have.

A run's state is loaded into a class, changed, and stored again, which would erase a field that another build added.
`carry_over` puts such fields back. It compares three encodings: what was `stored`, what this code made of that
(`known`), and what the handlers made of that in turn (`changed`). Whatever the first has and the second lacks is
unknown here, and is copied into the same object in the third. It works on MessagePack and not on decoded values, so
that a field's bytes, its secrets' names and its marks stay as they were.
"""

from __future__ import annotations

import zlib
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import msgspec
from msgspec.msgpack import Ext, decode

from perdure.model import objects
from perdure.model.encoder import MSGPACK, Tag, ext, pack
from perdure.model.marks import LEAVES, Marks
from perdure.model.type_hints import SHAPE_SIZE, has_fields

_SEQUENCES = (Tag.TUPLE, Tag.SET, Tag.FROZENSET)


def drops_fields(given: Any, made: Any) -> bool:
    """Whether converting a decoded value to its annotation left any of its fields out."""
    if given is made or type(given) in LEAVES:
        return False
    if isinstance(given, dict) and has_fields(type(made)) and not objects.is_root_model(type(made)):
        kept = objects.values_of(made)
        return any(name not in kept or drops_fields(item, kept[name]) for name, item in given.items())
    if isinstance(given, dict) and isinstance(made, Mapping):
        return len(made) < len(given) or any(drops_fields(given[key], made[key]) for key in given if key in made)
    sequences = isinstance(given, list | tuple) and isinstance(made, list | tuple)
    return sequences and any(map(drops_fields, given, made))


def carry_over(stored: bytes, known: bytes, changed: bytes) -> tuple[bytes, bool]:
    """`changed` with the unknown fields of `stored`, and whether it is certain that each is in the right object.

    It is not when a member of a list had such fields, and was changed, removed or is one of several alike.
    """
    if stored == known:
        return changed, True
    before = _Node(decode(known[1:]))
    if not before.learn(_Node(decode(stored[1:]))):
        return changed, True
    after, merge = _Node(decode(changed[1:])), _Merge()
    merge.into(before, after)
    merge.follow_moved()
    return MSGPACK + pack(after.lowered()), merge.certain


class _Node:
    """A value in MessagePack's types, opened up. `parts` are by name in an object, by packed key in a dict, and by
    place in a sequence. The labelled copy of a field (see marking.py) is a part too, under `(name,)`."""

    def __init__(self, raw: Any) -> None:
        self.raw = raw
        self.tag = raw.code if isinstance(raw, Ext) else None
        self.kind = ""  # "sequence", "dict", or "object" and its class's name
        self.marks: Marks | None = None
        self.parts: dict[Any, _Node] = {}
        self.source: _Node | None = None  # the stored one, if there are unknown fields in or below it
        self.unknown: list[Any] = []  # keys of the source's parts
        self.carried: _Node | None = None  # the known one whose unknown fields it gets
        body = decode(raw.data) if self.tag in (Tag.OBJECT, Tag.MAP, *_SEQUENCES) else raw
        if self.tag == Tag.OBJECT and isinstance(body[1], dict):
            self.kind, self.parts = f"object {body[0]}", {name: _Node(item) for name, item in body[1].items()}
            if len(body) > 2:
                self.marks, names = msgspec.convert(body[2], Marks), list(body[1])
                self.parts |= {(names[place],): _Node(item) for place, item in self.marks.labelled.items()}
        elif self.tag == Tag.MAP or isinstance(body, dict):
            pairs = body.items() if isinstance(body, dict) else body
            self.kind, self.parts = "dict", {k if isinstance(k, str) else pack(k): _Node(item) for k, item in pairs}
        elif self.tag != Tag.OBJECT and isinstance(body, list):
            self.kind, self.parts = "sequence", dict(enumerate(map(_Node, body)))

    @property
    def names(self) -> list[Any]:
        return [key for key in self.parts if not isinstance(key, tuple)]

    def part(self, key: Any) -> _Node | None:
        return self.parts.get(key) or (self.parts.get(key[0]) if isinstance(key, tuple) else None)

    def learn(self, stored: _Node) -> bool:
        """Notes what `stored` has and this lacks. Returns whether there is anything, here or below."""
        if not self.kind or not stored.kind or (self.kind == "sequence") != (stored.kind == "sequence"):
            return False
        if self.tag in (Tag.SET, Tag.FROZENSET):  # their order follows from their bytes
            pairs = _pair(list(self.parts.values()), list(stored.parts.values()), _shared_fields(self))
        else:
            pairs = [(part, theirs) for key, part in self.parts.items() if (theirs := stored.part(key))]
            # A TypedDict drops keys and an array-like Struct its last members. Other containers only convert theirs.
            if self.kind.startswith("object") or (self.parts.keys() <= stored.parts.keys() and self.tag != Tag.MAP):
                self.unknown = [key for key in stored.names if key not in self.parts]
        below = [ours.learn(theirs) for ours, theirs in pairs]
        private = self.marks and stored.marks and stored.marks.attributes.keys() - self.marks.attributes.keys()
        self.source = stored if self.unknown or private or any(below) else None
        return self.source is not None

    def walk(self) -> Iterator[_Node]:
        yield self
        for part in self.parts.values():
            yield from part.walk()

    def lowered(self) -> Any:
        if not self.kind:
            return self.raw
        parts = {key: part.lowered() for key, part in self.parts.items()}
        known, added = self.carried, {}
        if known and known.source and (self.kind != "sequence" or len(parts) == len(known.parts)):
            added = {key: known.source.parts[key].raw for key in known.unknown if key not in parts}
        if self.kind == "sequence":
            members = [*parts.values(), *added.values()]
            return members if self.tag is None else ext(Tag(self.tag), members)
        if self.kind == "dict":
            pairs = [(key if isinstance(key, str) else decode(key), item) for key, item in (parts | added).items()]
            return dict(pairs) if self.tag is None else ext(Tag.MAP, pairs)
        return self._object(parts, added)

    def _object(self, parts: dict[Any, Any], added: dict[str, Any]) -> Ext:
        class_name, own = self.kind.removeprefix("object "), self.names
        declared = len(own) - (self.marks.extra if self.marks else 0)  # a model's extra fields come last
        names = [*own[:declared], *added, *own[declared:]]
        fields = {name: added[name] if name in added else parts[name] for name in names}
        if self.marks is None:
            return ext(Tag.OBJECT, (class_name, fields))
        marks = msgspec.structs.replace(self.marks, checksum=zlib.crc32(pack(fields)))
        if self.carried and (source := self.carried.source):
            theirs, cut = source.marks or Marks(""), declared * SHAPE_SIZE
            parts = parts | {(name,): source.parts[name,].raw for name in added if (name,) in source.parts}
            marks.unset = [*marks.unset, *(name for name in theirs.unset if name in added)]
            ours = self.carried.marks.attributes if self.carried.marks else {}
            marks.attributes = {k: v for k, v in theirs.attributes.items() if k not in ours} | marks.attributes
            if marks.shapes:
                places = (source.names.index(name) * SHAPE_SIZE for name in added)
                shapes = b"".join(theirs.shapes[at : at + SHAPE_SIZE] or bytes(SHAPE_SIZE) for at in places)
                marks.shapes = marks.shapes[:cut] + shapes + marks.shapes[cut:]
        marks.labelled = {place: parts[name,] for place, name in enumerate(names) if (name,) in parts}
        return ext(Tag.OBJECT, (class_name, fields, marks))


class _Merge:
    """Finds, for each known value that lacks fields, the changed value that it has become."""

    def __init__(self) -> None:
        self.certain = True
        self._gone: list[_Node] = []
        self._new: list[_Node] = []

    def into(self, before: _Node, after: _Node) -> None:
        if before.source is None or before.kind != after.kind:
            self._gone.append(before)
            self._new.append(after)
            return
        after.carried = before
        if after.kind == "sequence":
            pairs = self._members(list(before.parts.values()), list(after.parts.values()))
        else:
            pairs = [(old, new) for key, new in after.parts.items() if (old := before.part(key))]
        paired = {node for pair in pairs for node in pair}
        self._gone += [part for part in before.parts.values() if part not in paired]
        self._new += [part for part in after.parts.values() if part not in paired]
        for old, new in pairs:
            self.into(old, new)

    def _members(self, old: list[_Node], new: list[_Node]) -> list[tuple[_Node, _Node]]:
        """A member has no name. It is the one that is equal, or else has the same first field, which is usually its
        id. In a list of the same length, a sequence or an object with one field is known by its place."""
        if [_whole(node) for node in old] == [_whole(node) for node in new[: len(old)]]:
            return list(zip(old, new, strict=False))
        pairs = _pair(old, new, _whole)
        paired = {node for pair in pairs for node in pair}
        if any(node.source and node not in paired for node in old) or len(set(map(_whole, old))) < len(old):
            self.certain = False
        pairs += _pair([n for n in old if n not in paired], [n for n in new if n not in paired], _first_field)
        paired = {node for pair in pairs for node in pair}
        if len(old) == len(new):
            left = ((a, b) for a, b in zip(old, new, strict=True) if paired.isdisjoint((a, b)))
            pairs += [(a, b) for a, b in left if a.kind == "sequence" or len(a.names) == 1]
        return pairs

    def follow_moved(self) -> None:
        """An object that left one place and is found unchanged in another has moved there."""
        gone = [node for top in self._gone for node in top.walk() if node.source]
        if gone:
            new = [node for top in self._new for node in top.walk() if node.kind]
            moved = _pair(gone, new, _whole)
            self.certain = self.certain and len(moved) == len(gone)
            for before, after in moved:
                after.carried = before


def _pair(old: list[_Node], new: list[_Node], key: Callable[[_Node], bytes]) -> list[tuple[_Node, _Node]]:
    """Those with equal keys, in order."""
    waiting: dict[bytes, deque[_Node]] = defaultdict(deque)
    for node in old:
        waiting[key(node)].append(node)
    return [(alike.popleft(), node) for node in new if (alike := waiting.get(key(node)))]


def _whole(node: _Node) -> bytes:
    return pack(node.raw)


def _first_field(node: _Node) -> bytes:
    """With the second, if the first has the usual name of a union's tag and so only names the class."""
    fields = [part.raw for part in list(node.parts.values())[:2]]
    tagged = node.names[:1] in (["type"], ["kind"])
    return pack((node.kind, fields if tagged else fields[:1]))


def _shared_fields(known: _Node) -> Callable[[_Node], bytes]:
    """What a member of this set has in common with the stored one that it was loaded from."""
    names = {key for member in known.parts.values() for key, part in member.parts.items() if not part.kind}
    return lambda node: pack([node.parts[name].raw for name in sorted(names, key=str) if name in node.parts])
