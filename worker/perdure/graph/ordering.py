"""Checking what steps refer to, and working out which wait for which.

A step waits only for steps of its own list. What a nested step needs from outside, its parent waits for.
"""

from __future__ import annotations

from collections.abc import Collection

from perdure.graph.document import Action, Call, Router, awaited
from perdure.graph.expressions import Read
from perdure.graph.findings import Findings
from perdure.graph.parsed_step import ParsedStep
from perdure.model.errors import did_you_mean

_MAY_GIVE_A_TABLE = ("read", "sql", "db_read", "value", "flow")


class Ordering:
    def __init__(self, findings: Findings, parsed_steps: list[ParsedStep], inputs: Collection[str] | None) -> None:
        self._findings = findings
        self._parsed_steps = parsed_steps
        self._inputs = inputs
        self._named: dict[str, ParsedStep] = {}
        self._awaited: dict[str, set[str]] = {}

    def check_steps(self) -> None:
        """Fills in each node's `needs` and `tables`."""
        for step in self._parsed_steps:
            if step.name and (first := self._named.setdefault(step.name, step)) is not step:
                self._findings.add(step.line, f"{step} has the name of the step on line {first.line}. Rename one.")
        for step in self._parsed_steps:
            self._add_written_needs(step)
        self._trace()
        for step in self._parsed_steps:
            for line, read in step.reads:
                self._check_read(step, line, read)
            self._add_tables(step)
        self._trace()
        self._find_cycles()
        for step in self._parsed_steps:
            step.node.needs.sort()

    def check_output(self, reads: list[tuple[int, Read]]) -> None:
        for line, read in reads:
            if read.root != "steps":
                self._check_name(None, line, read)
            elif read.keys:
                self._find(None, line, f"output reads steps.{read.keys[0]}", str(read.keys[0]), "steps.")

    def _trace(self) -> None:
        for step in self._parsed_steps:
            if step.position == 0:
                self._awaited |= awaited([sibling.node for sibling in step.siblings])

    def _add_written_needs(self, step: ParsedStep) -> None:
        if step.needs is None and step.position:
            _wait(step, step.siblings[step.position - 1])
        for line, name in step.needs or ():
            what = f'{step} needs "{name}"'
            if (target := self._find(step, line, what, name)) and (pair := self._pair(step, target, line, what)):
                _wait(*pair)

    def _check_read(self, step: ParsedStep, line: int, read: Read) -> None:
        if read.root != "steps":
            return self._check_name(step, line, read)
        if not read.keys:
            return self._findings.add(line, f"{step} reads steps without saying which. Write steps.NAME.")
        what = f"{step} reads steps.{read.keys[0]}"
        target = self._find(step, line, what, str(read.keys[0]), "steps.")
        if target is None or (pair := self._pair(step, target, line, what)) is None:
            return None
        if self._is_before(*pair):
            _wait(*pair)
        else:
            self._findings.add(line, f"{what}, which comes later, on line {target.line}. Move it up.")
        is_decision = isinstance(target.node, Action) and target.node.use == "approval" and len(read.keys) == 1
        if is_decision and (line, read) in step.tested:
            self._findings.add(line, f"{what}, which is there also after a rejection. Test {read}.approved.")
        return None

    def _is_before(self, waiter: ParsedStep, target: ParsedStep) -> bool:
        return target.position < waiter.position or target.name in self._awaited.get(waiter.name, ())

    def _check_name(self, step: ParsedStep | None, line: int, read: Read) -> None:
        what, around = f"{step or 'output'} reads {read.root}", list(step.outwards())[1:] if step else []
        if read.root in ("item", "index") and not (step and step.loops()):
            self._findings.add(line, f"{what}, which exists only in the steps of a loop.")
        elif read.root == "link" and not any(isinstance(outer.node, Action) for outer in around):
            self._findings.add(line, f"{what}, which exists only under the notify of an approval or a form.")
        elif read.root == "trigger" and self._inputs is not None and read.keys and read.keys[0] not in self._inputs:
            advice = did_you_mean(str(read.keys[0]), self._inputs)
            self._findings.add(line, f"{what}.{read.keys[0]}, which is not a field of the input.{advice}")

    def _find(self, step: ParsedStep | None, line: int, what: str, name: str, prefix: str = "") -> ParsedStep | None:
        if (target := self._named.get(name)) is None:
            advice = did_you_mean(name, self._named).replace("mean ", f"mean {prefix}", 1)
            self._findings.add(line, f"{what}, which does not exist.{advice}")
        elif loop := _loop_hiding(target, step):
            message = f'{what}, which is inside the loop "{loop.name}". That loop gives each iteration\'s last output.'
            self._findings.add(line, message)
        else:
            return target
        return None

    def _pair(self, step: ParsedStep, target: ParsedStep, line: int, what: str) -> tuple[ParsedStep, ParsedStep] | None:
        pair = _side_by_side(step, target)
        if pair and pair[0] is not pair[1]:
            return pair
        if target is step:
            self._findings.add(line, f"{what}, which is itself.")
        elif target in step.outwards():
            self._findings.add(line, f"{what}, which it is inside, and which so has not ended yet.")
        elif step in target.outwards():
            self._findings.add(line, f"{what}, which is inside it, and so comes later.")
        else:
            self._findings.add(line, f"{what}, which is on another branch.")
        return None

    def _add_tables(self, step: ParsedStep) -> None:
        for target in self._named.values() if step.mentions else ():
            node = target.node
            may_be = isinstance(node, Call | Router) or (isinstance(node, Action) and node.use in _MAY_GIVE_A_TABLE)
            if may_be and target.name.lower() in step.mentions and not _loop_hiding(target, step):
                pair = _side_by_side(step, target)
                if pair and pair[0] is not pair[1] and self._is_before(*pair) and isinstance(step.node, Action):
                    _wait(*pair)
                    step.node.tables.append(target.name)

    def _find_cycles(self) -> None:
        reported: set[str] = set()
        for name, step in self._named.items():
            if name in self._awaited.get(name, ()) and name not in reported:
                reported |= {other for other in self._awaited[name] if name in self._awaited.get(other, ())}
                cycle = self._cycle_from(step)
                implied = any(self._named[member].needs is None for member in cycle)
                advice = " A step without needs waits for the one above it." if implied else ""
                line = step.needs[0][0] if step.needs else step.line
                self._findings.add(line, f"steps wait for each other in a cycle: {' -> '.join(cycle)}.{advice}")

    def _cycle_from(self, start: ParsedStep) -> list[str]:
        """The shortest cycle of needs that leads from `start` back to it."""
        paths, reached = [[start.name]], set()
        for path in paths:
            for need in self._named[path[-1]].node.needs:
                if need == start.name:
                    return [*path, need]
                if need not in reached and need in self._named:
                    reached.add(need)
                    paths.append([*path, need])
        return [start.name]


def _wait(waiter: ParsedStep, target: ParsedStep) -> None:
    if target.name not in (*waiter.node.needs, waiter.name):
        waiter.node.needs.append(target.name)


def _loop_hiding(target: ParsedStep, step: ParsedStep | None) -> ParsedStep | None:
    inside = step.loops() if step else []
    return next((loop for loop in reversed(target.loops()) if loop not in inside), None)


def _side_by_side(step: ParsedStep, target: ParsedStep) -> tuple[ParsedStep, ParsedStep] | None:
    """The two steps, or the steps that enclose them, at the level where they are in one list.

    For steps in different branches of a router, both are that router.
    """
    around = {id(outer.siblings): outer for outer in target.outwards()}
    return next(
        ((outer, around[id(outer.siblings)]) for outer in step.outwards() if id(outer.siblings) in around), None
    )
