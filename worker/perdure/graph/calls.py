"""Checking a step that has `use`: what it calls, and its arguments."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

from perdure.actions.fields import field_problems
from perdure.actions.simple import moment
from perdure.engine.signature import Signature
from perdure.graph import catalog, queries
from perdure.graph.arguments import misfit, named_parameters
from perdure.graph.capabilities import MESSAGE_ACTIONS
from perdure.graph.document import Action, Call
from perdure.graph.findings import Findings, text
from perdure.graph.parsed_step import ParsedStep
from perdure.graph.source import Map
from perdure.graph.templates import is_constant
from perdure.graph.values import BadExpression
from perdure.model import units
from perdure.model.errors import AppError, InvalidInput, did_you_mean
from perdure.model.permits import capability_of, limit_from
from perdure.model.typed import Misfit

_OPTIONS: dict[str, Callable[[Any, str], Any]] = {
    "retries": functools.partial(units.count, least=0),
    "backoff": units.seconds,
    "timeout": units.positive_seconds,
    "stall": units.positive_seconds,
}
# For arguments whose annotation says too little.
_CHECKS: dict[str, Callable[[Any, str], Any]] = {
    **_OPTIONS,
    "for": units.seconds,
    "until": lambda value, _: moment(value),
    "approval_timeout": units.seconds,
}


class CallChecker:
    def __init__(self, findings: Findings, steps: Collection[str], step: ParsedStep, given: Map) -> None:
        self._findings = findings
        self._steps = steps
        self._step = step
        self._given = given
        self._subject = str(step)
        self._arguments = Map(given.line_of("with"))
        if isinstance(given.get("with"), Map):
            self._arguments = given["with"]
        elif given.get("with") is not None:
            findings.add(given.lines["with"], f"{step}: with must be a mapping of arguments by their names.")

    def node(self) -> Action | Call:
        findings, step, given = self._findings, self._step, self._given
        step.reads += findings.reads(self._arguments, given.line, self._subject)
        options = {key: findings.parse(given, key, read, self._subject) for key, read in _OPTIONS.items()}
        options["limit"] = findings.parse(given, "limit", self._limit, self._subject)
        options = {key: value for key, value in options.items() if value is not None}
        use = findings.parse(given, "use", text, self._subject)
        # Documents could use a step of one of these names before there were such actions, and they still mean that.
        if use in catalog.BUILT_IN and not (use in MESSAGE_ACTIONS and use in self._steps):
            return self._action(use, options)
        if use is not None and use not in self._steps:
            advice = did_you_mean(use, [*catalog.BUILT_IN, *self._steps]) or (
                " For a @step of yours, start a worker that has it, or pass --app."
            )
            findings.add(given.lines["use"], f'{step} uses "{use}", which is no action and no known step.{advice}')
        elif use is not None and isinstance(self._steps, Mapping):
            signature = self._steps[use].signature
            is_open = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
            self._fit(use, named_parameters(self._steps[use]), signature, is_open=is_open)
            if any(p.kind is p.POSITIONAL_ONLY and p.default is p.empty for p in signature.parameters.values()):
                findings.add(given.lines["use"], f"{step}: {use} has a positional-only parameter, and with has names.")
        return Call(name=step.name, use=use or "", arguments=self._arguments, options=options)

    def _limit(self, given: Any, _key: str) -> Any:
        if not isinstance(given, str) or capability_of(given) not in self._steps:
            limit_from(given)
        return given

    def _action(self, use: str, options: dict[str, Any]) -> Action:
        parameters, arguments = catalog.parameters(use), self._arguments
        for key in options:
            if key not in parameters:
                self._findings.add(self._given.lines[key], f"{self._step}: {use} takes no {key}.")
            elif key in arguments:
                self._findings.add(self._given.lines[key], f"{self._step} has {key} twice, here and under with.")
        own = {key for key in parameters if key in _CHECKS or (use, key) in (("agent", "tools"), ("form", "fields"))}
        if "limit" in parameters:
            own.add("limit")
            self._findings.parse(arguments, "limit", self._limit, self._subject)
        self._fit(use, parameters, Signature(catalog.action(use), use), is_open=False, unchecked=own)
        for key in own & _CHECKS.keys():
            if is_constant(arguments.get(key)):
                self._findings.parse(arguments, key, _CHECKS[key], self._subject)
        node = Action(name=self._step.name, use=use, arguments={**arguments, **options})
        match use:
            case "delay" if ("for" in arguments) == ("until" in arguments):
                self._findings.add(arguments.line, f"{self._step} needs either for or until under with.")
            case "form" if "fields" in arguments:
                self._check_fields(arguments["fields"])
            case "agent":
                self._check_tools()
            case "sql" | "db_read" if isinstance(arguments.get("query"), str):
                self._bind(node)
        return node

    def _fit(
        self,
        use: str,
        parameters: Mapping[str, inspect.Parameter],
        signature: Signature,
        *,
        is_open: bool,
        unchecked: Collection[str] = (),
    ) -> None:
        arguments = self._arguments
        if not is_open:
            self._findings.keys(arguments, parameters, f"{self._step}: {use}", "argument")
        for key, parameter in parameters.items():
            if key not in arguments:
                if parameter.default is parameter.empty and not self._is_misspelt(key, parameters):
                    self._findings.add(arguments.line, f'{self._step}: {use} needs the argument "{key}" under with.')
            elif key not in unchecked and is_constant(arguments[key]):
                try:
                    with suppress(AppError):  # an annotation that nothing can be checked against
                        signature.converter(parameter.name)(arguments[key])
                except Misfit as error:
                    message = f'the argument "{key}" does not fit {use}: {misfit(error, key)}.'
                    self._findings.add(arguments.lines[key], f"{self._step}: {message}")

    def _is_misspelt(self, key: str, known: Collection[str]) -> bool:
        return any(did_you_mean(given, [key]) for given in self._arguments if given not in known)

    def _check_fields(self, fields: Any) -> None:
        known = {k: v for k, v in fields.items() if is_constant(v)} if isinstance(fields, Map) else fields
        for name, sentence in field_problems(known) if is_constant(known) else ():
            line = fields.line_of(name) if name else self._arguments.lines["fields"]
            self._findings.add(line, f"{self._step}: {sentence}")

    def _check_tools(self) -> None:
        tools, line = self._arguments.get("tools", []), self._arguments.line_of("tools")
        if not isinstance(tools, list) or not all(isinstance(tool, str) for tool in tools):
            return self._findings.add(line, f"{self._step}: tools must be a list of the names of your steps.")
        for tool in tools:
            if tool not in self._steps:
                advice = did_you_mean(tool, self._steps)
                self._findings.add(line, f'{self._step} has the tool "{tool}", which is no known step.{advice}')
        approve = self._arguments.get("approve")
        for name in approve if isinstance(approve, list) and is_constant(approve) else ():
            if name not in tools:
                message = f'{self._step}: approve names "{name}", which is not a tool.{did_you_mean(str(name), tools)}'
                self._findings.add(self._arguments.lines["approve"], message)
        return None

    def _bind(self, node: Action) -> None:
        params = node.arguments.get("params") or {}
        try:
            query, bound = queries.bind(node.arguments["query"], params if isinstance(params, dict) else ())
            if bound and not isinstance(params, dict):
                raise InvalidInput("beside a query with expressions, params must be written out as a mapping.")
        except BadExpression:
            return None  # it has been reported
        except InvalidInput as error:
            return self._findings.add(self._arguments.lines["query"], f"{self._step}: {error}")
        node.arguments |= {"query": query, "params": params | bound} if bound else {}
        if node.use == "sql":
            tables = node.arguments.get("tables")
            shadowed = {name.lower() for name in tables} if isinstance(tables, dict) else set()
            self._step.mentions = [word for word in queries.words(query) if word not in shadowed]
        return None
