"""What an agent sends and accepts, checked against the official `openai` package."""

import json
from typing import Annotated, Any, Literal

import jsonschema
import openai
import pydantic
import pytest
from openai.types.chat import ChatCompletion, ChatCompletionChunk, CompletionCreateParams

from perdure import step
from tests.actions.test_agent import asking
from tests.support.chat import calls, chunks, events, says

REQUEST = jsonschema.Draft202012Validator(pydantic.TypeAdapter(CompletionCreateParams).json_schema())
both_ways = pytest.mark.parametrize("stream", [False, True], ids=["whole", "streamed"])
CALLS = calls(("find", {"order_id": "Ä\u2028"}), ("refund", {"cents": 5}), reasoning="Let me look.")


@both_ways
def test_every_request_fits_the_official_types(simulator, chat, stream):
    chat.script(CALLS, says("Größe 😀\n\ndata: done"))
    result = simulator.run(asking(system="Be brief.", options={"temperature": 0}, stream=stream))
    assert (result["text"], result["input_tokens"], result["turns"]) == ("Größe 😀\n\ndata: done", 2000, 2)
    for request in chat.requests:
        REQUEST.validate(request)
    assert chat.requests[1]["messages"][2]["reasoning"] == "Let me look."


def test_a_stream_is_put_together_as_the_official_client_does_it(simulator, chat):
    chat.script(CALLS, says("Done."))
    ChatCompletion.model_validate(CALLS)
    for chunk in chunks(CALLS, {"stream_options": {"include_usage": True}})[:-1]:
        ChatCompletionChunk.model_validate(chunk)
    with (
        openai.OpenAI(
            base_url=chat.url, api_key="none", http_client=openai.DefaultHttpxClient(trust_env=False)
        ) as client,
        client.chat.completions.stream(model="small", messages=[{"role": "user", "content": "Help"}]) as stream,
    ):
        theirs = stream.get_final_completion().choices[0].message.tool_calls

    simulator.run(asking(stream=True))
    assert chat.requests[-1]["messages"][1]["tool_calls"] == [
        {
            "id": call.id,
            "type": call.type,
            "function": {"name": call.function.name, "arguments": call.function.arguments},
        }
        for call in theirs
    ]


def test_a_looser_servers_message_goes_back_in_the_official_form(simulator, chat):
    loose = says(None, "stop", tool_calls=[{"id": "a", "function": {"name": "find", "arguments": {"order_id": "A"}}}])
    chat.script(loose | {"usage": {"prompt_tokens": None}}, says("Done.", "eos"))
    assert simulator.run(asking())["text"] == "Done."
    REQUEST.validate(chat.requests[1])


def test_streamed_calls_that_share_an_index_are_told_apart_by_their_ids(simulator, chat):
    whole = [
        {"choices": [{"delta": {"tool_calls": [call | {"index": 0}]}}]}
        for call in CALLS["choices"][0]["message"]["tool_calls"]
    ]
    chat.script(events(*whole, {"choices": [{"finish_reason": "tool_calls"}]}), says("Done."))
    simulator.run(asking(stream=True))
    assert chat.told[1] == "Refunded."


@both_ways
@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (says("The refund is", "error"), "its finish_reason is 'error'"),
        (says("The refund is", "insufficient_system_resource"), "insufficient_system_resource"),
        (says("The refund is", None), "no finish_reason"),
        (says("The refund is") | {"error": {"message": "Overloaded"}}, "reported 'Overloaded'"),
        (says("I will call", "tool_calls"), "names none"),
        (says(None, "abort", tool_calls=CALLS["choices"][0]["message"]["tool_calls"]), "'abort'"),
    ],
)
def test_only_a_finished_answer_is_an_answer(simulator, chat, stream, answer, cause):
    chat.script(answer)
    run = simulator.start(asking(stream=stream, output_price=10))
    assert (run.error.code, run.error.retryable, run.spent) == ("BAD_RESPONSE", True, pytest.approx(0.001))
    assert cause in run.error.message and len(run.steps) == 2

    chat.script([answer, says("The refund is made.")])
    assert simulator.run(asking(stream=stream, retries=1))["text"] == "The refund is made."


def test_a_stream_that_breaks_off_anywhere_before_its_finish_is_no_answer(simulator, chat):
    whole = events(*chunks(says("It is made."), {}))
    finish = whole.body.index(b'"stop"')
    for cut in range(0, finish, 97):
        chat.script(type(whole)(whole.body[:cut], headers=whole.headers))
        assert simulator.start(asking(stream=True)).error.code == "BAD_RESPONSE"


@both_ways
def test_another_servers_word_for_the_token_limit_is_not_retried(simulator, chat, stream):
    chat.script(says("The refund is", "model_length"))
    assert simulator.start(asking(stream=stream, retries=1)).error.code == "MODEL_CUT_OFF"


class Cat(pydantic.BaseModel):
    kind: Literal["cat"]
    toys: list


class Dog(pydantic.BaseModel):
    kind: Literal["dog"]
    place: tuple[float, float]


class Owner(pydantic.BaseModel):
    pet: Annotated[Cat | Dog, pydantic.Field(discriminator="kind")]
    note: dict = {"type": "array"}


def arrays_in(node):
    if isinstance(node, dict):
        yield from [node] * (node.get("type") == "array")
        node = [value for key, value in node.items() if key != "default"]
    for member in node if isinstance(node, list) else ():
        yield from arrays_in(member)


def test_every_array_in_a_tools_schema_has_items_and_still_allows_what_the_tool_takes(simulator, chat):
    @step
    def plan(
        bare: list, anything: list[Any], unique: set, nested: dict[str, list[list]], pair: tuple[int, str],
        open: tuple, maybe: list | None, owner: Owner,
    ) -> str:  # fmt: skip
        return "Planned."

    given = {"bare": [1, "a"], "anything": [None], "unique": [1], "nested": {"a": [[1]]}, "pair": [1, "a"], "open": [1]}
    given |= {"maybe": None, "owner": {"pet": {"kind": "dog", "place": [1, 2]}}}
    chat.script(calls(("plan", given)), says("Done."))
    simulator.run(asking(tools=[plan]))
    schema = chat.requests[0]["tools"][0]["function"]["parameters"]

    arrays = list(arrays_in(schema))
    assert len(arrays) == 10 and all(isinstance(array["items"], dict) for array in arrays)
    assert "#/" not in json.dumps(schema)
    assert schema["properties"]["owner"]["properties"]["note"]["default"] == {"type": "array"}
    jsonschema.validate(given, schema)
    assert chat.told == ["Planned."]
