"""A scripted model behind `/v1/chat/completions`, which is as strict about requests as the published format."""

import json
import re

from tests.support.web import Answer

INPUT_TOKENS, OUTPUT_TOKENS = 1000, 100


def says(text, finish_reason="stop", **more):
    message = {"role": "assistant", "content": text, "refusal": None, "annotations": [], **more}
    return {
        "id": "chatcmpl-1",
        "object": "chat.completion",
        "created": 1893456000,
        "model": "scripted",
        "choices": [{"index": 0, "message": message, "logprobs": None, "finish_reason": finish_reason}],
        "usage": {
            "prompt_tokens": INPUT_TOKENS,
            "completion_tokens": OUTPUT_TOKENS,
            "total_tokens": INPUT_TOKENS + OUTPUT_TOKENS,
        },
    }


def calls(*pairs, **more):
    """Each pair is a tool's name and its arguments. Text is sent as it is, so it may be broken."""
    tool_calls = [
        {
            "id": f"call_{number}",
            "type": "function",
            "function": {"name": name, "arguments": given if isinstance(given, str) else json.dumps(given)},
        }
        for number, (name, given) in enumerate(pairs)
    ]
    return says(None, "tool_calls", tool_calls=tool_calls, **more)


class Chat:
    def __init__(self, web):
        self.web = web
        self.url = f"{web.url}/v1"
        self._turns = []
        web.on("/v1/chat/completions", self._complete)

    def script(self, *turns):
        """The conversation so far picks the turn. A list gives its answers in order when one is asked for again."""
        self._turns = [list(turn) if isinstance(turn, list) else [turn] for turn in turns]

    @property
    def requests(self):
        return [asked.json for asked in self.web.requests]

    @property
    def turns_asked(self):
        return [_turn_of(request) + 1 for request in self.requests]

    @property
    def told(self):
        """What the tools answered, as of the last request."""
        return [message["content"] for message in self.requests[-1]["messages"] if message["role"] == "tool"]

    def _complete(self, asked):
        try:
            assert (asked.method, asked.headers["Content-Type"]) == ("POST", "application/json")
            _check(asked.json)
        except (AssertionError, KeyError) as error:
            return Answer({"error": {"message": repr(error), "type": "invalid_request_error"}}, 400)
        answers = self._turns[_turn_of(asked.json)]
        answer = answers.pop(0) if len(answers) > 1 else answers[0]
        return events(*chunks(answer, asked.json)) if asked.json.get("stream") and isinstance(answer, dict) else answer


def chunks(completion, request):
    """A completion as it is streamed: text and arguments in pieces of three characters, and the usage last."""

    def pieces(text):
        return re.findall(".{1,3}", text or "", re.DOTALL)

    (choice,) = completion["choices"]
    message = choice["message"]
    deltas = [{"role": "assistant", "content": "" if message["content"] else None}]
    deltas += [{field: piece} for field in ("reasoning", "content", "refusal") for piece in pieces(message.get(field))]
    for index, call in enumerate(message.get("tool_calls", ())):
        deltas.append({"tool_calls": [call | {"index": index, "function": call["function"] | {"arguments": ""}}]})
        arguments = pieces(call["function"]["arguments"])
        deltas += [{"tool_calls": [{"index": index, "function": {"arguments": piece}}]} for piece in arguments]
    choices = [{"index": 0, "delta": delta, "finish_reason": None} for delta in deltas]
    choices.append({"index": 0, "delta": {}, "finish_reason": choice["finish_reason"]})
    empty = completion | {"object": "chat.completion.chunk", "choices": [], "usage": None}
    usage = [empty | {"usage": completion["usage"]}] if request.get("stream_options", {}).get("include_usage") else []
    return [*(empty | {"choices": [one]} for one in choices), *usage, "[DONE]"]


def events(*values):
    lines = (value if isinstance(value, str) else json.dumps(value, ensure_ascii=False) for value in values)
    body = ": keep-alive\n\n" + "".join(f"data: {line}\r\n\r\n" for line in lines)
    return Answer(body.encode(), headers={"Content-Type": "text/event-stream"})


def _turn_of(request):
    return sum(message["role"] == "assistant" for message in request["messages"])


def _check(request):
    assert isinstance(request["model"], str) and request["messages"]
    assert request.get("tools") != [], "tools must not be empty"
    for tool in request.get("tools", ()):
        assert tool["type"] == "function" and tool["function"]["parameters"]["type"] == "object"
        assert re.fullmatch(r"[a-zA-Z0-9_-]{1,64}", tool["function"]["name"])
    unanswered = []
    for message in request["messages"]:
        assert message["role"] in ("system", "user", "assistant", "tool")
        assert isinstance(message["content"], str) or message["tool_calls"]
        if message["role"] == "tool":
            assert message["tool_call_id"] in unanswered, "a tool message must answer a call"
            unanswered.remove(message["tool_call_id"])
        else:
            assert not unanswered, "every call must be answered before the next message"
            unanswered = [call["id"] for call in message.get("tool_calls", ())]
    assert not unanswered, "every call must be answered"
