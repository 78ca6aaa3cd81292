"""A step while it is being checked: where it stands in the document, and what it refers to."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from perdure.graph.document import Loop, Node
from perdure.graph.expressions import Read


@dataclass(eq=False)
class ParsedStep:
    name: str
    line: int
    parent: ParsedStep | None
    siblings: list[ParsedStep]  # its own list, itself included
    position: int
    node: Node = field(init=False)
    reads: list[tuple[int, Read]] = field(default_factory=list)
    tested: list[tuple[int, Read]] = field(default_factory=list)  # those of its reads that are in a `when`
    needs: list[tuple[int, str]] | None = None  # as written
    mentions: list[str] = field(default_factory=list)  # the words of its query, in lower case

    def __str__(self) -> str:
        return f'step "{self.name}"' if self.name else "the step"

    def outwards(self) -> Iterator[ParsedStep]:
        """Yields this step, its parent and so on."""
        step: ParsedStep | None = self
        while step:
            yield step
            step = step.parent

    def loops(self) -> list[ParsedStep]:
        """The loops that this step is inside, the outermost last."""
        return [step for step in self.outwards() if step is not self and isinstance(step.node, Loop)]
