"""Steps as a model's tools: describing them, and answering the model's calls of them."""

from __future__ import annotations

import inspect
import json
import re
from collections.abc import Collection, Sequence
from typing import Any

import msgspec

from perdure.actions.chat import Function
from perdure.actions.tool_schemas import parameter_schema
from perdure.engine.run_logging import log
from perdure.engine.steps.step import Step
from perdure.engine.waits.approvals import approval
from perdure.model import units
from perdure.model.errors import InvalidInput, did_you_mean
from perdure.model.inputs import Parameters
from perdure.model.jsonio import to_text
from perdure.model.text import readable
from perdure.model.units import Duration

_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")
_MAX_ANSWER = 100_000  # characters; more would crowd the conversation out of most models


class Tool:
    def __init__(self, step: Step[..., Any]) -> None:
        if not isinstance(step, Step):
            raise InvalidInput(f"A tool must be a @step, so that a crash does not repeat it; got {step!r}.")
        if not _NAME.fullmatch(step.name):
            raise InvalidInput(
                f'The tool "{step.name}" needs another name: models take up to 64 ASCII letters, digits, "_" and "-".'
            )
        self.step = step
        every = step.signature.parameters.values()
        if any(p.kind is p.POSITIONAL_ONLY for p in every):
            raise InvalidInput(f'The tool "{step.name}" has a positional-only parameter, and a model passes names.')
        self._names = [p.name for p in every if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        self.parameters = Parameters(
            step.name,
            {name: step.signature.converter(name) for name in self._names},
            [p.name for p in every if p.name in self._names and p.default is p.empty],
            open_ended=any(p.kind is p.VAR_KEYWORD for p in every),
        )

    def definition(self) -> dict[str, Any]:
        properties = {name: parameter_schema(self.step.signature.annotation(name)) for name in self._names}
        function = {
            "name": self.step.name,
            "description": inspect.cleandoc(self.step.function.__doc__ or ""),
            "parameters": self.parameters.schema(properties),
        }
        return {"type": "function", "function": function}


class Toolbox:
    def __init__(self, steps: Sequence[Step[..., Any]], approve: Collection[str], timeout: Duration | None) -> None:
        self.tools: dict[str, Tool] = {}
        for tool in map(Tool, steps):
            if self.tools.setdefault(tool.step.name, tool) is not tool:
                raise InvalidInput(f'Two tools are named "{tool.step.name}".')
        # A misspelt name would let the tool run without approval.
        for name in approve:
            if name not in self.tools:
                raise InvalidInput(f"approve names {name!r}, which is not a tool.{did_you_mean(str(name), self.tools)}")
        self._approve = frozenset(approve)
        self._timeout = None if timeout is None else units.seconds(timeout, "approval_timeout")

    async def answer(self, call: Function) -> str:
        """What the model is told: the tool's result, or why there is none. It holds no secret."""
        try:
            tool, given = self._find(call.name), _parse(call.arguments)
            arguments = tool.parameters.convert(given)
        except InvalidInput as error:
            log.warning("The model's call of %s was sent back: %s", call.name, error)
            return readable(f"Error: {error}")
        if call.name in self._approve and (refusal := await self._ask(call.name, given)):
            return readable(f"Error: {refusal}")
        try:
            result = await tool.step(**arguments)
        except Exception as error:
            return readable(f"Error: {call.name} failed with {type(error).__name__}: {error}")
        return readable(to_text(result), _MAX_ANSWER)

    def _find(self, name: str) -> Tool:
        if name not in self.tools:
            raise InvalidInput(f'There is no tool "{name}". The tools are: {", ".join(self.tools) or "none"}.')
        return self.tools[name]

    async def _ask(self, name: str, arguments: Any) -> str | None:
        """Why the call may not be made, if it may not."""
        title = f"Call {name} with {json.dumps(arguments, ensure_ascii=False)}?"
        try:
            decision = await approval(title, timeout=self._timeout)
        except TimeoutError:
            return "Nobody approved this call in time, so it was not made."
        if decision:
            return None
        return f"A person rejected this call, so it was not made. {decision.comment or ''}".strip()


def _parse(arguments: Any) -> Any:
    if not isinstance(arguments, str):
        return {} if arguments is None else arguments
    try:
        return msgspec.json.decode(arguments.strip() or "{}")
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InvalidInput(f"The arguments are not valid JSON: {error}.") from None
