"""One request: what is sent, what comes back, and how it fails."""

import base64
import subprocess
import sys
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal

import pytest

import perdure
from perdure import Secret, StepError, flow, step
from perdure.actions import http
from perdure.actions.http_client.request import prepare
from tests.actions.flows import calling, keys
from tests.support.web import HANG_UP, HOLD, Answer, redirect


async def failure(*args, **kwargs):
    with pytest.raises(StepError) as raised:
        await http(*args, **kwargs)
    return raised.value


def test_a_request_is_one_step_with_the_given_name_and_a_plain_result(simulator, web):
    url = web.on("/orders", Answer({"id": 7}, 201, {"X-Part": ["a", "b"]}))
    run = simulator.start(calling(http, url, json={"cents": 900}, name="create"))

    headers = {"content-type": "application/json", "content-length": "9", "x-part": "a, b"}
    assert run.result() == {"status": 201, "headers": headers, "body": {"id": 7}}
    assert keys(run) == ["create"]
    assert run.steps[0].input == {"request": {"url": url, "json": {"cents": 900}}}
    assert [(asked.method, asked.json) for asked in web.requests] == [("POST", {"cents": 900})]


def test_importing_the_actions_loads_no_http_library():
    code = "import sys; from perdure.actions import http, agent, network; print(callable(http), *sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert loaded[0] == "True"
    assert not {"aiohttp", "yarl", "asyncpg"} & set(loaded)


@pytest.mark.parametrize(
    ("content_type", "data", "body"),
    [
        ("application/json", b'{"id": 123456789012345678901234567890}', {"id": 123456789012345678901234567890}),
        ("application/problem+json", '\ufeff["é"]'.encode(), ["é"]),
        ("application/json; charset=latin-1", b'"\xe9"', "é"),
        ("application/json", '["é"]'.encode("utf-16"), ["é"]),
        ("application/json", rb'["\ud83d"]', ["\ud83d"]),
        ("application/json", b'{"cut": ', '{"cut": '),
        ("application/json", b"", None),
        ("text/plain", b"[1]", "[1]"),
        ("text/html; charset=windows-1252", b"\x80 5", "€ 5"),
        ("application/atom+xml", "<é/>".encode(), "<é/>"),
        ("text/plain", b"caf\xe9", b"caf\xe9"),
        ("text/plain; charset=unheard-of", b"abc", b"abc"),
        ("image/png", b"PNG", b"PNG"),
    ],
)
def test_a_body_is_json_or_else_text_or_else_bytes(simulator, web, content_type, data, body):
    url = web.on("/", Answer(data, headers={"Content-Type": content_type}))
    assert simulator.run(calling(http, url))["body"] == body


@dataclass
class Line:
    price: Decimal
    due: date


@pytest.mark.parametrize(
    ("given", "content_type", "sent"),
    [
        ({}, None, b""),
        (
            {"json": [Line(Decimal("1.10"), date(2030, 1, 2))]},
            "application/json",
            b'[{"price":"1.10","due":"2030-01-02"}]',
        ),
        ({"json": {}}, "application/json", b"{}"),
        ({"form": {"a": "b&c=d", "n": [1, 2]}}, "application/x-www-form-urlencoded", b"a=b%26c%3Dd&n=1&n=2"),
        ({"body": "é"}, "text/plain; charset=utf-8", "é".encode()),
        ({"body": b"\x00", "headers": {"CONTENT-TYPE": "image/png"}}, "image/png", b"\x00"),
    ],
)
async def test_a_body_is_sent_with_its_type(web, given, content_type, sent):
    await http(web.on("/", "ok"), method="put", **given)
    [asked] = web.requests
    assert (asked.method, asked.headers["Content-Type"], asked.body) == ("PUT", content_type, sent)


async def test_text_in_a_query_stays_one_value_and_a_signed_url_keeps_its_spelling(web):
    web.on("/a%2Fb/%C3%A9", "ok")
    query = {"q": "a&admin=1#é +%41", "page": 2, "all": True, "none": None}
    await http(f"{web.url}/a%2Fb/é?sig=x%2Fy%3D&page=1#top", query=query)
    assert web.targets == ["/a%2Fb/%C3%A9?sig=x%2Fy%3D&q=a%26admin%3D1%23%C3%A9%20%2B%2541&page=2&all=true"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"headers": {"X-Name": "Ada\r\nX-Admin: 1"}}, r"The header x-name holds '\r'"),
        ({"headers": {"X-Admin: 1\r\nX": "a"}}, "is not a header's name"),
        ({"headers": {"Content-Length": 1}}, "follows from the body"),
        ({"method": "GET /other"}, "is not an HTTP method"),
        ({"query": {"filter": {"a": 1}}}, '"filter" in query must be text, a number or a Secret, got dict'),
        ({"query": "a=1"}, "query must map names to values"),
        ({"json": {}, "form": {}}, "has one body, and this has form and json"),
        ({"json": float("nan")}, "not JSON compliant"),
        ({"auth": ["user"]}, "auth must be a bearer token, or a user and a password"),
        ({"max_bytes": 0}, "max_bytes must be a whole number"),
        ({"url": "ftp://127.0.0.1/"}, "begins with http:// or https://"),
        ({"url": "/orders"}, "begins with http:// or https://"),
    ],
)
def test_what_cannot_be_sent_fails_at_once_with_the_cause(simulator, web, given, message):
    run = simulator.start(calling(http, **{"url": web.on("/", "ok"), **given}, retries=3))
    assert message in run.error.message
    assert (run.error.code, run.steps[0].attempts, web.requests) == ("INVALID_INPUT", 1, [])


def test_secrets_reach_the_server_and_never_the_log(simulator, web, token):
    secret = Secret("ACTION_TOKEN")
    url = web.on("/", lambda asked: Answer({"target": asked.target, "key": asked.headers["X-Key"]}, 403))
    run = simulator.start(
        calling(http, url, headers={"X-Key": secret}, query={"key": secret}, auth=secret, json={"key": secret})
    )

    [asked] = web.requests
    assert asked.headers["X-Key"] == asked.query["key"] == asked.json["key"] == token
    assert asked.headers["Authorization"] == f"Bearer {token}"
    assert run.error.detail == {"target": "/?key=[secret:ACTION_TOKEN]", "key": "[secret:ACTION_TOKEN]"}
    assert "s3cr3t" not in repr((run.steps, run.error))


def test_a_url_may_be_a_secret(simulator, web, monkeypatch):
    monkeypatch.setenv("ACTION_HOOK", web.on("/hooks/T0K3N", Answer(status=410)) + "\n")
    run = simulator.start(calling(http, Secret("ACTION_HOOK")))
    assert run.error.message == "GET [secret:ACTION_HOOK] was answered with 410 Gone."
    assert "T0K3N" not in repr((run.steps, run.error))


async def test_text_that_looks_like_a_secret_stays_text(web, token):
    await http(web.on("/", "ok"), headers={"X-Name": repr(Secret("ACTION_TOKEN"))})
    assert web.requests[0].headers["X-Name"] == "[secret:ACTION_TOKEN]"


async def test_a_user_and_a_password_are_sent_as_basic_and_left_out_of_messages(web):
    url = web.on("/", Answer(status=401))
    await failure(url, auth=("ada", "p@ss"))
    error = await failure(url.replace("//", "//ada:p%40ss@") + "?key=abc")
    assert {asked.headers["Authorization"] for asked in web.requests} == {
        f"Basic {base64.b64encode(b'ada:p@ss').decode()}"
    }
    assert error.message == f"GET {url} was answered with 401 Unauthorized."


@pytest.mark.parametrize(
    ("status", "code", "attempts"),
    [
        (400, "HTTP_ERROR", 1),
        (404, "HTTP_ERROR", 1),
        (429, "RATE_LIMIT", 3),
        (500, "HTTP_ERROR", 3),
        (503, "HTTP_ERROR", 3),
    ],
)
def test_only_429_and_5xx_are_retried(simulator, web, status, code, attempts):
    run = simulator.start(calling(http, web.on("/", Answer({"why": "no"}, status)), retries=2))
    simulator.advance("1m")
    assert (run.error.code, run.error.provider_status, run.error.detail) == (code, status, {"why": "no"})
    assert (run.error.retryable, len(web.requests)) == (attempts > 1, attempts)


async def test_an_allowed_status_is_a_result(web):
    response = await http(web.on("/", Answer("gone", 404)), allow_status=[404])
    assert (response["status"], response["body"]) == (404, "gone")


async def test_a_huge_error_page_keeps_its_status(web):
    error = await failure(web.on("/", Answer(bytes(2_000_000), 503)))
    assert (error.provider_status, error.retryable, error.detail) == (503, True, None)


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({"Retry-After": "120"}, 120),
        ({"Retry-After": "Wed, 21 Oct 2015 07:30:00 GMT", "Date": "Wed, 21 Oct 2015 07:20:00 GMT"}, 600),
        ({"Retry-After": "Wed Oct 21 07:30:00 2015"}, 0),
        ({"Retry-After": "soon"}, 0),
    ],
)
def test_a_retry_waits_as_long_as_the_server_asks(simulator, web, headers, seconds):
    began = simulator.now
    url = web.on("/", Answer(status=429, headers=headers), "ok")
    assert simulator.run(calling(http, url, retries=1, backoff=0))["body"] == "ok"
    assert simulator.now - began == timedelta(seconds=seconds)


@pytest.mark.parametrize("broken", [HANG_UP, Answer(b"half", headers={"Content-Length": 9, "Connection": "close"})])
def test_a_broken_connection_is_retried_with_the_same_idempotency_key(simulator, web, broken):
    run = simulator.start(calling(http, web.on("/", broken, "ok"), json={}, retries=1))
    assert run.steps[0].error.code == "NETWORK_ERROR"
    assert run.result()["body"] == "ok"
    first, second = (asked.headers["Idempotency-Key"] for asked in web.requests)
    assert first and first == second


def test_a_provider_that_takes_the_key_charges_once_whenever_the_run_crashes(simulator, web):
    charges = {}
    url = web.on("/charges", lambda asked: charges.setdefault(asked.headers["Idempotency-Key"], asked.json))

    @flow
    async def twice():
        await http(url, json=900)
        await http(url, json=900)

    simulator.crash_test(twice(), effects=charges)
    assert list(charges.values()) == [900, 900]


def test_inside_a_step_each_request_has_a_key_of_its_own_that_a_retry_keeps(simulator, web):
    login, charge = web.on("/login", "ok"), web.on("/charge", "ok", Answer(status=500), "ok")

    @step(retries=1)
    async def pay():
        if perdure.context().attempt == 1:
            await http(login)
        await http(charge, json=1)
        await http(charge, json=1)

    run = simulator.start(calling(pay))
    run.result()
    sent = [asked.headers["Idempotency-Key"] for asked in web.requests]
    assert (len(set(sent)), sent[1:3], keys(run)) == (3, sent[3:], ["pay"])


def test_a_key_of_the_callers_is_sent_instead(simulator, web):
    simulator.run(calling(http, web.on("/", "ok"), headers={"Idempotency-Key": "order-17"}))
    assert web.requests[0].headers.get_all("Idempotency-Key") == ["order-17"]


async def test_a_server_that_never_answers_meets_the_timeout_in_a_flow_and_outside(simulator, web):
    url = web.on("/", HOLD)
    assert (await failure(url, timeout=0.05)).code == "TIMEOUT"
    assert (await simulator.start(calling(http, url, timeout=0.05))).error.code == "TIMEOUT"


async def test_a_response_past_the_cap_fails_for_good(web):
    url = web.on("/", bytes(1001))
    assert (await http(url, max_bytes=1001))["body"] == bytes(1001)
    error = await failure(url, max_bytes=1000)
    assert (error.code, error.retryable) == ("TOO_LARGE", False)
    assert "past the limit of 1,000 bytes" in error.message


@pytest.mark.parametrize(
    ("status", "method", "body"),
    [(301, "GET", b""), (302, "GET", b""), (303, "GET", b""), (307, "POST", b"1"), (308, "POST", b"1")],
)
async def test_a_redirect_within_an_origin_keeps_credentials(web, status, method, body):
    web.on("/v2/new", "ok")
    assert (await http(web.on("/v2/old", redirect("new", status)), json=1, auth="key"))["body"] == "ok"
    asked = web.requests[-1]
    assert (asked.method, asked.body, asked.headers["Authorization"]) == (method, body, "Bearer key")


async def test_a_redirect_to_another_origin_and_back_carries_no_credential(web, other):
    url = web.on("/", redirect(other.on("/", redirect(web.on("/back", "ok")))))
    headers = {"X-Api-Key": "k3y", "Cookie": "k3y", "Accept": "text/csv"}
    await http(url, auth="k3y", headers=headers, query={"key": "k3y"})
    for asked in (other.requests[0], web.requests[1]):
        assert "k3y" not in f"{asked.target} {asked.headers}"
        assert asked.headers["Accept"] == "text/csv"


@pytest.mark.parametrize(
    ("start", "location", "kept"),
    [
        ("http://api.test/", "https://api.test/", True),
        ("https://api.test/", "https://API.test:443/", True),
        ("https://api.test/", "http://api.test/", False),
        ("https://api.test/", "https://eu.api.test/", False),
        ("https://api.test/", "//api.test@other.test/", False),
    ],
)
def test_an_origin_is_a_scheme_a_host_and_a_port_and_may_only_become_secure(start, location, kept):
    assert ("authorization" in prepare({"url": start, "auth": "key"}).moved_to(location).headers) == kept


async def test_a_body_is_not_sent_on_to_another_origin(web, other):
    error = await failure(web.on("/", redirect(other.url, 307)), form={"client_secret": "k3y"})
    assert (error.code, error.retryable, other.requests) == ("BAD_REDIRECT", False, [])


@pytest.mark.parametrize(("location", "requests"), [("/", 11), ("ftp://127.0.0.1/", 1), ("http://[", 1)])
async def test_a_redirect_that_leads_nowhere_fails_for_good(web, location, requests):
    error = await failure(web.on("/", redirect(location)))
    assert (error.code, error.retryable, len(web.requests)) == ("BAD_REDIRECT", False, requests)


def test_runs_share_connections_and_no_cookie(simulator, web):
    url = web.on("/", Answer("ok", headers={"Set-Cookie": "user=ada"})).replace("127.0.0.1", "localhost")
    for _ in range(10):
        simulator.run(calling(http, url))
    assert len({asked.port for asked in web.requests}) < 10
    assert {asked.headers["Cookie"] for asked in web.requests} == {None}
