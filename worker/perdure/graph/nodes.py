"""Checking the shape of steps, loops and routers, and making nodes of them."""

from __future__ import annotations

import functools
from collections.abc import Collection
from typing import Any

from perdure.graph import catalog
from perdure.graph.calls import CallChecker
from perdure.graph.document import Action, Branch, Call, Loop, Node, Router
from perdure.graph.expressions import Expression
from perdure.graph.findings import Findings, text
from perdure.graph.parsed_step import ParsedStep
from perdure.graph.source import Map, Seq, Unreadable
from perdure.graph.templates import split
from perdure.graph.values import BadExpression
from perdure.model import units
from perdure.model.errors import InvalidInput
from perdure.model.text import check_identifier
from perdure.model.triggers import flag

COMMON_KEYS = ("name", "description", "needs", "continue_on_failure")
KEYS = {
    "use": ("use", "with", *catalog.OPTIONS, "notify"),
    "loop": ("loop", "steps", "parallel", "batch"),
    "router": ("router", "match"),
}
BRANCH_KEYS = ("when", "steps")
MOST_PARALLEL = 10_000
_MOST_STEPS = 1_000


class NodeChecker:
    def __init__(self, findings: Findings, steps: Collection[str]) -> None:
        self._findings = findings
        self._steps = steps
        self.parsed_steps: list[ParsedStep] = []  # as they are written

    def block(self, owner: Map, key: str, parent: ParsedStep | None) -> list[Node]:
        listed = owner.get(key)
        if not isinstance(listed, Seq) or not listed:
            self._findings.add(owner.line_of(key), f"{parent or 'the document'} needs {key}: a list of steps.")
            return []
        siblings: list[ParsedStep] = []
        for given, line in zip(listed, listed.lines, strict=True):
            if not isinstance(given, Map):
                self._findings.add(line, f"a step is a mapping such as {{name: fetch, use: http}}, got {given!r:.60}.")
                continue
            if len(self.parsed_steps) == _MOST_STEPS:
                raise Unreadable(line, f"the document has more than {_MOST_STEPS:,} steps. Use loops, or child flows.")
            step = ParsedStep(self._name(given), line, parent, siblings, len(siblings))
            siblings.append(step)
            self.parsed_steps.append(step)
            step.node = self._node(step, given)
            step.node.continue_on_failure = bool(self._findings.parse(given, "continue_on_failure", flag, str(step)))
            step.needs = self._findings.parse(given, "needs", functools.partial(_needs, given), str(step))
            self._findings.parse(given, "description", text, str(step))
        return [step.node for step in siblings]

    def _name(self, given: Map) -> str:
        if given.get("name") is None:
            self._findings.add(given.line, "the step needs a name.")
        self._findings.parse(given, "name", _step_name)
        return given["name"] if isinstance(given.get("name"), str) else ""

    def _node(self, step: ParsedStep, given: Map) -> Node:
        kinds = [kind for kind in KEYS if given.get(kind) is not None]
        known = [key for kind in (kinds or KEYS) for key in KEYS[kind]]
        self._findings.keys(given, [*COMMON_KEYS, *known], str(step))
        if len(kinds) != 1:
            found = f", and has {' and '.join(kinds)}" if kinds else ""
            self._findings.add(step.line, f"{step} needs one of use, loop and router{found}.")
        match kinds:
            case ["use", *_]:
                return self._call(step, given)
            case ["loop", *_]:
                return self._loop(step, given)
            case ["router"]:
                return self._router(step, given)
        return Call(name=step.name, use="")

    def _call(self, step: ParsedStep, given: Map) -> Node:
        node = CallChecker(self._findings, self._steps, step, given).node()
        if "notify" in given:
            if isinstance(node, Action) and node.use in catalog.QUESTIONS:
                node.notify = self.block(given, "notify", step)
            else:
                self._findings.add(given.lines["notify"], f"{step}: only approval, form and connection take notify.")
        return node

    def _loop(self, step: ParsedStep, given: Map) -> Loop:
        over, line = given["loop"], given.lines["loop"]
        step.reads += self._findings.reads(over, line, str(step))
        if not isinstance(over, list) and not _is_one_expression(over):
            self._findings.add(line, f'{step}: loop takes a list, or one expression such as "{{{{ trigger.items }}}}".')
        return Loop(
            name=step.name,
            over=over,
            parallel=self._findings.parse(given, "parallel", _parallel, str(step)) or 1,
            batch=self._findings.parse(given, "batch", units.count, str(step)),
            steps=self.block(given, "steps", step),
        )

    def _router(self, step: ParsedStep, given: Map) -> Router:
        listed = given["router"]
        every_match = self._findings.parse(given, "match", _match, str(step)) == "all"
        node = Router(name=step.name, every_match=every_match, branches=[])
        if not isinstance(listed, Seq) or not listed or not all(isinstance(branch, Map) for branch in listed):
            self._findings.add(given.lines["router"], f"{step}: router takes a list of branches, with when and steps.")
            return node
        for branch in listed:
            self._findings.keys(branch, BRANCH_KEYS, f"a branch of {step}")
            if "when" in branch:
                self._check_condition(step, branch["when"], branch.lines["when"])
            elif branch is not listed[-1] and branch.keys() <= set(BRANCH_KEYS):
                self._findings.add(branch.line, f"{step}: a branch with no when means otherwise, so it comes last.")
            node.branches.append(Branch(when=branch.get("when"), steps=self.block(branch, "steps", step)))
        return node

    def _check_condition(self, step: ParsedStep, when: Any, line: int) -> None:
        reads = self._findings.reads(when, line, str(step))
        step.reads += reads
        step.tested += reads
        # Text is true whatever it says.
        if not isinstance(when, bool) and not _is_one_expression(when):
            self._findings.add(line, f'{step}: when takes one whole expression, such as "{{{{ trigger.total > 5 }}}}".')


def _is_one_expression(value: Any) -> bool:
    try:
        return isinstance(value, str) and [type(part) for part in split(value)] == [Expression]
    except BadExpression:
        return True  # it has been reported


def _step_name(name: Any, _key: str) -> str:
    if not isinstance(name, str) or not name.isidentifier():
        raise InvalidInput(
            f"the step name {name!r:.60} must start with a letter and hold only letters, digits and _, "
            "so that steps.NAME can read it."
        )
    return check_identifier(name, "A step's name")


def _needs(step: Map, needs: Any, _key: str) -> list[tuple[int, str]]:
    if isinstance(needs, str):
        return [(step.lines["needs"], needs)]
    if not isinstance(needs, Seq) or not all(isinstance(name, str) for name in needs):
        raise InvalidInput(f"needs must be a list of the names of steps, got {needs!r:.60}.")
    return list(zip(needs.lines, needs, strict=True))


def _parallel(value: Any, key: str) -> int:
    if type(value) is not int or not 1 <= value <= MOST_PARALLEL:
        raise InvalidInput(f"{key} must be a whole number from 1 to {MOST_PARALLEL:,}, got {value!r:.60}.")
    return value


def _match(value: Any, key: str) -> Any:
    if value not in ("first", "all"):
        raise InvalidInput(f"{key} must be first or all, got {value!r:.60}.")
    return value
