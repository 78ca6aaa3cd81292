"""Lists, outcomes and logs: whole and in order, however they are paged, and at a cost that does not grow."""

import itertools
import json
from datetime import UTC, datetime, timedelta

import msgspec
import pytest

import perdure
from tests.support.cluster import Cluster
from tests.support.waiting import PATIENCE, until

# Old flows, statuses and tags lie behind all the newer runs, and runs share their instants in threes.
HISTORY = """
INSERT INTO perdure.runs (
    id, workspace, flow_id, flow, version, status, created_at, started_at, finished_at, seed, tags, input
)
SELECT gen_random_uuid(), $1, perdure.code_flow(flow, 1), flow, 1,
    (CASE WHEN n < 20 AND n % 2 = 0 THEN 'cancelled' WHEN n % 7 = 0 THEN 'failed' ELSE 'completed' END)::perdure.status,
    at, at, at + n * interval '1 ms', gen_random_uuid(),
    CASE WHEN n < 30 THEN '{old,eu}' WHEN n % 3 = 0 THEN '{eu}' ELSE '{}' END::text[], '\\x027b7d'
FROM generate_series(1, $2) n, LATERAL (
    SELECT CASE WHEN n < 25 THEN 'retired' WHEN n % 2 = 0 THEN 'even' ELSE 'odd' END AS flow,
           now() - interval '150 minutes' + n / 3 * interval '7 hours' / $2 AS at
) given
"""


@pytest.fixture
async def cluster(database_url, tmp_path):
    """With no worker, so that nothing else reads or tallies."""
    cluster = Cluster(database_url, tmp_path, None)
    await cluster.migrate()
    yield cluster
    await cluster.close()


async def test_every_filter_pages_through_exactly_its_runs_newest_first(site, workspace):
    await site.cluster.sql(HISTORY, workspace.name, 90)
    api, runs = await workspace.api("viewer"), await workspace.client.runs()
    assert len(runs) == 90 and runs == sorted(runs, key=lambda run: (run.created_at, run.id), reverse=True)
    window = {"since": runs[80].created_at.isoformat(), "until": runs[10].created_at.isoformat()}

    statuses = ([], ["failed"], ["completed", "cancelled"])
    for flow, status, tag, times in itertools.product(("", "retired"), statuses, ("", "eu"), ({}, window)):
        expected = [
            run.id
            for run in runs
            if flow in ("", run.flow)
            and run.status in (status or [run.status])
            and tag in ("", *run.tags)
            and (not times or runs[80].created_at <= run.created_at < runs[10].created_at)
        ]
        pages = await api.pages("runs", flow=flow, status=status, tag=tag, limit=10, **times)
        assert [run["id"] for page in pages for run in page] == expected, (flow, status, tag, times)


async def test_a_page_of_runs_or_a_chart_reads_no_more_than_it_shows(cluster):
    await cluster.sql(HISTORY, "default", 6000)
    await cluster.sql("SELECT perdure.tally('0')")
    read = """
        SELECT sum(seq_tup_read + idx_tup_fetch) FROM pg_stat_xact_user_tables WHERE relname IN ('runs', 'failures')
    """
    hour_ago = (datetime.now(UTC) - timedelta(hours=1)).isoformat()
    filters = [{}, {"flow": "retired"}, {"status": ["cancelled"]}, {"tag": "old"}, {"queue": "default"}]
    filters += [{"error": "ERROR", "flow": "retired"}, {"step": "never"}, {"retrying": True}]
    filters += [{"ended_since": hour_ago}, {"ended_since": hour_ago, "status": ["failed"]}]
    calls = [f"match_runs('default', '{json.dumps(given)}', NULL, 10)" for given in filters]
    calls += [
        "list_runs('default', 'retired', NULL, NULL, NULL, NULL, NULL, 10)",
        "search_runs('default', 'old', NULL, NULL, 8)",
        "outcomes('default', NULL, NULL, 'hour', 24)",
        "flow_health('default', 'hour', 24, 10)",
        "flow_durations('default', 'odd', 'hour', now() - interval '1 day')",
        "failure_groups('default', jsonb_build_object('ended_since', now() - interval '13 minutes'), 10)",
    ]
    for call in calls:
        async with cluster.connection() as connection, connection.transaction():
            assert await connection.fetch(f"SELECT * FROM perdure.{call}")
            assert await connection.fetchval(read) < 100, call


async def test_outcomes_are_the_same_before_during_and_after_their_tally(cluster):
    await cluster.sql(HISTORY, "default", 300)
    runs = await cluster.client.runs(limit=300)

    async def check():
        for (per, count), flow, tag in itertools.product([("minute", 180), ("day", 2)], (None, "odd"), (None, "eu")):
            span = timedelta(**{f"{per}s": 1})
            for bucket in await cluster.client.outcomes(flow=flow, tag=tag, per=per, count=count):
                ended = [r for r in runs if bucket.at <= r.finished_at < bucket.at + span]
                ended = [r for r in ended if flow in (None, r.flow) and tag in (None, *r.tags)]
                took = [(r.finished_at - r.started_at) / timedelta(milliseconds=1) for r in ended]
                counts = [sum(r.status == status for r in ended) for status in ("completed", "failed", "cancelled")]
                assert [bucket.completed, bucket.failed, bucket.cancelled] == counts
                assert bucket.longest_ms == max(took, default=None)
                assert bucket.mean_ms == (pytest.approx(sum(took) / len(took)) if took else None)

    assert (
        sum(day.completed + day.failed + day.cancelled for day in await cluster.client.outcomes(per="day", count=2))
        == 300
    )
    await check()
    assert await cluster.sql("SELECT perdure.tally('0', 100)")
    await check()
    assert not await cluster.sql("SELECT perdure.tally('0')")
    await check()


async def test_a_run_whose_end_commits_late_is_still_tallied(cluster):
    await cluster.sql("SELECT perdure.code_flow('late', 1)")
    run = await cluster.client.start("late")
    async with cluster.connection() as connection, connection.transaction():
        await connection.execute("SELECT perdure.cancel('default', $1, 'slowly')", run.id)
        await cluster.sql("SELECT perdure.tally('0')")
    await cluster.sql("SELECT perdure.tally('0')")
    assert sum(hour.cancelled for hour in await cluster.client.outcomes()) == 1


async def test_a_deleted_run_leaves_no_tag_and_no_record(cluster):
    await cluster.sql("SELECT perdure.code_flow('brief', 1)")
    gone, kept = await cluster.client.start_many([perdure.Start("brief", tags=["eu"])] * 2)
    await cluster.client.cancel_many(tag="eu")
    await cluster.sql("DELETE FROM perdure.runs WHERE id = $1", gone.id)
    for table in ("run_tags", "audit"):
        assert await cluster.sql(f"SELECT array_agg(run_id::text) FROM perdure.{table}") == [kept.id]


async def test_a_growing_log_is_read_in_pages_and_only_what_is_new_is_fetched(site, workspace):
    api, run = await workspace.api("viewer"), await workspace.run("batches", "waiting", size=30)

    async def grow(epoch):
        await run.signal("more", True)
        await site.cluster.reaches(run, "waiting", where=lambda info: len(info.steps) == 31 * epoch + 1)

    async def keys():
        return [step["key"] for page in await api.pages(f"runs/{run.id}/steps", limit=25) for step in page]

    for epoch in (1, 2):
        await grow(epoch)
        assert sorted(await keys()) == sorted(step.key for step in (await run.info()).steps)
    shown = await api.get(f"runs/{run.id}", steps=5)
    rest = await api.get(f"runs/{run.id}/steps", cursor=shown["next_steps"])
    assert len({step["key"] for step in shown["steps"] + rest["items"]}) == 63

    # Once sealed, what is new lies in one piece with what the server has already.
    await run.signal("more", False)
    await run.result(PATIENCE)

    async def sealed():
        return not await site.cluster.sql("SELECT count(*) FROM perdure.unsealed")

    await until(sealed)
    whole = msgspec.to_builtins((await run.info()).steps)
    assert (await api.get(f"runs/{run.id}"))["steps"] == whole
    await site.cluster.sql("UPDATE perdure.checkpoints SET data = 'spoilt' WHERE run_id = $1", run.id)
    assert (await api.get(f"runs/{run.id}"))["steps"] == whole


async def test_a_run_whose_log_is_damaged_still_says_how_it_stands(site, workspace):
    run = await workspace.run("echo", "completed")
    await site.cluster.sql("DELETE FROM perdure.checkpoints WHERE run_id = $1", run.id)
    shown = await (await workspace.api()).get(f"runs/{run.id}")
    assert (shown["status"], shown["steps"]) == ("completed", []) and "missing" in shown["log_error"]


async def test_the_timeline_nests_a_loop_and_finds_the_page_of_a_step(workspace):
    run = await workspace.run("checkout", "failed", order="unpaid", lines=25)
    history = await run.history()

    top = history.timeline()
    assert [(bar.key, bar.kind, bar.status, bar.steps) for bar in top.items] == [
        ("reserve", "step", "completed", 0),
        ("each", "scope", "completed", 25),
        ("charge", "step", "failed", 0),
    ]
    assert (top.failed_step, top.parent.steps, top.parent.failed, top.parent.unfinished) == ("charge", 27, 1, 0)
    page = history.timeline(parent="each", around="each/17/price", limit=10)
    assert "each/17/price" in [bar.key for bar in page.items] and page.previous and page.next
    assert [(one.number, one.status, one.error.code) for one in history.step("charge").tries] == [
        (1, "failed", "RATE_LIMIT"),
        (2, "failed", "RATE_LIMIT"),
    ]
    assert [line.attempt for line in history.lines(step="charge").items] == [1, 2]
    assert history.lines(step="reserve").items == []


async def test_a_replays_lane_shows_what_it_reused(site, workspace):
    old = await workspace.run("checkout", "failed", order="later", lines=20)
    site.effects.open("pay-later")
    new = await old.replay(from_failed=True)
    await new.result(PATIENCE)

    api = await workspace.api("viewer")
    first = (await api.pages(f"runs/{new.id}/lanes", limit=1))[-1][0]
    assert (first["reason"], first["from_log"]["count"], first["in_flight"]["count"]) == ("replay", 21, 0)
    assert first["executed"]["items"][0]["key"] == "charge"
    rest = await api.get(f"runs/{new.id}/lanes/1/from_log", cursor=first["from_log"]["next"])
    assert len({bar["key"] for bar in first["from_log"]["items"] + rest["items"]}) == 21
    assert [run.flow for run in await workspace.client.runs(parent=new.id)] == ["ship"]
