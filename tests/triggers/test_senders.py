"""The webhooks of the big senders on a real worker, signed by those senders' own libraries."""

import asyncio
import base64
import json
import time
from datetime import UTC, datetime
from types import SimpleNamespace

import aiohttp
import pytest
import standardwebhooks
from slack_sdk.signature import SignatureVerifier
from stripe import WebhookSignature

import perdure
from tests.support.effects import Effects
from tests.support.waiting import until
from tests.triggers.conftest import TriggerCluster
from tests.triggers.test_graph_triggers import document

SECRET, OTHER = (f"whsec_{base64.b64encode(bytes([n]) * 32).decode()}" for n in (251, 7))
TOKEN = "s3cret-of-the-hook"


def stripe(body, secret, at, id):
    return {"Stripe-Signature": WebhookSignature.generate_signature_header(body, secret, at)}


def slack(body, secret, at, id):
    signature = SignatureVerifier(secret).generate_signature(timestamp=str(at), body=body)
    return {"X-Slack-Request-Timestamp": str(at), "X-Slack-Signature": signature}


def standard(body, secret, at, id):
    signature = standardwebhooks.Webhook(secret).sign(id, datetime.fromtimestamp(at, UTC), body)
    return {"webhook-id": id, "webhook-timestamp": str(at), "webhook-signature": signature}


def signed(sender, id, *, secret=SECRET, age=0, **fields):
    body = json.dumps({"id": id, "event_id": id, "name": "Zoë", **fields}, ensure_ascii=False, indent=2)
    return body, sender(body, secret, int(time.time()) - age, id)


each_sender = pytest.mark.parametrize("sender", [stripe, slack, standard])


@pytest.fixture(scope="module")
def shared(postgres, tmp_path_factory):
    folder = tmp_path_factory.mktemp("senders")
    with postgres.database() as url:
        cluster = TriggerCluster(url, folder, Effects(folder / "effects"))
        try:
            worker = cluster.launch(
                "hooks", "--http", "127.0.0.1:0", env={"SIGNING_SECRET": SECRET, "HOOK_SECRET": TOKEN}
            )
            address = asyncio.run(worker.logged("serving http"))["address"]
            asyncio.run(worker.ready())
            yield SimpleNamespace(url=url, address=address)
        finally:
            asyncio.run(cluster.close())


@pytest.fixture
async def client(shared):
    async with perdure.Client(shared.url) as client:
        yield client


@pytest.fixture
async def send(shared):
    async def send(flow, body="", headers=(), method="POST"):
        url, headers = (
            f"http://{shared.address}/hooks/default/{flow}",
            {"Content-Type": "application/json", **dict(headers)},
        )
        async with session.request(method, url, data=body.encode() or None, headers=headers) as answer:
            text = await answer.text()
            run_id = json.loads(text)["run_id"] if answer.status == 202 else None
            return SimpleNamespace(status=answer.status, text=text, headers=answer.headers, run_id=run_id)

    async with aiohttp.ClientSession() as session:
        yield send


@each_sender
async def test_an_event_that_is_sent_again_with_a_new_signature_is_one_run(send, client, sender):
    flow = sender.__name__
    tries = [signed(sender, "evt_1", age=age, pending=age) for age in (200, 0, 0, 1)]
    answers = await asyncio.gather(*(send(flow, *one) for one in tries))
    (run_id,) = {answer.run_id for answer in answers}
    got = await client.run(run_id).result(60)
    assert got["body"]["name"] == "Zoë" and not any("signature" in name for name in got["headers"])
    assert (await send(flow, *signed(sender, "evt_2"))).run_id not in (None, run_id)


@each_sender
async def test_a_wrong_stale_or_missing_signature_starts_nothing(send, client, sender):
    flow, (body, headers) = sender.__name__, signed(sender, "evt_3")
    before = len(await client.runs(flow=flow))
    now, then = str(int(time.time())), str(int(time.time()) - 3600)
    moved = {name: value.replace(then, now) for name, value in sender(body, SECRET, int(then), "evt_3").items()}
    forged = [(body + " ", headers), signed(sender, "evt_3", secret=OTHER), (body, {}), (body, moved)]
    forged += [(body, headers | {name: "é,=v1"}) for name in headers]
    for one in forged:
        answer = await send(flow, *one)
        assert (answer.status, "missing or wrong" in answer.text) == (401, True), one
    for age, words in ((400, "s old"), (-400, "in the future")):
        answer = await send(flow, *signed(sender, "evt_3", age=age))
        assert answer.status == 401 and words in answer.text and "tolerance of 300 s" in answer.text
    assert len(await client.runs(flow=flow)) == before


async def test_one_good_signature_among_several_will_do_while_a_secret_is_rolled(send):
    at = int(time.time())
    old, new = (stripe("{}", secret, at, "")["Stripe-Signature"] for secret in (OTHER, SECRET))
    assert (await send("stripe", "{}", {"Stripe-Signature": f"{old},{new.partition(',')[2]},v0=00"})).status == 202
    old, new = (standard("{}", secret, at, "msg_1") for secret in (OTHER, SECRET))
    both = new | {"webhook-signature": f"{old['webhook-signature']} {new['webhook-signature']}"}
    assert (
        await send("standard", "{}", {name.replace("webhook", "svix"): v for name, v in both.items()})
    ).status == 202


async def test_a_secret_that_is_no_signing_secret_is_the_triggers_failure(send, client):
    assert (await send("misconfigured", *signed(standard, "msg_2"))).status == 503
    (trigger,) = [one for one in await client.triggers() if one.flow == "misconfigured"]
    assert "whsec_ and then base64" in trigger.last_error and trigger.failures == 1


async def test_a_slash_command_gets_an_empty_200_and_cannot_be_played_again(send, client):
    body = "command=%2Frefund&text=order+17"
    headers = slack(body, SECRET, int(time.time()), "") | {"Content-Type": "application/x-www-form-urlencoded"}
    answers = [await send("slack", body, headers) for _ in range(2)]
    ((status, text, run_id),) = {(one.status, one.text, one.headers["Perdure-Run-Id"]) for one in answers}
    assert (status, text, (await client.run(run_id).result(60))["body"]["text"]) == (200, "", "order 17")


async def test_each_kind_of_challenge_is_answered_and_starts_no_run(send, client):
    before = len(await client.runs())
    asked = {"type": "url_verification", "challenge": "3eZb"}
    answer = await send("slack", *signed(slack, "", **asked))
    assert (answer.status, json.loads(answer.text)) == (200, {"challenge": "3eZb"})
    assert (await send("slack", *signed(slack, "", secret=OTHER, **asked))).status == 401

    answer = await send("standard", headers={"webhook-challenge": "abc"})
    standardwebhooks.Webhook(SECRET).verify_endpoint_verification_response(
        "abc", answer.headers["webhook-challenge-response"]
    )

    answer = await send(f"whatsapp?hub.challenge=<b>1&hub.verify_token={TOKEN}", method="GET")
    assert (answer.status, answer.text, answer.headers["Content-Type"]) == (200, "<b>1", "text/plain; charset=utf-8")
    assert (await send("whatsapp?hub.challenge=1&hub.verify_token=guess", method="GET")).status == 401

    assert (await send(f"board?token={TOKEN}&challenge=a+b")).text == "a b"
    assert json.loads((await send(f"board?token={TOKEN}", '{"challenge": "c"}')).text) == {"challenge": "c"}
    assert {(await send(*one)).status for one in (["board?challenge=a"], ["board", '{"challenge": "c"}'])} == {401}

    assert {(await send(flow, method="GET")).status for flow in ("whatsapp", "echo?challenge=1")} == {405}
    assert len(await client.runs()) == before


async def test_repeats_are_dropped_by_a_field_and_a_body_without_it_is_reported(send, client):
    async def run_of(event):
        return (await send(f"board?token={TOKEN}", json.dumps({"events": [event]}))).run_id

    ids = [await run_of(event) for event in ({"id": 0}, {"id": 0, "try": 2}, {"id": 1}, {"id": None}, {})]
    assert [ids.index(id) for id in ids] == [0, 0, 2, 3, 4]

    async def reported():
        await run_of({})
        return [one for one in await client.triggers() if 'has no "events.0.id"' in (one.last_error or "")]

    assert (await until(reported))[0].failures == 0


async def test_a_document_names_a_scheme_by_the_same_keys(send, client):
    hook = {"type": "webhook", "auth": "stripe", "secret": "SIGNING_SECRET", "tolerance": "1h", "dedupe_field": "name"}
    await client.publish(document("paid", hook, "{{ trigger.body.id }}"))
    first, second = [await send("paid", *signed(stripe, id, age=1000)) for id in ("evt_4", "evt_5")]
    assert first.run_id == second.run_id and await client.run(first.run_id).result(60) == "evt_4"
