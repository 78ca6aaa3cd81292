"""A known secret is in nothing that is stored or shown, and a replay still gets its value."""

import base64
import contextvars
import json
from pathlib import Path
from urllib.parse import quote, quote_plus

import pytest
from hypothesis import given
from hypothesis import strategies as st

from perdure.model import codec, failures, secrets
from perdure.model.errors import Unencodable
from perdure.model.jsonio import preview, to_json
from perdure.model.limits import INLINE_VALUE
from perdure.model.text import readable
from tests.model.strategies import any_text, exactly, seeded

VALUE = 'hunter2 /+"é\\\n'
SPELLINGS = [
    VALUE,
    VALUE.strip(),
    quote(VALUE),
    quote(VALUE, safe=""),
    quote_plus(VALUE),
    repr(VALUE)[1:-1],
    json.dumps(VALUE)[1:-1],
    json.dumps(VALUE, ensure_ascii=False)[1:-1],
    base64.b64encode(VALUE.encode()).decode(),
]


@pytest.fixture(autouse=True)
def secret(set_secret):
    return set_secret(VALUE)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_common_spelling_is_censored(spelling):
    assert secrets.censor(f"<{spelling}>") == "<[secret:API_KEY]>"


@seeded
@given(st.lists(any_text | st.sampled_from([*SPELLINGS, "[secret:API_KEY]"])).map("".join), st.binary())
def test_a_stored_value_holds_no_secret_and_replays_unaltered(text, noise):
    value = [text, {text: 1}, {text}, Path(quote_plus(VALUE)), noise + text.encode(errors="replace") + noise]
    data = codec.encode(value)
    assert b"hunter2" not in data
    assert "hunter2" not in repr(codec.decode(data))
    assert exactly(codec.decode(data, reveal=True)) == exactly(value)


def test_a_secret_shows_only_its_name(secret):
    assert f"{secret} {secret!r}" == "[secret:API_KEY] [secret:API_KEY]"
    assert codec.decode(codec.encode(secret)).reveal() == VALUE


def test_a_replay_gets_the_rotated_value(set_secret):
    data = codec.encode(f"/?key={quote_plus(VALUE)}")
    set_secret("new value")
    assert codec.decode(data, reveal=True) == "/?key=new+value"


def test_a_missing_secret_is_named_and_not_retried(monkeypatch):
    data = codec.encode(VALUE)
    monkeypatch.delenv("API_KEY")
    with pytest.raises(secrets.MissingSecret, match="The secret API_KEY is not set") as missing:
        codec.decode(data, reveal=True)
    assert not failures.describe(missing.value, "charge").retryable


def test_an_exception_is_stored_without_the_secret_and_raised_with_it():
    error = ValueError(f"bad key {VALUE}")
    data = failures.encode_failure(error, failures.describe(error))
    assert b"hunter2" not in data
    assert failures.rebuild(data).args == error.args


def test_no_cut_leaves_the_start_of_a_secret():
    assert "hunter" not in readable(VALUE + "x" * 100, 7)
    assert "hunter" not in preview("x" * 73 + VALUE)
    error = ValueError(b"x" * (INLINE_VALUE // 8 - 7) + VALUE.encode() + bytes(INLINE_VALUE))
    assert b"hunter" not in failures.encode_failure(error, failures.describe(error))


def test_json_and_refusals_hold_no_secret():
    shown = json.loads(to_json([{VALUE: Path(quote_plus(VALUE))}, b"x" + VALUE.encode()]))
    assert shown[0] == {"[secret:API_KEY]": "[secret:API_KEY]"}
    assert base64.b64decode(shown[1]) == b"x[secret:API_KEY]"
    with pytest.raises(Unencodable, match=r"at \$\.\[secret:API_KEY\]"):
        codec.encode({VALUE: 1j})


@pytest.mark.parametrize("value", ["", "on", "  a \n"])
def test_a_value_too_short_to_tell_from_text_is_left_alone(set_secret, value):
    set_secret(value)
    assert secrets.censor("carry on a while") == "carry on a while"


def test_what_code_kept_of_one_workspace_is_still_censored_in_the_next(monkeypatch):
    monkeypatch.setenv("STRIPE", "sk_live_0123456789")
    monkeypatch.setenv("ROLE", "postgres")

    def serve_two():
        secrets.use_in_this_task(secrets.Stored(stamp=1))
        kept = [secrets.Secret(name).reveal() for name in ("STRIPE", "ROLE")]
        secrets.current().serve("acme")
        assert codec.decode(codec.encode(kept), reveal=True) == ["[secret:STRIPE]", "postgres"]
        secrets.current().serve("default")
        assert codec.decode(codec.encode(kept), reveal=True) == kept

    contextvars.copy_context().run(serve_two)


def test_rotating_a_short_secret_changes_no_number_that_held_it_by_chance(monkeypatch):
    monkeypatch.setenv("PIN", "4711")
    secrets.Secret("PIN")
    data = codec.encode(["DE89370447110532", "pin=4711"])
    monkeypatch.setenv("PIN", "9000")
    assert codec.decode(data, reveal=True) == ["DE89370447110532", "pin=9000"]


def test_a_token_stays_censored_while_its_step_runs_however_many_other_steps_fetch():
    class Attempt: ...

    known, running = secrets.Secrets(secrets.Stored()), Attempt()
    known.learn_token("crm", "token-of-the-slow-step", running)
    for number in range(100):
        known.learn_token("other", f"token-{number:04}", Attempt())
    assert known.known.occurs_in("token-of-the-slow-step")

    del running
    known.learn_token("other", "one-more-token")
    assert len(known.known.tokens) == 32
