"""What an agent puts in the run's stream, and the actions' part in limits."""

import pytest

import perdure
from perdure import flow, step
from perdure.actions import agent, http
from perdure.model import secrets
from tests.support.chat import calls, chunks, events, says
from tests.support.web import Answer


@pytest.fixture(autouse=True)
def no_known_secrets(monkeypatch):
    """Text that could begin a secret is held back, so one that an earlier test used would cut the pieces elsewhere."""
    monkeypatch.setattr(secrets.current(), "known", secrets.Finder())


@step
async def find_order() -> str:
    """Finds the order."""
    return "A-17"


@flow
async def asks(options: dict) -> str:
    return (await agent("Help", model="small", tools=[find_order], **options))["text"]


def streamed(simulator, **options):
    return list(simulator.start(asks({"stream": True, **options})).stream())


def test_the_text_comes_piece_by_piece_without_reasoning_or_tool_calls(simulator, chat):
    chat.script(calls(("find_order", {})), says("It is sent.", reasoning="Hm."))
    assert [(item.step, item.value) for item in streamed(simulator)] == [
        ("agent/turn#2", piece) for piece in ("It ", "is ", "sen", "t.")
    ]
    assert streamed(simulator, stream=False) == []


def test_an_answer_that_breaks_off_is_reset(simulator, chat):
    chat.script([events(*chunks(says("Well, I"), {})[:3]), says("Yes.")])
    assert [item.reset or item.value for item in streamed(simulator, retries=1)] == ["Wel", "l, ", True, "Yes", "."]


def test_the_answer_of_a_server_that_does_not_stream_comes_whole(simulator, chat):
    chat.script(Answer(says("All at once.")))
    assert [item.value for item in streamed(simulator)] == ["All at once."]


def test_a_secret_that_the_model_repeats_in_pieces_is_censored(simulator, chat, token):
    chat.script(says(f"Use {token}, not s3c"))
    items = streamed(simulator, api_key=perdure.secret("ACTION_TOKEN"))
    assert "".join(item.value for item in items) == "Use [secret:ACTION_TOKEN], not s3c"


def test_an_agent_that_does_not_stream_cannot_have_a_stall(simulator, chat):
    with pytest.raises(perdure.RunFailed, match="Give it stream=True"):
        simulator.run(asks({"stall": 5}))


def test_a_retry_after_header_delays_the_other_runs_requests(simulator, web):
    url = web.on("/", Answer(status=429, headers={"Retry-After": "120"}), "ok")
    text = f"name: doc\nsteps:\n  - {{name: a, use: http, with: {{url: '{url}'}}, limit: {{name: api, rate: 9/s}}}}\n"
    loaded, began = simulator.load(text), simulator.now
    assert simulator.start(loaded()).error.provider_status == 429

    @flow
    async def in_code() -> str:
        return (await http(url, limit=perdure.Limit("api", rate="9/s")))["body"]

    assert simulator.run(in_code()) == "ok"
    assert (simulator.now - began).total_seconds() == 120
