"""Graph flows' documents, as far as storing and reporting them needs."""

from collections.abc import Sequence
from datetime import datetime

import msgspec

from perdure.model.errors import InvalidInput
from perdure.model.flows import FlowSpec
from perdure.model.limits import MIB

DOCUMENT_FORMAT = 1
MAX_DOCUMENT = 1 * MIB


class Problem(msgspec.Struct, frozen=True):
    """One thing that is wrong with a graph flow's document, and the file and line where it is."""

    file: str
    line: int
    message: str

    def __str__(self) -> str:
        return f"{self.file}:{self.line}: {self.message}"


class InvalidDocument(InvalidInput):
    code = "INVALID_DOCUMENT"

    def __init__(self, problems: Sequence[Problem]) -> None:
        super().__init__("\n".join(map(str, problems)))
        self.problems = list(problems)


class Compiled(msgspec.Struct, frozen=True):
    """A document with no problem, ready to be published."""

    spec: FlowSpec  # publishing gives it its version
    document: bytes  # what a worker executes; it begins with its format
    uses: list[str]


class Checked(msgspec.Struct, frozen=True):
    name: str | None  # None if not even that could be read
    problems: list[Problem]
    compiled: Compiled | None = None


class Draft(msgspec.Struct, frozen=True):
    """A document that was saved but not published, with the problems that it has."""

    name: str
    text: str
    problems: list[Problem]


class GraphInfo(msgspec.Struct, kw_only=True):
    """A graph flow: its published versions, which of them is active, and whether it is switched on."""

    name: str
    active: int | None  # the version that gets new runs
    enabled: bool
    versions: list[int]
    drafted_at: datetime | None  # None if it has no draft
