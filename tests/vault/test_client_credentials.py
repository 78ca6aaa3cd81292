"""The client-credentials grant against a real authorization server."""

import asyncio
import json

import pytest

import perdure
from tests.support.commands import Commands
from tests.support.waiting import PATIENCE
from tests.vault.provider import CLIENT_ID, CLIENT_SECRET
from tests.vault.teams import KEY, OTHER_KEY, holds


@pytest.fixture
async def oauth(team, provider):
    await team.client.set_secret("CLIENT_SECRET", CLIENT_SECRET)
    return provider.client_credentials


@pytest.mark.parametrize("client_auth", ["basic", "post"])
async def test_runs_wait_for_nobody_and_share_one_token_that_is_nowhere_to_be_read(team, provider, oauth, client_auth):
    waiting = await team.start("elsewhere")  # it has only the connection's name
    await team.link_of(waiting)
    settings = oauth | {"client_auth": client_auth, "params": {"audience": "crm"}}
    runs = [waiting, *await asyncio.gather(*(team.start("asks", oauth=settings) for _ in range(3)))]
    await asyncio.gather(*(run.result(PATIENCE) for run in runs))

    (token,), (asked,) = provider.records.issued, provider.refreshes
    assert [team.got("token", run) for run in runs] == [[token]] * 4 and team.got("noted", runs[1]) == []
    assert asked == asked | {"grant_type": "client_credentials", "scope": "read write", "audience": "crm"}
    readable = await team.everything_readable(runs[1])
    assert not holds(readable, token) and not holds(readable, CLIENT_SECRET)


async def test_no_failure_costs_the_connection_and_a_token_is_replaced_when_it_ends(team, provider, oauth):
    await team.client.connect("crm", oauth=perdure.OAuth2(**oauth))
    provider.mishaps = [503, "drop", 504]
    await team.finish("calls", url=provider.api, retries=3)

    await team.expire()
    await team.alter_connection("refresh_id = gen_random_uuid(), refresh_until = now()")  # as if a worker had died
    await team.finish("calls", url=provider.api)
    provider.revoke()
    await team.finish("calls", url=provider.api)
    assert len(provider.refreshes) == 6

    await team.expire()
    await team.client.set_secret("CLIENT_SECRET", "not the right one")
    error = await team.error_of("calls", url=provider.api)
    assert (error.code, error.retryable) == ("REFRESH_FAILED", False) and "401 invalid_client" in error.message
    await team.client.set_secret("CLIENT_SECRET", CLIENT_SECRET)
    await team.finish("calls", url=provider.api)


async def test_corrected_settings_take_effect_but_never_replace_what_a_person_gave(team, provider, oauth):
    assert "invalid_scope" in (await team.error_of("asks", oauth=oauth | {"scopes": ["raed"]})).message
    assert team.got("token", await team.finish("asks", oauth=oauth)) == provider.records.issued

    await team.client.connect("crm", "key-of-the-crm")
    assert team.got("token", await team.finish("asks", oauth=oauth)) == ["key-of-the-crm"]


async def test_a_document_asks_by_the_same_keys(team, provider, oauth):
    steps = [
        {"name": "crm", "use": "connection", "with": {"connection": "crm", "oauth": oauth}},
        {"name": "call", "use": "http", "with": {"url": provider.api, "auth": "{{ steps.crm }}"}},
    ]
    await team.client.publish(json.dumps({"name": "sync", "steps": steps}))
    assert (await (await team.start("sync")).result(PATIENCE))["status"] == 200


async def test_the_command_provides_them_and_an_unused_one_is_in_no_keys_way(own, provider, tmp_path):
    run = Commands(tmp_path, PERDURE_DATABASE_URL=own.cluster.url, PERDURE_WORKSPACE=own.team.name)
    flags = ["--token-url", provider.oauth["token_url"], "--client-id", CLIENT_ID, "--client-secret", "CLIENT_SECRET"]
    run("connection", "set", "crm", *flags[:4]).refused(2, "--client-secret")
    assert run("connection", "set", "crm", *flags, "--scope", "read", "--param", "a=b=c").out == "Connected crm.\n"
    stored = json.loads(await own.cluster.sql("SELECT oauth FROM perdure.connections"))
    assert stored == stored | {"client_id": CLIENT_ID, "scopes": ["read"], "params": {"a": "b=c"}}

    await own.team.client.set_secret("CLIENT_SECRET", CLIENT_SECRET)
    assert run("secret", "rotate", "--json", PERDURE_SECRET_KEY=f"{OTHER_KEY},{KEY}").json == {"rotated": 1}
    with pytest.raises(perdure.InvalidInput, match="a person must sign in"):
        await own.team.client.connect("crm", oauth=perdure.OAuth2(**provider.oauth))
