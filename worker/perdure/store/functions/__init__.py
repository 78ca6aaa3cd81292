"""The source files of the schema's functions and views, and the revision that orders one build's after another's.

Each file defines one name, with its overloads and the triggers that call it. revisions.txt has a line for every state
that the files have been in, which is their digest, so a later build has a longer list. The number of lines is the
build's revision. `python -m tests.support.schema` adds a line, and nothing is installed until it has.
"""

import hashlib
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

from perdure.model.errors import SchemaMismatch

FOLDER = Path(__file__).parent
REVISIONS = "revisions.txt"


class Source(NamedTuple):
    name: str
    text: str

    @property
    def digest(self) -> str:
        return _digest(self.text)


class Revision(NamedTuple):
    number: int
    digest: str


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def digest_of(sources: list[Source]) -> str:
    return _digest("".join(source.digest for source in sorted(sources)))


@cache
def revision(folder: Path) -> Revision:
    digests = (folder / REVISIONS).read_text(encoding="utf-8").split()
    return Revision(len(digests), digests[-1])


def read(folder: Path) -> list[Source]:
    """The files, each after those that must exist before it can be created."""
    texts = {path.stem: path.read_text(encoding="utf-8") for path in sorted(folder.glob("*/[a-z]*.sql"))}
    views = {name for name, text in texts.items() if "CREATE OR REPLACE VIEW" in text}
    ordered: list[Source] = []
    seen: set[str] = set()

    def add(name: str) -> None:
        if name in seen:
            return
        seen.add(name)
        code = re.sub(r"--.*", "", texts[name])
        # PL/pgSQL looks up a function only when it calls it, but needs the row type of a view at once.
        needed = views if "LANGUAGE plpgsql" in code else texts
        for used in re.findall(r"perdure\.(\w+)", code):
            if used in needed:
                add(used)
        ordered.append(Source(name, texts[name]))

    for name in texts:
        add(name)
    return ordered


@cache
def recorded(folder: Path) -> list[Source]:
    """The files, provided that they are those of the build's revision."""
    sources = read(folder)
    if digest_of(sources) != revision(folder).digest:
        raise SchemaMismatch(
            f"The SQL functions in {folder} were edited after their last revision, so nothing was changed. "
            "In Perdure's repository, run: python -m tests.support.schema"
        )
    return sources
