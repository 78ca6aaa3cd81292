"""From a document's text to all of its problems, or to what can be published."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import msgspec

from perdure.actions.fields import field_problems
from perdure.engine.flow_options import exclusive_path
from perdure.graph import source
from perdure.graph.capabilities import FORMAT, MESSAGE_ACTIONS
from perdure.graph.document import Action, Call, Document, encode, walk
from perdure.graph.findings import Findings, text
from perdure.graph.flows import DocumentFlow
from perdure.graph.nodes import NodeChecker
from perdure.graph.ordering import Ordering
from perdure.graph.parsed_step import ParsedStep
from perdure.graph.source import Map, Seq, Unreadable
from perdure.model import units
from perdure.model.documents import Checked, Compiled
from perdure.model.errors import InvalidInput, did_you_mean
from perdure.model.permits import capability_of
from perdure.model.text import check_identifier
from perdure.model.triggers import Manual, Poll, Trigger, parse_trigger, stored_triggers, trigger_problems


def _amount(value: Any, key: str) -> Any:
    if type(value) not in (int, float) or not 0 < value < math.inf:
        raise InvalidInput(f"{key} must be a number above 0, got {value!r:.60}.")
    return value


def _exclusive(value: Any, key: str) -> Any:
    exclusive_path(value, "wait")
    return value


# As `@flow` takes them.
OPTIONS: dict[str, Callable[[Any, str], Any]] = {
    "queue": check_identifier,
    "isolation": units.isolation,
    "timeout": units.positive_seconds,
    "concurrency": units.count,
    "concurrency_key": text,
    "rate": lambda value, _: units.rate(value),
    "max_parallel_steps": units.count,
    "max_steps": units.count,
    "max_runs_per_minute": units.count,
    "spend_cap": _amount,
    "spend_period": units.positive_seconds,
    "exclusive": _exclusive,
    "overlap": text,
    "deadline": units.positive_seconds,
    "on_failure": check_identifier,
}
KEYS = ("name", "description", "trigger", "input", "steps", "output", *OPTIONS, "$schema")
_LIMITS = ("timeout", "max_parallel_steps", "max_steps")


class Reading(NamedTuple):
    """As much of a document as could be made out."""

    document: Document
    options: dict[str, Any]
    triggers: list[Trigger]
    parsed_steps: list[ParsedStep]


def check(text: str, file: str, steps: Collection[str]) -> Checked:
    """`steps` names the user's steps. If it maps each name to its Step, their arguments are checked too."""
    findings = Findings(file)
    reading = read(text, findings, steps)
    name = (reading and reading.document.name) or None
    if reading is None or findings.problems:
        return Checked(name, findings.problems)
    return Checked(name, [], _compile(reading))


def read(written: str, findings: Findings, steps: Collection[str]) -> Reading | None:
    try:
        given = source.read(written, findings.add)
        if not isinstance(given, Map):
            found = "is empty" if given is None else "is not a mapping"
            raise Unreadable(1, f"the document {found}. It needs a name, and a list of steps.")
        return _document(given, findings, steps)
    except Unreadable as error:
        findings.end_with(error)
        return None


def _document(given: Map, findings: Findings, steps: Collection[str]) -> Reading:
    checker = NodeChecker(findings, steps)
    nodes = checker.block(given, "steps", None)
    # Keys that begin with x- are free, for holding anchors.
    findings.keys(given, [*KEYS, *(key for key in given if key.startswith("x-"))], "the document")
    if given.get("name") is None:
        findings.add(given.line, "the document needs a name.")
    name = findings.parse(given, "name", check_identifier)
    findings.parse(given, "description", text)
    options = {key: value for key, parse in OPTIONS.items() if (value := findings.parse(given, key, parse)) is not None}
    if "overlap" in options and ("exclusive" in options or given.get("exclusive") in (None, False)):
        findings.parse(given, "overlap", lambda overlap, _: exclusive_path(options.get("exclusive"), overlap))
    triggers = _triggers(given, findings, steps)
    fields = _input(given, findings, triggers)

    ordering = Ordering(findings, checker.parsed_steps, fields)
    ordering.check_steps()
    ordering.check_output(findings.reads(given.get("output"), given.line_of("output"), "output"))
    limits = {key: options[key] for key in _LIMITS if key in options}
    output = given.get("output", msgspec.UNSET)
    document = Document(name=name or "", input=fields, limits=limits, steps=nodes, output=output)
    return Reading(document, options, triggers, checker.parsed_steps)


def _triggers(given: Map, findings: Findings, steps: Collection[str]) -> list[Trigger]:
    written, line = given.get("trigger"), given.line_of("trigger")
    listed = zip(written, written.lines, strict=True) if isinstance(written, Seq) else [(written, line)]
    triggers = []
    for one, at in listed if written is not None else ():
        lines = one.lines if isinstance(one, Map) else {}
        problems = trigger_problems(one)
        for path, sentence in problems:
            findings.add(lines.get(path[0], at) if path else at, sentence)
        if not problems:
            triggers.append(trigger := parse_trigger(one))
            if isinstance(trigger, Poll) and isinstance(name := trigger.function, str) and name not in steps:
                findings.add(
                    lines["function"], f'the poll\'s function "{name}" is no known step.{did_you_mean(name, steps)}'
                )
    findings.parse(given, "trigger", lambda *_: stored_triggers(None, triggers))
    return triggers


def _input(given: Map, findings: Findings, triggers: list[Trigger]) -> dict[str, Any] | None:
    if (fields := given.get("input")) is None:
        return None
    for name, sentence in field_problems(fields):
        findings.add(fields.line_of(name) if name else given.lines["input"], f"input: {sentence}")
    if not all(isinstance(trigger, Manual) for trigger in triggers):
        findings.add(given.lines["input"], "input describes a manual start, and this trigger brings its own.")
        return None
    if not isinstance(fields, Map):
        return None
    for option in ("concurrency_key", "exclusive"):
        if isinstance(path := given.get(option), str) and (field := path.partition(".")[0]) not in fields:
            message = f'{option} names "{field}", which is not a field of the input.{did_you_mean(field, fields)}'
            findings.add(given.lines[option], message)
    return fields


def _compile(reading: Reading) -> Compiled:
    document, nodes = reading.document, list(walk(reading.document.steps))
    options = {key: value for key, value in reading.options.items() if key not in _LIMITS}
    spec = DocumentFlow(document, trigger=reading.triggers, **options).spec
    uses = {node.use for node in nodes if isinstance(node, Call)}
    uses |= {MESSAGE_ACTIONS.get(node.use, node.use) for node in nodes if isinstance(node, Action)}
    for node in nodes:
        if isinstance(node, Action) and node.use == "agent":
            uses.update(node.arguments.get("tools", ()))
        if isinstance(node, Action | Call):
            limit = (node.options if isinstance(node, Call) else node.arguments).get("limit")
            uses.update([capability_of(limit)] if isinstance(limit, str) else ())
    return Compiled(spec, encode(document), [FORMAT, *sorted(uses)])
