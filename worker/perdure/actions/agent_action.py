"""`agent`: a model and its tools in a loop, with a step for each turn and each call."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from perdure.actions.agent_tools import Toolbox
from perdure.actions.chat import Conversation, Reply, Turn
from perdure.engine.groups import group, override
from perdure.engine.scope import flow_scope
from perdure.engine.steps.step import Step
from perdure.engine.waits.connections import Connection
from perdure.model import units
from perdure.model.errors import InvalidInput, StepError
from perdure.model.permits import Limit
from perdure.model.secrets import Secret
from perdure.model.units import Duration


async def agent(
    prompt: str,
    *,
    model: str,
    system: str | None = None,
    tools: Sequence[Step[..., Any]] = (),
    approve: Sequence[str] = (),
    approval_timeout: Duration | None = None,
    base_url: str | None = None,
    api_key: str | Secret | Connection | None = None,
    options: Mapping[str, Any] | None = None,
    stream: bool = False,
    max_turns: int = 20,
    input_price: float = 0.0,
    output_price: float = 0.0,
    name: str = "agent",
    retries: int = 0,
    backoff: Duration = 1.0,
    timeout: Duration | None = 600.0,
    stall: Duration | None = None,
    limit: Limit | None = None,
) -> dict[str, Any]:
    """Lets a model call `tools` until it answers. Returns `text`, `turns`, `input_tokens`, `output_tokens`, `cost`.

    A call of a tool named in `approve` waits for a person. Prices are per million tokens. `options` are further
    fields of each request, such as `temperature`. `retries`, `backoff`, `timeout`, `stall` and `limit` are for
    each turn of the model; a tool keeps its own. With `stream`, the model's text goes to the run's stream as it is
    written.
    """
    flow_scope("perdure.actions.agent")
    _check(prompt, model, options or {}, input_price, output_price)
    if stall is not None and not stream:
        raise InvalidInput(
            "An agent shows that it is alive by streaming. Give it stream=True, or timeout in place of stall."
        )
    units.count(max_turns, "max_turns")
    toolbox = Toolbox(tools, approve, approval_timeout)
    conversation = Conversation(
        base_url=base_url,
        api_key=api_key,
        tools=[tool.definition() for tool in toolbox.tools.values()],
        options=options or {},
        input_price=float(input_price),
        output_price=float(output_price),
        stream=stream,
    )
    take_turn = conversation.turn.options(retries=retries, backoff=backoff, timeout=timeout, stall=stall, limit=limit)
    written = {"prompt": prompt, "model": model}

    async def converse() -> dict[str, Any]:
        asked, messages = written | override(), conversation.messages
        if system:
            messages.append({"role": "system", "content": system})
        messages.append({"role": "user", "content": asked["prompt"]})
        turns = [await take_turn(asked["model"], asked["prompt"])]
        while True:
            messages.append(turns[-1]["message"])
            reply = msgspec.convert(messages[-1], Reply)
            if not reply.tool_calls:
                return _outcome(reply.text, turns)
            if len(turns) >= max_turns:  # before the calls, whose results the model would never see
                message = f'The agent "{name}" has no answer after {max_turns} turns. Raise max_turns, or ask for less.'
                raise StepError(message, code="TOO_MANY_TURNS", retryable=False)
            for call in reply.tool_calls:
                answer = await toolbox.answer(call.function)
                messages.append({"role": "tool", "tool_call_id": call.id, "content": answer})
            turns.append(await take_turn(asked["model"]))

    return await group(name, converse, input=written)


def _check(prompt: object, model: object, options: Mapping[str, Any], *prices: float) -> None:
    for what, text in (("prompt", prompt), ("model", model)):
        if not isinstance(text, str) or not text:
            raise InvalidInput(f"An agent's {what} must be non-empty text, got {text!r:.80}.")
    if taken := options.keys() & {"model", "messages", "tools", "stream"}:
        raise InvalidInput(f'An agent sets "{min(taken)}" itself, so its options cannot.')
    for price in prices:
        if not isinstance(price, int | float) or not 0 <= price < math.inf:
            raise InvalidInput(f"A price per million tokens must be a number that is not negative, got {price!r}.")


def _outcome(text: str, turns: list[Turn]) -> dict[str, Any]:
    return {
        "text": text,
        "turns": len(turns),
        "input_tokens": sum(turn["input_tokens"] for turn in turns),
        "output_tokens": sum(turn["output_tokens"] for turn in turns),
        "cost": math.fsum(turn["cost"] for turn in turns),
    }
