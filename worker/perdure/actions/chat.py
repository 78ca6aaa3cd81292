"""A conversation with a model behind an OpenAI-compatible `/chat/completions`."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict
from urllib.parse import urlsplit

import msgspec

from perdure.actions.chat_stream import read_stream
from perdure.actions.http_client.exchange import read_whole, send_and_read
from perdure.actions.http_client.request import Arguments
from perdure.engine.context import spend
from perdure.engine.run_logging import log
from perdure.engine.steps.step import step
from perdure.engine.waits.connections import Connection
from perdure.model.errors import StepError
from perdure.model.secrets import Secret

Message = dict[str, Any]

# OpenAI's reasons come first. The others are what compatible servers say for the same thing.
_FINISHED = ("stop", "tool_calls", "eos", "eos_token", "end_turn", "stop_sequence", "tool_use")
_CUT_OFF = ("length", "model_length", "max_tokens")


class Function(msgspec.Struct):
    name: str
    arguments: Any = None  # JSON text; some servers parse it first


class ToolCall(msgspec.Struct):
    id: str
    function: Function


class _Part(msgspec.Struct):
    type: str
    text: str = ""


class Reply(msgspec.Struct):
    """What is read of the model's message."""

    content: str | list[_Part] | None = None
    tool_calls: list[ToolCall] | None = None
    refusal: str | None = None

    @property
    def text(self) -> str:
        if isinstance(self.content, list):
            return "".join(part.text for part in self.content if part.type == "text")
        return self.content or ""


class _Choice(msgspec.Struct):
    message: Message
    finish_reason: str | None = None
    error: Any = None


class _Usage(msgspec.Struct):
    prompt_tokens: int | None = None
    completion_tokens: int | None = None


class _Completion(msgspec.Struct):
    choices: list[_Choice]
    usage: _Usage | None = None
    error: Any = None


class Turn(TypedDict):
    message: Message
    input_tokens: int
    output_tokens: int
    cost: float


@dataclass(kw_only=True)
class Conversation:
    """Flow code rebuilds `messages` from the log, so no turn has to log the ones before it."""

    base_url: str | None
    api_key: str | Secret | Connection | None
    tools: list[dict[str, Any]]
    options: Mapping[str, Any]
    input_price: float
    output_price: float
    stream: bool
    messages: list[Message] = field(default_factory=list)

    @step
    async def turn(self, model: str, prompt: str | None = None) -> Turn:
        """Asks for the next message. The first turn's input has the prompt, so that replay notices another one."""
        body = {**self.options, "model": model, "messages": self.messages}
        if self.tools:  # an empty list is refused
            body["tools"] = self.tools
        if self.stream:  # without the option, a stream reports no usage
            body = {"stream_options": {"include_usage": True}, **body, "stream": True}
        response = await send_and_read({**self._endpoint(), "json": body}, read_stream if self.stream else read_whole)
        answer = response["body"]
        try:
            completion = msgspec.convert(answer, _Completion)
            # An answer that is of no use is paid for all the same.
            turn = self._pay(completion.usage)
            choice = completion.choices[0]
            reply = msgspec.convert(choice.message, Reply)
        except (msgspec.ValidationError, IndexError) as error:
            if isinstance(answer, dict) and answer.get("error"):
                raise _unfinished(model, _reported(answer["error"]), answer) from None
            message = f"The answer of {model} is not a chat completion: {error}."
            raise StepError(message, code="BAD_RESPONSE", detail=answer) from None
        _check(reply, choice.finish_reason, choice.error or completion.error, model)
        turn["message"] = _as_request(choice.message)
        return turn

    def _endpoint(self) -> Arguments:
        base_url, key = self.base_url, self.api_key
        if base_url is None:
            base_url = os.environ.get("OPENAI_BASE_URL")
            # The environment's key is for the environment's endpoint alone.
            if key is None and os.environ.get("OPENAI_API_KEY"):
                key = Secret("OPENAI_API_KEY")
        if not base_url:
            message = "The agent has no endpoint. Give it base_url, or set OPENAI_BASE_URL for the worker."
            raise StepError(message, code="INVALID_INPUT", retryable=False)
        base = urlsplit(base_url)
        url = base._replace(path=f"{base.path.rstrip('/')}/chat/completions").geturl()
        return {"url": url} if key is None else {"url": url, "auth": key}

    def _pay(self, usage: _Usage | None) -> Turn:
        """Counts the cost as spent, and returns a turn that has no message yet."""
        taken, given = (usage.prompt_tokens, usage.completion_tokens) if usage else (None, None)
        if taken is None and given is None and (self.input_price or self.output_price):
            log.warning("The endpoint reported no token usage, so this turn counts as free.")
        if cost := ((taken or 0) * self.input_price + (given or 0) * self.output_price) / 1e6:
            spend(cost)
        return Turn(message={}, input_tokens=taken or 0, output_tokens=given or 0, cost=cost)


def _check(reply: Reply, finish_reason: str | None, error: Any, model: str) -> None:
    """Raises unless the model finished. A server that fails halfway has already sent the status 200."""
    reason = (finish_reason or "").lower()
    if reply.refusal or reason == "content_filter":
        message = f"{model} refused: {reply.refusal or 'a content filter stopped its answer.'}"
        raise StepError(message, code="MODEL_REFUSED", retryable=False)
    if error:
        raise _unfinished(model, _reported(error), reply.text)
    if reason in _CUT_OFF:
        message = f"The answer of {model} was cut off at its token limit. Raise that in options, or ask for less."
        raise StepError(message, code="MODEL_CUT_OFF", retryable=False, detail=reply.text)
    if reason not in _FINISHED:
        cause = f"its finish_reason is {finish_reason!r:.60}" if reason else "it has no finish_reason"
        raise _unfinished(model, cause, reply.text)
    if reason.startswith("tool") and not reply.tool_calls:
        raise _unfinished(model, "it stopped to call a tool, and names none", reply.text)


def _reported(error: Any) -> str:
    return f"the server reported {error.get('message', error) if isinstance(error, dict) else error!r:.300}"


def _unfinished(model: str, cause: str, detail: Any) -> StepError:
    return StepError(f"The answer of {model} is not finished: {cause}.", code="BAD_RESPONSE", detail=detail)


def _as_request(message: Message) -> Message:
    """The model's message as the next request holds it.

    Fields that are unknown here go back to the server, which may keep a model's reasoning in them.
    """
    kept = {key: value for key, value in message.items() if value not in (None, []) and key != "annotations"}
    for call in kept.get("tool_calls", ()):
        call["type"] = call.get("type") or "function"
        if not isinstance(arguments := call["function"].get("arguments") or {}, str):
            call["function"]["arguments"] = json.dumps(arguments)
    return {"content": None, **kept, "role": "assistant"}
