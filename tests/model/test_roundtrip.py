"""A step's result comes back equal, or is refused with the cure."""

import enum
import ipaddress
import re
import sys
import threading
import uuid
import warnings
from collections import defaultdict
from dataclasses import InitVar, dataclass, field, make_dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from pathlib import PurePosixPath
from typing import Annotated, Any, Generic, Literal, NamedTuple, Protocol, TypedDict, TypeVar
from zoneinfo import ZoneInfo

import attrs
import msgspec
import numpy as np
import pandas as pd
import pydantic
import pytest
from pydantic import BaseModel, Field, PrivateAttr, RootModel, SecretStr, create_model

import perdure
from perdure.model import codec, registry, schemas
from perdure.model.answers import encode_message
from perdure.model.errors import InvalidInput, Unencodable
from perdure.model.fingerprint import identify
from perdure.model.jsonio import jsonable, preview
from perdure.model.marks import Flag, Marks
from perdure.model.typed import Misfit, converter
from tests.model.strategies import exactly
from tests.model.support import signature, through_a_step

T = TypeVar("T")
Hundredfold = Annotated[int, pydantic.AfterValidator(lambda n: n * 100)]


class Price(BaseModel):
    cents: Hundredfold
    note: str = ""


class Cents(RootModel[Hundredfold]):
    pass


class Pet(BaseModel, frozen=True):
    name: str


class Cat(Pet):
    pass


class Dog(Pet):
    tricks: int = 0


class Owner(BaseModel):
    pet: Cat | Dog
    first: Pet | None = None
    anything: Any = None


class Page(BaseModel, Generic[T]):
    items: list[T]


class Session(BaseModel):
    user: str
    _lock: Any = PrivateAttr(default_factory=threading.Lock)
    _held: Any = None

    @cached_property
    def shout(self):
        return self.user.upper()


class Node(BaseModel):
    children: list["Node"] = []
    _parent: Any = None


class Colour(enum.StrEnum):
    RED = "red"


class Access(enum.Flag):
    READ = 1
    WRITE = 2


@pydantic.dataclasses.dataclass(frozen=True)
class Fee:
    cents: Hundredfold


@dataclass
class Line:
    cents: int
    rate: InitVar[int]
    tags: list[str] = field(default_factory=list)
    id: uuid.UUID = field(init=False)

    def __post_init__(self, rate):
        self.cents *= rate
        self.tags.append("seen")
        self.id = uuid.uuid4()
        self.doubled = 2 * self.cents


@dataclass
class Rule:
    pattern: str

    def __post_init__(self):
        self.pattern += "$"
        self.compiled = re.compile("a")


@dataclass(frozen=True, slots=True)
class Shape:
    name: str


@dataclass(frozen=True, slots=True)
class Circle(Shape):
    radius: float


@dataclass
class Box(Generic[T]):
    held: T


@attrs.frozen
class Weight:
    _grams: int = attrs.field(converter=lambda kilos: kilos * 1000)


class Total(msgspec.Struct, rename="camel", tag=True):
    in_cents: int
    seen: list[int] = []

    def __post_init__(self):
        self.in_cents *= 100
        self.seen.append(1)


class Packed(msgspec.Struct, array_like=True):
    cents: int

    def __post_init__(self):
        self.cents *= 100


class From(NamedTuple):
    price: Price


class To(NamedTuple):
    price: Price


class Row(TypedDict):
    pet: Pet
    count: int


class Money:
    def __init__(self, cents, currency):
        self.cents, self.currency = cents, currency

    def __eq__(self, other):
        return isinstance(other, Money) and vars(self) == vars(other)

    def __repr__(self):
        return f"Money({self.cents}, {self.currency})"


class Invoice(BaseModel, arbitrary_types_allowed=True):
    total: Money


@dataclass
class Bill:
    totals: list[Money]


@pytest.fixture(autouse=True)
def money():
    perdure.register(Money, encode=lambda m: [m.cents, m.currency], decode=lambda v: Money(*v))
    yield
    registry.registered.clear()


PRICE, DOG, EUROS = Price(cents=5), Dog(name="Rex", tricks=2), Money(500, "EUR")
EQUAL = [
    (Price, PRICE),
    (Price | None, PRICE),
    (Annotated[list[Price], msgspec.Meta(max_length=1)], [PRICE]),
    (Cents, Cents(5)),
    (dict[str, Cents], {"a": Cents(5)}),
    (Owner, Owner(pet=DOG, first=Cat(name="Tom"), anything={"a": [PRICE, Colour.RED, Shape("x"), EUROS]})),
    (Owner, Owner(pet=DOG, anything=[PurePosixPath("a"), pd.Timestamp("2026-01-02"), ipaddress.ip_address("::1")])),
    (Owner, Owner(pet=DOG, anything=[Access.READ | Access.WRITE, defaultdict(None, a=1), bytearray(b"a")])),
    (Pet, DOG),
    (BaseModel, DOG),
    (set[Pet], {DOG, Cat(name="Tom")}),
    (dict[Pet, int], {DOG: 1}),
    (Page[Price], Page[Price](items=[PRICE])),
    (Page, Page[Price](items=[PRICE])),
    (Page, Page(items=[PRICE])),
    (Fee, Fee(5)),
    (Line, Line(5, 100)),
    (Rule, Rule("a")),
    (list[Shape], [Circle("c", 1.5), Shape("s")]),
    (Box[Price], Box(PRICE)),
    (Box, Box(Shape("s"))),
    (Box[Colour | str], Box(Colour.RED)),
    (Weight, Weight(2)),
    (Total, Total(5)),
    (Packed, Packed(5)),
    (list[From | To], [To(PRICE), From(PRICE)]),
    (Row, {"pet": DOG, "count": 1}),
    (list[str | Colour], [Colour.RED, "red"]),
    (Literal["red"] | Colour, Colour.RED),
    (Money, EUROS),
    (Money | None, None),
    (tuple[list[int | str] | Money, ...], (EUROS, [500, "EUR"])),
    (Invoice, Invoice(total=EUROS)),
    (Bill, Bill([EUROS])),
    (pd.Timestamp, pd.Timestamp("2026-01-02 03:04", tz=ZoneInfo("Europe/Berlin"))),
    (pd.Timedelta, pd.Timedelta("90s")),
    (np.int64, np.int64(3)),
    (np.float32, np.float32(0.1)),
]


@pytest.mark.parametrize(("annotation", "value"), EQUAL, ids=[str(case[0]) for case in EQUAL])
def test_a_result_comes_back_exactly(annotation, value):
    data, back = through_a_step(annotation, value)
    assert exactly(back) == exactly(value)
    assert jsonable(codec.decode(data)) == ([500] if annotation is Packed else jsonable(value))
    schemas.checker(schemas.schema_of(annotation))(codec.decode(codec.encode(value)))


@pytest.mark.parametrize(
    ("annotation", "value", "expected"),
    [
        (int, pd.Series([1, 2]).sum(), 3),
        (bool, np.True_, True),
        (float, np.float32(0.5), 0.5),
        (float, np.float64(0.1), 0.1),
        (dict[int, int], {np.int8(1): np.uint64(2**63)}, {1: 2**63}),
        (list[dict], [{"at": pd.NaT, "n": pd.NA, "d": np.datetime64("NaT", "ns")}], [dict.fromkeys(["at", "n", "d"])]),
        (datetime, pd.Timestamp("2026-01-02", tz=UTC), datetime(2026, 1, 2, tzinfo=UTC)),
        (datetime, np.datetime64("2026-01-02T03:04", "ns"), datetime(2026, 1, 2, 3, 4)),
        (date, np.datetime64("2026-01-02"), date(2026, 1, 2)),
        (timedelta, np.timedelta64(3, "s"), timedelta(seconds=3)),
        (Price, {"cents": 5}, PRICE),
        (Cents, 5, Cents(5)),
        (Owner, {"pet": DOG}, Owner(pet=DOG)),
        (str, Colour.RED, "red"),
        (list[int], [Cents(5)], [500]),
    ],
)
def test_plain_data_takes_the_type_of_its_annotation_once(annotation, value, expected):
    assert exactly(through_a_step(annotation, value)[1]) == exactly(expected)


def test_where_the_annotation_names_no_class_an_object_is_its_fields():
    assert through_a_step(dict[str, Any], {"a": PRICE, "b": Colour.RED})[1] == {"a": dict(PRICE), "b": "red"}


def holding(value):
    session = Session(user="ada")
    session._held = value
    return session


@pytest.mark.filterwarnings("ignore:The return annotation")
@pytest.mark.parametrize(
    ("annotation", "value", "words"),
    [
        (Cat, DOG, "a Dog would become a Cat. Name Dog in the annotation"),
        (list[Shape], [Cat(name="Tom")], "at $[0]: a Cat would become a Shape"),
        (dict[str, Any], {"total": EUROS}, "at $.total: a Money would become a list"),
        (Owner, Owner(pet=DOG, anything=create_model("Local")()), "Local is not loaded here"),
        (Session, holding(sys.stdin), "its private attribute _held holds"),
        (Session, holding(SecretStr("hunter2")), "Use a perdure.Secret"),
        (Box[SecretStr], Box(SecretStr("hunter2")), "holds a SecretStr at $.held, which cannot be stored. It would be"),
        (datetime, pd.NaT, "Expected `datetime`, got `null`"),
        (datetime, pd.Timestamp(1), 'use .round("us")'),
        (Any, np.datetime64(1, "ns"), "whole microseconds"),
        (Any, np.arange(2), "Turn it into lists"),
        (Any, np.complex64(1), "is a complex64, which cannot be stored"),
        (np.int8, 300, "Expected `int8`"),
        (Shape, Shape(5), "Expected `str`, got `int` - at `$.name`"),
    ],
)
def test_what_would_change_is_refused_with_the_cure(annotation, value, words):
    with pytest.raises(Unencodable) as refusal:
        through_a_step(annotation, value)
    assert words in str(refusal.value)
    assert "hunter2" not in str(refusal.value)


def test_attributes_beside_the_fields_are_kept_or_made_again_and_are_never_shown():
    session = holding({"token": Decimal(7)})
    assert session.shout == "ADA"
    data, back = through_a_step(Session, session)
    assert (back._held, back._lock.locked(), back.shout) == ({"token": Decimal(7)}, False, "ADA")
    assert "token" not in str(jsonable(codec.decode(data)))
    assert b"token" not in codec.encode_for_readers(session)
    assert through_a_step(Line, Line(5, 100))[1].doubled == 1000
    assert through_a_step(Rule, Rule("a"))[1].compiled.match("a")


def test_links_back_to_a_parent_are_refused_quickly():
    root = Node(children=[Node() for _ in range(200)])
    for child in root.children:
        child._parent = root
    with pytest.raises(InvalidInput, match=r"at \$.children\[0\].*_parent"):
        through_a_step(Node, root)


def test_a_default_that_validation_drew_is_the_same_in_every_replay():
    order = create_model("Order", id=(uuid.UUID, Field(default_factory=uuid.uuid4)))
    data, live = signature(order).store_result({}, must_keep_class=True)
    assert signature(order).decode_result(data) == live


def test_plain_data_is_stored_as_it_is_if_its_model_cannot_be_and_holds_no_secret():
    with pytest.warns(UserWarning, match="Pattern"):
        assert through_a_step(create_model("Filter", by=(re.Pattern, ...)), {"by": "a+"})[1].by.match("aa")
    with pytest.warns(UserWarning, match="SecretStr"), pytest.raises(Unencodable, match="in the clear"):
        through_a_step(create_model("Key", key=(SecretStr, ...)), {"key": "hunter2"})


def test_a_secret_field_that_is_filled_from_a_secret_is_stored_as_its_name(set_secret):
    login = create_model("Login", password=(SecretStr, ...))
    with pytest.warns(UserWarning, match="SecretStr"):
        data, back = through_a_step(login, login(password=set_secret("correct horse").reveal()))
    assert back.password.get_secret_value() == "correct horse"
    assert b"horse" not in data
    assert jsonable(codec.decode(data)) == {"password": "[secret:API_KEY]"}


def test_a_secret_in_the_name_of_an_extra_field_is_not_stored(set_secret):
    class Loose(BaseModel, extra="allow"):
        pass

    value = Loose(**{set_secret("correct horse").reveal(): Colour.RED})
    data, back = through_a_step(Loose, value)
    assert (exactly(back), b"horse" in data) == (exactly(value), False)


# Between deploys


def later(name="Price", **fields):
    cls = create_model(name, **fields)
    return signature(cls).decode_result(through_a_step(Price, Price(cents=5, note="7"))[0])


def test_a_model_that_gained_lost_or_retyped_a_field_or_was_renamed_is_not_validated_again():
    cents = (Hundredfold, ...)
    gained = later(cents=cents, note=(str, ""), tags=(list, Field(default_factory=list)))
    assert (dict(gained), gained.model_fields_set) == ({"cents": 500, "note": "7", "tags": []}, {"cents", "note"})
    assert dict(later(cents=cents)) == {"cents": 500}
    assert dict(later("Cost", cents=cents)) == {"cents": 500}
    assert dict(later(cents=(Hundredfold | None, ...), note=(Decimal, ...))) == {"cents": 500, "note": Decimal(7)}
    moved = later(cents=cents, remark=(str, Field("", validation_alias="note")))
    assert dict(moved) == {"cents": 500, "remark": "7"}


@pytest.mark.parametrize(
    ("fields", "words"), [({"currency": (str, ...)}, "currency: Field required"), ({"note": (list, ...)}, "$.note")]
)
def test_a_model_that_no_longer_fits_says_which_field(fields, words):
    with pytest.raises(Misfit, match=re.escape(words)):
        later(cents=(int, ...), **fields)


def test_a_dataclass_that_gained_a_field_keeps_the_stored_ones():
    def post_init(self):
        self.cents *= 100
        self.unit = "cent"

    fields = [("cents", int), ("unit", str, field(init=False)), ("note", str, "none")]
    cls = make_dataclass("Line", fields, namespace={"__post_init__": post_init})
    back = signature(cls).decode_result(through_a_step(Line, Line(5, 100))[0])
    assert vars(back) == {"cents": 500, "unit": "cent", "note": "none", "doubled": 1000}


def test_a_subclass_that_is_not_loaded_never_passes_for_its_base():
    data, _ = through_a_step(Pet, DOG)
    with pytest.raises(Misfit, match="Dog is not loaded here"):
        signature(create_model("Pet", name=(str, ...))).decode_result(data)


def test_a_model_that_the_first_release_stored_is_validated_as_it_was_then():
    assert signature(Price).decode_result(codec.encode_for_readers(PRICE)).cents == 50_000


# From outside


def test_json_and_objects_of_other_classes_are_validated_and_the_same_class_is_not():
    convert = converter(Price)
    assert convert(codec.decode(codec.JSON + b'{"cents": 5}')).cents == 500
    assert convert(codec.decode(codec.encode(create_model("Mine", cents=(int, ...))(cents=5)))).cents == 500
    assert convert(codec.decode(codec.encode(PRICE))).cents == 500
    assert converter(Cents)(codec.decode(codec.encode(Cents(5)))).root == 500
    assert converter(Bill)({"totals": [[500, "EUR"]]}) == Bill([EUROS])
    assert converter(Invoice)({"total": [500, "EUR"]}) == Invoice(total=EUROS)


def test_a_senders_namesake_is_validated_and_a_class_that_moved_is_not():
    def sent(annotation):
        return codec.decode(codec.encode(create_model("Price", __module__="web", cents=(annotation, ...))(cents=5)))

    assert converter(Price)(sent(int)).cents == converter(Price)(sent(Hundredfold)).cents == 500


def test_a_signal_keeps_the_classes_inside_a_plain_dataclass():
    box = Box([Colour.RED, Shape("a")])
    assert exactly(converter(Box)(codec.decode(encode_message(box, "The signal")))) == exactly(box)


def test_a_validator_that_stumbles_is_a_refusal():
    picky = create_model("Picky", n=(Annotated[int, pydantic.BeforeValidator(lambda given: given["n"])], ...))
    with pytest.raises(Unencodable, match="a validator raised KeyError"):
        through_a_step(picky, {"n": {}})


def test_fields_that_are_passed_on_keep_their_marks_until_they_are_changed():
    owner = Owner(pet=DOG, anything=[Colour.RED, PRICE])
    assert exactly(converter(Owner)(codec.decode(codec.encode(codec.decode(codec.encode(owner)))))) == exactly(owner)
    fields = codec.decode(through_a_step(Price, PRICE)[0])
    assert converter(Price)(codec.decode(codec.encode(fields))).cents == 500
    fields["cents"] = 7
    assert converter(Price)(codec.decode(codec.encode(fields))).cents == 700


@pytest.mark.parametrize("flags", [0, Flag.LABEL])
@pytest.mark.parametrize("path", ["this:s", "builtins:print", "threading:Thread", f"{__name__}:Trap"])
def test_stored_bytes_import_nothing_and_call_nothing_but_a_storable_class(path, flags):
    owner = codec.decode(codec.encode(Owner(pet=DOG)))
    pack = msgspec.msgpack.encode
    forged = pack(msgspec.msgpack.Ext(5, pack(["Forged", {"root": "x"}, Marks(path, flags)])))
    owner["anything"] = codec.decode(codec.MSGPACK + forged)
    with pytest.raises(Misfit, match="is not loaded here"):
        converter(Owner)(owner)
    assert "this" not in sys.modules


class Trap:
    def __new__(cls, *_):
        pytest.fail("It was called.")


# register


def test_a_registration_that_loses_something_or_raises_is_refused():
    perdure.register(Money, encode=lambda m: m.cents, decode=lambda v: Money(v, "USD"))
    with pytest.raises(Unencodable, match="the registered decode of Money does not undo its encode"):
        through_a_step(Money, EUROS)
    perdure.register(Money, encode=lambda m: m.pence, decode=Money)
    with pytest.raises(Unencodable, match="Its registered encode raised AttributeError"):
        through_a_step(Money, EUROS)
    with pytest.raises(InvalidInput, match="takes a class"):
        perdure.register(EUROS, encode=str, decode=str)


def test_a_library_s_classes_can_be_registered():
    perdure.register(np.ndarray, encode=np.ndarray.tolist, decode=np.array)
    perdure.register(Fraction, encode=str, decode=Fraction)
    array, third = through_a_step(tuple[np.ndarray, Fraction], (np.arange(3), Fraction(1, 3)))[1]
    assert (array.tolist(), third) == ([0, 1, 2], Fraction(1, 3))
    assert jsonable(preview({"third": third})) == {"third": "1/3"}


def test_registering_a_storable_class_changes_no_fingerprint_and_its_old_values_open():
    before, old = identify(Shape("a"), "It")[0], codec.encode(Shape("a"))
    perdure.register(Shape, encode=lambda shape: shape.name, decode=Shape)
    assert identify(Shape("a"), "It")[0] == before
    assert signature(Shape).decode_result(old) == through_a_step(Shape, Shape("a"))[1] == Shape("a")
    assert identify(EUROS, "It")[0] != identify(Money(1, "EUR"), "It")[0]


# The warning


class Sized(Protocol):
    size: int


@pytest.mark.parametrize("annotation", [pd.DataFrame, list[np.ndarray] | None, Box[complex], threading.Thread])
def test_a_return_type_that_can_never_be_stored_draws_a_warning(annotation):
    with pytest.warns(UserWarning, match='step "load" names .*, which cannot be stored'):
        _ = signature(annotation).convert_result


def test_one_that_can_be_draws_none():
    with warnings.catch_warnings(action="error"):
        for annotation in [*(case[0] for case in EQUAL), Any, object, None, Sized, perdure.Secret, pydantic.HttpUrl]:
            _ = signature(annotation).convert_result


@pytest.mark.skipif(sys.version_info < (3, 12), reason="needs the type statement")
def test_an_alias_may_name_itself():
    names = {"__name__": __name__}
    exec("type Tree[T] = T | list[Tree[T]]", names)
    assert through_a_step(names["Tree"][Price], [PRICE, [PRICE]])[1] == [PRICE, [PRICE]]
