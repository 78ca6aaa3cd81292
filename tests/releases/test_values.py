"""The release and the present code agree on values: the same fingerprints, and the same fields in the same bytes."""

import json
import os
import subprocess
import sys

SCRIPT = """
import collections, dataclasses, enum, ipaddress, json, pathlib, sys, typing
import attrs, msgspec, numpy, pandas, pydantic
from perdure.engine.signature import Signature
from perdure.model import codec
from perdure.model.fingerprint import identify

class Colour(enum.Enum):
    RED = "red"

class Pet(pydantic.BaseModel, extra="allow"):
    name: str = pydantic.Field("", alias="Name")
    colours: set[Colour] = set()
    _seen: int = 1

class Dog(Pet):
    site: pydantic.AnyUrl | None = None

class Names(pydantic.RootModel[list[typing.Annotated[str, pydantic.AfterValidator(str.lower)]]]):
    pass

class Owner(pydantic.BaseModel):
    pets: list[Pet]
    names: Names

@dataclasses.dataclass
class Line:
    colour: Colour
    def __post_init__(self):
        self.hidden = 1

@attrs.define
class Parcel:
    _weight: int = attrs.field(converter=int)

class Point(msgspec.Struct, array_like=True):
    x: int

class Pair(typing.NamedTuple):
    colour: Colour

owner = Owner(pets=[Dog(Name="Rex", colours={Colour.RED}, site="https://example.com", age=3)], names=["Ada"])
results = [owner, Names(["Ada"]), Line(Colour.RED), Parcel(1), Point(1), Pair(Colour.RED), Colour.RED]
arguments = results + [
    collections.deque([1]), collections.Counter("a"), range(2), pathlib.PurePosixPath("a"), ipaddress.ip_address("::1"),
    numpy.float64(1), numpy.str_("a"), pandas.NaT, pandas.Timestamp(1), pandas.Timedelta(1),
]

def signature(value):
    def flow(): ...
    flow.__annotations__["return"] = type(value)
    return Signature(flow, "flow")

stored = sys.argv[1:] or [signature(value).store_result(value, must_keep_class=False)[0].hex() for value in results]
decoded = [codec.decode(bytes.fromhex(data)) for data in stored]
print(json.dumps({
    "fingerprints": [identify(value, "It")[0].hex() for value in arguments],
    "stored": stored,
    "fields": repr(decoded),
    "classes": [type(signature(value).convert_result(data)).__name__ for value, data in zip(results, decoded)],
}))
"""


def test_the_release_reads_todays_results_and_gives_the_same_fingerprints(release):
    def run(env, *arguments):
        return json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT, *arguments], env=os.environ | env))

    today = run({})
    assert run(release.env, *today["stored"]) == today
