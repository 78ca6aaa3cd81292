"""An outage, played through from the command line."""

import getpass

from tests.support.waiting import PATIENCE


async def test_an_operator_sees_an_outage_stops_the_flow_mends_its_runs_and_sees_it_recover(team):
    perdure, client, me = team.perdure, team.client, getpass.getuser()
    runs = [await client.start("checkout", {"order": str(n)}, key=f"order-{n}") for n in range(5)]
    await team.has(5, retrying=True, status="waiting")

    # Notice, and find the cause.
    (group,) = perdure("failures", "--json").json
    assert (group["flow"], group["step"], group["code"], group["retrying"]) == ("checkout", "charge", "BANK_DOWN", 5)
    assert "The bank answered 503." in perdure("show", "order-3").out

    perdure("suspend", "--flow", "chekout").refused(2, "Did you mean checkout")
    assert perdure("suspend", "--flow", "checkout", "--reason", "The bank is down").code == 0
    assert f"suspended by {me}" in perdure("flows").out
    late = [await client.start("checkout", {"order": f"late-{n}"}) for n in range(2)]
    await team.swept()
    for run in (runs[0], *late):
        assert f"suspended by {me}: The bank is down" in (await run.info()).reason
    assert [team.effects.names(run) for run in late] == [[], []]

    perdure("resolve", "order-0", "charge", "--value", '{"number": 9}').refused(2, "does not fit", "number")
    resolved = perdure("resolve", "order-0", "charge", "--value", '{"number": "by phone"}', "--json")
    assert resolved.json["applied"] is False and "when the run next executes" in resolved.err

    team.effects.open("bank")
    lifted = perdure("unsuspend", "--flow", "checkout", "--rate", "20/s", "--json").json
    assert (lifted["held"], lifted["rate"]) == (3, 20)
    assert [await run.result(PATIENCE) for run in (runs[0], *late)] == ["by phone", "R-late-0", "R-late-1"]
    assert team.effects.names(runs[0]) == ["reserve", "charge", "ship"]
    assert f"resolved by {me}" in perdure("show", "order-0").out
    assert [(done.by, done.action) for done in (await runs[0].info()).audit] == [(me, "resolve")]

    some = perdure("retry", "--flow", "checkout", "--error", "BANK_DOWN", "--limit", "1")
    assert (some.code, len(some.out.split())) == (0, 1) and "3 runs left" in some.err
    await team.has(3, retrying=True)
    assert perdure("retry", "--flow", "checkout", "--all", "--json").json["done"] == 3
    assert [await run.result(PATIENCE) for run in runs[1:]] == ["R-1", "R-2", "R-3", "R-4"]
    for run in runs[1:]:
        assert team.effects.names(run) == ["reserve", "charge", "charge", "ship"]
        assert len({effect.key for effect in team.effects.all("charge", run)}) == 1

    assert perdure("failures", "--json").json == []
    assert [action for action, _, _ in await team.audit()] == ["suspend", "unsuspend", "bulk retry"]
