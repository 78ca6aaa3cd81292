"""State that passes through an older build's classes keeps the fields that only a newer build's have."""

import dataclasses
import enum
import random
from decimal import Decimal
from typing import TypedDict

import msgspec
import pydantic
import pytest

from perdure.model import codec, typed
from perdure.model.roundtrip import RoundTrip
from perdure.model.unknown_fields import carry_over, drops_fields


class Wrap(enum.Enum):
    NONE = "none"
    RED = "red"


class Size(enum.Enum):
    SMALL = 1


def dataclass(name, fields, **namespace):
    return dataclasses.make_dataclass(name, fields, namespace=namespace)


def checked_dataclass(name, fields):
    return dataclass(name, fields, __post_init__=lambda self: None)


def array_struct(name, fields):
    return msgspec.defstruct(name, fields, array_like=True)


def model(name, fields):
    return pydantic.create_model(name, **{field[0]: (field[1], field[2] if field[2:] else ...) for field in fields})


KINDS = [dataclass, checked_dataclass, msgspec.defstruct, array_struct, model]


def classes(kind, *, new):
    added = [("wrap", Wrap, Wrap.NONE), ("price", Decimal, Decimal(0))] * new
    line = kind("Line", [("sku", str), ("qty", int), ("size", Size), *added])
    held = [("lines", list[line]), ("saved", list[line]), ("by_id", dict[int, line]), ("last", line | None)]
    return kind("Cart", [*held, ("size", Size), *added]), line


def store(cls, value):
    return RoundTrip(cls, typed.converter(cls), "The state", 2**20).store(value)[0]


def load(cls, data):
    return typed.converter(cls)(codec.decode(data))


def through(old, stored, change):
    value = load(old, stored)
    known = store(old, value)
    return carry_over(stored, known, store(old, change(value) or value))


def edit(cart, line, seed):
    """The same edits to a cart of either build."""
    chance = random.Random(seed)
    for number in range(3):
        match chance.randrange(7):
            case 0:
                cart.lines.insert(0, line(sku=f"new {number}", qty=1, size=Size.SMALL))
            case 1:
                chance.choice(cart.lines).qty += 1
            case 2:
                chance.shuffle(cart.lines)
            case 3:
                cart.lines.pop(chance.randrange(len(cart.lines)))
            case 4:
                cart.by_id[7].qty += 1
            case 5:
                cart.last.qty += 1
            case 6 if number == 0:
                cart.saved.append(cart.lines.pop())


@pytest.mark.parametrize("kind", KINDS)
def test_an_old_builds_edits_give_what_the_new_builds_would(kind):
    (old, old_line), (new, new_line) = classes(kind, new=False), classes(kind, new=True)
    for seed in range(30):
        lines = [new_line(sku=str(n), qty=1, size=Size.SMALL, wrap=Wrap.RED, price=Decimal(n)) for n in range(7)]
        cart = new(lines=lines[2:], saved=[], by_id={7: lines[0]}, last=lines[1], size=Size.SMALL, wrap=Wrap.RED)
        stored, _ = through(old, store(new, cart), lambda value: edit(value, old_line, seed))  # noqa: B023
        edit(cart, new_line, seed)
        assert load(new, stored) == cart, seed
        assert load(old, stored).last.qty == cart.last.qty


def test_a_model_keeps_which_fields_were_set_and_its_private_attributes():
    old = pydantic.create_model("Cart", n=(int, 0))

    class Cart(pydantic.BaseModel):
        given: Wrap = Wrap.NONE
        n: int = 0
        unset: int = 5
        _seen: int = 0

    cart = Cart(given=Wrap.RED)
    cart._seen = 3
    again = load(Cart, through(old, store(Cart, cart), lambda value: setattr(value, "n", 1))[0])
    assert (again.given, again.model_fields_set, again._seen) == (Wrap.RED, {"given", "n"}, 3)


def test_a_typed_dict_and_the_members_of_a_set_keep_their_fields():
    def cart(*added):
        tag = dataclasses.make_dataclass("Tag", [("name", str), *added], frozen=True)
        totals = TypedDict("Totals", {"net": int} | {field[0]: int for field in added})
        return dataclass("Cart", [("tags", set[tag]), ("totals", totals)]), tag

    (old, old_tag), (new, tag) = cart(), cart(("tax", int, 0))
    stored = store(new, new({tag("a", 1), tag("bb", 2)}, {"net": 1, "tax": 2}))
    stored, _ = through(old, stored, lambda value: value.tags.add(old_tag("c")))
    assert load(new, stored) == new({tag("a", 1), tag("bb", 2), tag("c")}, {"net": 1, "tax": 2})


def test_a_member_that_takes_anothers_place_does_not_get_its_fields_and_the_merge_is_not_certain():
    (old, old_line), (new, line) = classes(dataclass, new=False), classes(dataclass, new=True)
    stored = store(new, new([line("tea", 1, Size.SMALL, Wrap.RED)], [], {}, None, Size.SMALL))
    pot = old_line("pot", 1, Size.SMALL)

    assert through(old, stored, lambda cart: cart.lines.append(pot))[1]
    stored, certain = through(old, stored, lambda cart: dataclasses.replace(cart, lines=[pot]))
    assert (load(new, stored).lines, certain) == ([line("pot", 1, Size.SMALL)], False)


@pytest.mark.parametrize("kind", [dataclass, msgspec.defstruct, model])
def test_a_field_that_an_annotation_drops_is_noticed(kind):
    convert = typed.converter(dict[str, list[kind("Line", [("sku", str), ("qty", int, 1)])]])
    for line, dropped in [({"sku": "tea"}, False), ({"sku": "tea", "gift": True}, True)]:
        assert drops_fields({"a": [line]}, convert({"a": [line]})) is dropped
