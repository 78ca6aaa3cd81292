"""An exception is stored without pickle, and raised again in its own class."""

import json
import subprocess
import threading
from dataclasses import dataclass
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pytest
import requests
from hypothesis import given

from perdure.model import codec, failures
from perdure.model.errors import ErrorInfo, RunFailed, StepError, StepTimeout
from perdure.model.limits import INLINE_VALUE
from tests.model.strategies import any_text, exactly, seeded, values


@dataclass
class Card:
    last4: str


class Declined(Exception):
    def __init__(self, card: Card, amount: Decimal):
        super().__init__(f"{card.last4} cannot pay {amount}")
        self.card = card
        self.amount = amount


class Throttled(StepError):
    def __init__(self, *, seconds):
        super().__init__("Slow down", code="RATE_LIMIT", provider_status=429, retry_after=seconds)


class NeedsItsSocket(Exception):
    def __init__(self):
        self.socket = object()

    def __str__(self):
        return f"{type(self.socket).__name__} is closed"


def caught(function):
    with pytest.raises(Exception) as raised:
        function()
    return raised.value


def stored(error):
    return failures.encode_failure(error, failures.describe(error, "charge"))


@pytest.mark.parametrize(
    "error",
    [
        Declined(Card("4242"), Decimal("9.50")),
        Throttled(seconds=3),
        StepTimeout("Too slow", code="TIMEOUT"),
        RunFailed("id", ErrorInfo("CODE", "message")),
        KeyError("a"),
        FileNotFoundError(2, "No such file", "a.txt"),
        subprocess.CalledProcessError(1, ["make"], b"output"),
        caught(lambda: json.loads("{")),
        caught(b"\xff".decode),
    ],
    ids=lambda error: type(error).__name__,
)
def test_an_exception_comes_back_with_its_class_text_and_attributes(error):
    again = failures.rebuild(stored(error))
    assert (type(again), str(again), vars(again)) == (type(error), str(error), vars(error))


@seeded
@given(any_text, values)
def test_any_message_and_detail_come_back_and_the_report_is_storable(message, detail):
    data = stored(StepError(message, detail=detail))
    again = failures.rebuild(data)
    assert (again.message, exactly(again.detail)) == (message, exactly(detail))
    assert b"\0" not in failures.decode_error(data).message.encode()


def test_a_large_exception_is_cut_and_keeps_its_class_and_attributes():
    data = stored(caught((b"\xff" * 10**6).decode))
    assert len(data) < INLINE_VALUE
    assert type(failures.rebuild(data)) is UnicodeDecodeError
    again = failures.rebuild(stored(StepError("x" * 10**6, detail=range)))
    assert (again.message[-15:], again.detail) == ("characters cut]", "<class 'range'>")


def local_error():
    class Local(Exception):
        pass

    return Local("inside")


@pytest.mark.parametrize("error", [local_error(), NeedsItsSocket(), StopIteration(1), SystemExit(3)])
def test_one_that_cannot_be_rebuilt_becomes_a_step_error_with_its_name_and_text(error):
    again = failures.rebuild(stored(error))
    assert (type(again), again.code, again.message) == (StepError, type(error).__name__, str(error))


def test_a_stored_name_that_is_no_exception_is_never_made():
    fields = codec.decode(stored(KeyError("a")))
    fields["exception"] |= {"module": "builtins", "name": "list"}
    assert type(failures.rebuild(codec.encode(fields))) is StepError


def test_the_report_has_the_structured_fields_and_only_the_users_frames():
    assert failures.describe(Throttled(seconds=3), "charge") == ErrorInfo(
        "RATE_LIMIT", "Slow down", 429, True, step="charge"
    )
    assert failures.retry_after(Throttled(seconds="2m")) == 120
    assert failures.retry_after(Throttled(seconds="soon")) == 0
    trace = failures.describe(caught(lambda: codec.encode(1j))).traceback
    assert "test_failures.py" in trace
    assert "codec.py" not in trace


class Failures(ExceptionGroup):
    pass


def test_a_group_comes_back_with_its_members_and_is_retried_only_if_all_may_be():
    final = StepError("No", code="DECLINED", retryable=False)
    group = Failures("outer", [KeyError("a"), ExceptionGroup("inner", [Throttled(seconds=3), final])])
    assert repr(failures.rebuild(stored(group))) == repr(group)
    info = failures.describe(group, "charge")
    assert (info.code, info.message, info.retryable) == ("DECLINED", "No (and 2 more in the group)", False)
    rest = group.subgroup(lambda error: error is not final and not isinstance(error, ExceptionGroup))
    assert (failures.describe(rest, "charge").retryable, failures.retry_after(rest)) == (True, 3)


def test_a_huge_or_deep_group_is_cut_and_still_matches_every_class():
    group = ExceptionGroup("wide", [*(KeyError("k" * 1000) for _ in range(2000)), OSError()])
    for _ in range(60):
        group = ExceptionGroup("deep", [group])
    data = stored(group)
    assert len(data) < 8 * INLINE_VALUE
    assert set(map(type, failures.leaves(failures.rebuild(data)))) == {KeyError, OSError}


class Refuses(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(429)
        self.send_header("Retry-After", "7")
        self.send_header("Set-Cookie", "session=hunter2")
        self.end_headers()
        self.wfile.write(b'{"error": "slow down"}')


@pytest.mark.parametrize("library", [httpx, requests], ids=["httpx", "requests"])
def test_an_http_error_keeps_its_status_headers_and_body_and_says_what_it_lacks(library, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Refuses) as server:
        threading.Thread(target=server.handle_request).start()
        error = caught(library.get(f"http://127.0.0.1:{server.server_port}/").raise_for_status)
    data = stored(error)
    again = failures.rebuild(data)
    assert (type(again), str(again), bool(again.response)) == (type(error), str(error), bool(error.response))
    response = again.response
    assert (response.status_code, response.headers["Retry-After"], response.json()) == (
        429,
        "7",
        {"error": "slow down"},
    )
    assert b"hunter2" not in data
    with pytest.raises(AttributeError, match=r"response\.elapsed was not kept .*StepError\(\.\.\., detail="):
        _ = response.elapsed
    with pytest.raises(AttributeError, match=r"request\.method was not kept"):
        _ = again.request.method
