"""OAuth 2 against a real authorization server: consent, and refreshing from several workers."""

import asyncio

import pytest

import perdure
from tests.support.waiting import PATIENCE, until
from tests.vault.provider import CLIENT_SECRET
from tests.vault.teams import APP, holds


@pytest.mark.parametrize("client_auth", ["basic", "post"])
async def test_consent_gives_a_step_a_token_that_is_nowhere_to_be_read(team, provider, client_auth):
    run = await team.authorize(provider, client_auth=client_auth)

    assert set(team.got("token", run)) == provider.records.access and provider.refreshes == []
    readable = await team.everything_readable(run)
    assert not any(holds(readable, value) for value in (*provider.records.issued, CLIENT_SECRET))


async def test_only_the_browser_that_set_out_can_come_back_and_only_once(team, provider):
    await team.client.set_secret("CLIENT_SECRET", CLIENT_SECRET)
    link = await team.link_of(await team.start("asks", oauth=provider.oauth))
    (url, cookie), (other_url, other_cookie) = await team.set_out(link), await team.set_out(link)
    swapped = f"{cookie.partition('=')[0]}={other_cookie.partition('=')[2]}"

    assert [await team.come_back(url, offered) for offered in ("", other_cookie, swapped)] == ["lost"] * 3
    assert await team.come_back(url, cookie) == "connected"
    assert [await team.come_back(*again) for again in ((url, cookie), (other_url, other_cookie))] == ["closed"] * 2


async def test_a_client_secret_that_is_missing_or_wrong_leaves_the_link_open(team, provider, site):
    link = await team.link_of(await team.start("asks", oauth=provider.oauth))
    assert "not set up" in (await team.caller().send("POST", link, {})).error["message"]
    await team.client.set_secret("CLIENT_SECRET", "not the right one")
    assert await team.come_back(*await team.set_out(link)) == "failed"
    await until(lambda: "answered 401 invalid_client" in site.worker.output, "the cause in the worker's log")

    await team.client.set_secret("CLIENT_SECRET", CLIENT_SECRET)

    assert await team.come_back(*await team.set_out(link)) == "connected"


async def test_two_workers_that_need_a_refresh_at_once_make_one(team, provider, site):
    await team.authorize(provider)
    for turn in (1, 2):
        await team.expire()
        provider.answering.clear()
        # Each reads the row, and none can mark it until both workers are trying to.
        async with site.cluster.connection() as holder, holder.transaction():
            await holder.execute("SELECT FROM perdure.connections WHERE workspace = $1 FOR UPDATE", team.name)
            runs = [await team.start(flow) for flow in ("asks", "elsewhere")]
            trying = "SELECT count(*) = 2 FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query ~ 'refresh_id'"
            await until(lambda: site.cluster.sql(trying), "both workers to try")  # noqa: B023
        await until(lambda: len(provider.refreshes) >= turn, "the refresh")  # noqa: B023
        runs.append(await team.start("asks"))
        await site.effects.seen("asking", run=runs[-1])
        provider.answering.set()
        await asyncio.gather(*(run.result(PATIENCE) for run in runs))

        assert [set(team.got("token", run)) for run in runs] == [provider.records.access] * 3
        assert len(provider.refreshes) == len(set(provider.refreshes)) == turn


async def test_a_refresh_outlives_the_run_that_began_it(team, provider, site):
    await team.authorize(provider)
    await team.expire()
    provider.answering.clear()
    run = await team.start("asks")
    await until(lambda: provider.refreshes, "the refresh")

    await run.cancel()
    await until(lambda: any(line["run"] == run.id for line in site.worker.events("run cancelled")), "the kill")
    provider.answering.set()

    assert set(team.got("token", await team.finish("elsewhere"))) == provider.records.access
    assert len(provider.refreshes) == 1


async def test_a_worker_that_is_stopped_finishes_its_refresh(own, provider):
    worker = await own.cluster.worker(APP, "--http", "127.0.0.1:0", "--grace", "0.1s")
    own.url, team = f"http://{(await worker.logged('serving http'))['address']}", own.team
    await team.authorize(provider)
    await team.expire()
    provider.answering.clear()
    run = await team.start("asks")
    await until(lambda: provider.refreshes, "the refresh")

    worker.process.terminate()
    await own.cluster.reaches(run, where=lambda info: info.resuming)
    await until(lambda: len(worker.family()) <= 1, "the worker's processes to end")
    provider.answering.set()

    assert await worker.exit_code() == 0
    assert await own.cluster.sql("SELECT refresh_id IS NULL AND stale_at > now() FROM perdure.connections")


async def test_a_refresh_that_was_given_up_for_lost_is_not_repeated_and_still_counts(team, provider):
    await team.authorize(provider)
    await team.expire()
    provider.answering.clear()
    await team.start("asks")
    await until(lambda: provider.refreshes, "the refresh")

    await team.alter_connection("refresh_until = now()")  # as if its worker had died
    run = await team.start("elsewhere")
    await team.link_of(run)
    assert "cut off" in (await team.client.connections())[0].problem
    provider.answering.set()

    await run.result(PATIENCE)
    assert set(team.got("token", run)) == provider.records.access and len(provider.refreshes) == 1


async def test_a_late_refresh_does_not_replace_what_was_provided_meanwhile(team, provider):
    await team.authorize(provider)
    await team.expire()
    provider.answering.clear()
    refreshing = await team.start("asks")
    await until(lambda: provider.refreshes, "the refresh")

    await team.client.connect("crm", "provided meanwhile")
    provider.answering.set()
    await refreshing.result(PATIENCE)

    assert team.got("token", await team.finish("asks")) == ["provided meanwhile"]


async def test_a_refresh_token_that_may_be_spent_is_never_sent_again(team, provider):
    await team.authorize(provider)
    await team.expire()
    provider.mishaps = ["drop"]

    await team.link_of(await team.start("calls", url=provider.api, retries=3))

    assert len(provider.refreshes) == 1


async def test_a_refresh_token_that_is_known_to_last_survives_a_lost_answer(team, provider):
    provider.records.rotates = False
    await team.authorize(provider)
    for provider.mishaps in ([], ["drop"]):
        await team.expire()
        await team.finish("calls", url=provider.api, retries=1)

    assert len(provider.refreshes) == 3


async def test_a_provider_that_is_down_costs_a_retry_and_not_the_connection(team, provider):
    await team.authorize(provider)
    await team.expire()
    provider.mishaps = [503, 429]

    error = await team.error_of("calls", url=provider.api)

    assert (error.code, error.retryable) == ("REFRESH_FAILED", True)
    await team.finish("calls", url=provider.api, retries=1)


async def test_a_token_that_is_rejected_early_is_replaced(team, provider):
    await team.authorize(provider)
    provider.records.access = set()

    await team.finish("calls", url=provider.api)

    assert len(provider.refreshes) == 1


async def test_a_revoked_grant_is_asked_for_again(team, provider):
    await team.authorize(provider)
    provider.revoke()
    run = await team.start("calls", url=provider.api)
    link = await team.link_of(run)
    (connection,) = await team.client.connections()
    assert (connection.kind, connection.connected) == ("oauth", False) and "invalid_grant" in connection.problem

    await team.come_back(*await team.set_out(link))

    assert await run.result(PATIENCE) == 200


@pytest.mark.parametrize(
    "given",
    [
        {"token_url": "http://example.com/token"},
        {"authorize_url": "javascript:alert(1)"},
        {"client_secret": "the value, by mistake"},
        {"params": {"state": "fixed"}},
        {"authorize_url": None},
        {"params": {"grant_type": "password"}, "authorize_url": None, "client_secret": "KEY"},
    ],
)
def test_settings_that_would_expose_a_credential_are_refused(given):
    good = {"authorize_url": "https://example.com/a", "token_url": "https://example.com/t", "client_id": "id"}
    with pytest.raises(perdure.InvalidInput, match=next(iter(given))) as refusal:
        perdure.OAuth2(**good | given)
    assert "by mistake" not in str(refusal.value)
