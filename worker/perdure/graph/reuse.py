"""Which entries `Run.replay` copies from a graph flow's run. The document says what followed from what."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from perdure.graph.document import Action, Call, Loop, Node, awaited, blocks, decode
from perdure.model.entries import OVERRIDE, Entry, from_reusable, to_reusable
from perdure.model.errors import Refused, did_you_mean
from perdure.model.replay import reuse
from perdure.model.replay.causes import Causes


class _Stage(NamedTuple):
    node: Node
    awaited: set[str]
    inner: dict[str, _Stage]


def _plan(lists: list[list[Node]]) -> dict[str, _Stage]:
    plan: dict[str, _Stage] = {}
    for block in lists:
        waits = awaited(block)
        plan |= {node.name: _Stage(node, waits[node.name], _plan(blocks(node))) for node in block}
    return plan


def _stages(plan: dict[str, _Stage], key: str) -> Iterator[tuple[str, _Stage]]:
    """The steps of the document that a key is in, the outermost first, each with its scope."""
    scope, parts = "", iter(key.split("/"))
    while stage := plan.get(next(parts, "")):
        yield scope, stage
        scope += f"{stage.node.name}/{next(parts, '')}/" if isinstance(stage.node, Loop) else f"{stage.node.name}/"
        plan = stage.inner


class _DocumentCauses(Causes):
    def __init__(self, plan: dict[str, _Stage], ordered: list[Entry]) -> None:
        super().__init__(ordered)
        self._plan = plan

    def called(self, name: str) -> list[str]:
        """A step in a loop is done again in every iteration."""
        return [entry.key for entry in self.operations if entry.name == name]

    def first_unanswered_failure(self) -> int:
        """There is none: a document's run fails with the first failure that it does not go on from."""
        return len(self.outcomes)

    def follows(self, entry: Entry) -> bool:
        for scope, stage in _stages(self._plan, entry.key):
            sources = {*stage.awaited}
            if isinstance(stage.node, Action | Call) and not stage.inner and entry.key != scope + stage.node.name:
                sources.add(stage.node.name)  # the pages of a request, or an agent's turns, follow one another
            for source in sources:
                if scope + source in self._redone or self._spoiled.get(f"{scope}{source}/", math.inf) < entry.seen:
                    return True
        return False


def analyser(document: bytes) -> Callable[[list[Entry]], Causes]:
    return functools.partial(_DocumentCauses, _plan([decode(document).steps]))


def reusable(
    document: bytes,
    log: list[Entry],
    *,
    failed_key: str | None,
    from_step: str | None,
    renames: Mapping[str, str],
    known_steps: Collection[str] | None,
    changed_groups: Collection[str] = (),
) -> list[Entry]:
    """As `model.replay.reuse.reusable`. `document` is the old run's."""
    plan = _plan([decode(document).steps])
    seed = reuse.reusable(
        log,
        failed_key=failed_key,
        from_step=from_step,
        renames={},
        known_steps=None,
        changed_groups=changed_groups,
        analyse=functools.partial(_DocumentCauses, plan),
    )
    names = set(_names(plan))
    for old in renames:
        if old not in names:
            raise Refused(f'The run has no step "{old}" to rename.{did_you_mean(old, names)}')
    outcomes = [outcome for entry in seed if (outcome := from_reusable(entry) or entry).ordered and outcome.final]
    reused = {stage.node.name for outcome in outcomes for _, stage in _stages(plan, outcome.key)}
    reuse.check_known(reused, renames, known_steps)
    becomes: dict[str, str] = {}
    for old in sorted(reused):
        if (other := becomes.setdefault(new := renames.get(old, old), old)) != old:
            raise Refused(f'The map makes one step, "{new}", of both "{other}" and "{old}".')
    return [_renamed(entry, plan, renames) for entry in seed] if renames else seed


def _names(plan: dict[str, _Stage]) -> Iterator[str]:
    for name, stage in plan.items():
        yield from (name, *_names(stage.inner))


def _renamed(entry: Entry, plan: dict[str, _Stage], renames: Mapping[str, str]) -> Entry:
    if reusable := from_reusable(entry):
        return to_reusable(_renamed(reusable, plan, renames))
    if entry.key.startswith(OVERRIDE):
        return replace(entry, key=OVERRIDE + reuse.renamed_target(entry.key.removeprefix(OVERRIDE), renames))
    parts = entry.key.split("/")
    for scope, stage in _stages(plan, entry.key):
        parts[scope.count("/")] = renames.get(stage.node.name, stage.node.name)
    return replace(entry, key="/".join(parts))
