"""Any Pydantic model comes back equal: classes are generated, with validators that must not run twice."""

import enum
import itertools
import operator
from collections import OrderedDict, deque
from dataclasses import make_dataclass
from datetime import date, datetime
from decimal import Decimal
from functools import reduce
from typing import Annotated, Any, NamedTuple
from uuid import UUID

import msgspec
import pydantic
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from perdure.model import codec
from perdure.model.typed import converter
from tests.model.strategies import any_text, exactly, seeded, values
from tests.model.support import through_a_step

numbers = itertools.count()


class Colour(enum.StrEnum):
    RED = "red"


class Size(enum.Enum):
    SMALL = 1
    LARGE = "red"


class Point(NamedTuple):
    x: int
    size: Size


text = st.text("ab red", max_size=4)
# Each type is an annotation and a strategy of its values.
leaves = st.sampled_from(
    [
        (int, st.integers()),
        (Annotated[int, pydantic.AfterValidator(lambda n: n * 100)], st.integers()),
        (Annotated[str, pydantic.BeforeValidator(lambda s: f"{s}!")], text),
        (Annotated[int, pydantic.AfterValidator(str)], st.integers()),
        (Annotated[int, pydantic.PlainSerializer(lambda n: -n)], st.integers()),
        (str, text),
        (float, st.floats(allow_nan=False)),
        (bool, st.booleans()),
        (bytes, st.binary(max_size=3)),
        (Decimal, st.decimals(allow_nan=False, allow_infinity=False)),
        (datetime, st.datetimes()),
        (date, st.dates()),
        (UUID, st.uuids()),
        (Colour, st.sampled_from(Colour)),
        (Size, st.sampled_from(Size)),
        (Point, st.builds(Point)),
        (set[Size], st.sets(st.sampled_from(Size))),
        (pydantic.AnyUrl, st.just(pydantic.AnyUrl("https://example.com/a"))),
        (Any, values | any_text | st.sampled_from([Colour.RED, Size.LARGE, Point(1, Size.SMALL)])),
    ]
)


def build(cls, *arguments, **keywords):
    """A union may hand a value to a member whose validator then raises. Such a value is left unvalidated."""
    try:
        return cls(*arguments, **keywords)
    except (ValueError, TypeError):
        return cls.model_construct(*arguments, **keywords)


@st.composite
def models(draw, types):
    fields, required, optional = {}, {}, {}
    for name in "abc"[: draw(st.integers(1, 3))]:
        annotation, strategy = draw(types)
        options = draw(st.sampled_from([{}, {}, {"alias": name.upper()}, {"exclude": True}]))
        has_default = draw(st.booleans())
        fields[name] = annotation, pydantic.Field(**options, **({"default": None} if has_default else {}))
        (optional if has_default else required)[options.get("alias", name)] = strategy

    config = {"frozen": draw(st.booleans()), "extra": draw(st.sampled_from(["ignore", "allow", "forbid"]))}

    class Base(pydantic.BaseModel, **config):
        _visits: list = pydantic.PrivateAttr(default_factory=list)

        def model_post_init(self, _):
            self._visits.append(Colour.RED)

        @pydantic.computed_field
        def visits(self) -> int:
            return len(self._visits)

    cls = pydantic.create_model(f"Model{next(numbers)}", __base__=Base, **fields)
    made = draw(st.sampled_from([cls, cls, pydantic.create_model(f"Sub{next(numbers)}", __base__=cls, d=(int, 4))]))
    if config["extra"] == "allow":
        optional["other"] = text | st.sampled_from(Size)
    return cls, st.fixed_dictionaries(required, optional=optional).map(lambda given: build(made, **given))


def root_model(inner):
    cls = type(f"Root{next(numbers)}", (pydantic.RootModel[inner[0]],), {"__module__": __name__})
    return cls, inner[1].map(lambda value: build(cls, value))


def union(members):
    return reduce(operator.or_, (annotation for annotation, _ in members)), st.one_of(each for _, each in members)


types = st.recursive(
    leaves,
    lambda inner: st.one_of(
        models(inner),
        inner.map(root_model),
        st.lists(inner, min_size=2, max_size=3).map(union),
        inner.map(lambda t: (list[t[0]], st.lists(t[1], max_size=2))),
        inner.map(lambda t: (deque[t[0]], st.lists(t[1], max_size=2).map(deque))),
        inner.map(lambda t: (tuple[t[0], Size], st.tuples(t[1], st.sampled_from(Size)))),
        inner.map(lambda t: (dict[Size, t[0]], st.dictionaries(st.sampled_from(Size), t[1]))),
        inner.map(lambda t: (OrderedDict[str, t[0]], st.dictionaries(text, t[1], max_size=2).map(OrderedDict))),
    ),
    max_leaves=5,
)


def in_a_dataclass(inner):
    cls = make_dataclass("Holder", [("held", inner[0])])
    return cls, st.builds(cls, inner[1])


results = st.one_of(
    models(types),
    st.lists(models(types), min_size=2, max_size=2).map(union),
    models(types).map(lambda t: (dict[str, list[t[0]]], st.fixed_dictionaries({"a": st.lists(t[1], max_size=2)}))),
    models(types).map(in_a_dataclass),
)


def extensions(data):
    found = set()

    def note(code, body):
        found.add(code)
        unpack(body)

    unpack = msgspec.msgpack.Decoder(ext_hook=note).decode
    unpack(data[1:])
    return found


@settings(seeded, max_examples=60, phases=[Phase.generate], report_multiple_bugs=False)
@given(results, st.data())
def test_a_generated_model_comes_back_exactly_and_reads_as_ever_without_its_class(result, data):
    annotation, strategy = result
    for _ in range(3):
        value = data.draw(strategy)
        stored, back = through_a_step(annotation, value)
        assert exactly(back) == exactly(value)
        assert exactly(converter(annotation)(codec.decode(codec.encode(value)))) == exactly(value)  # as a signal

        assert extensions(stored) <= set(range(1, 19))  # all that the first release knows
        assert exactly(codec.decode(stored)) == exactly(codec.decode(codec.encode_for_readers(value)))
