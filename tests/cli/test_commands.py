"""The commands that read and steer runs, against a real worker."""

import asyncio
import re

from tests.support.cluster import APPS, ROOT
from tests.support.waiting import PATIENCE

RUN_FIELDS = "id flow version status resuming reason epoch input output error tags claims steps"
STEP_FIELDS = "key name status input output error attempts started_at duration_ms epoch rows"


async def test_replay_names_the_steps_that_ran_because_of_the_failure(perdure, cluster):
    await cluster.worker("replays")
    one, other = [await cluster.start("undone") for _ in range(2)]
    for run in (one, other):
        await cluster.reaches(run, "failed")
    words = '"do#2" ran because "fragile" failed'

    done = perdure("replay", one.id, "--from-failed", "--json")
    assert (done.code, f"Warning: {words}" in done.err, words in done.json["warnings"][0]) == (0, True, True)
    assert f"Warning for run {other.id[:8]}: {words}" in perdure("replay", "--flow", "undone", "--from-failed").err


async def test_show_makes_plain_which_claim_executed_each_step_and_which_replayed_it(perdure, cluster, effects):
    worker = await cluster.worker("basics", "--lease", "1s")
    run = cluster.client.run(perdure("start", "three", "--tag", "eu").out.strip())
    await cluster.reaches(run, where=lambda info: len(info.steps) == 2)
    worker.kill()
    await cluster.reaches(run, reason="has stopped renewing its lease")
    assert "has stopped renewing its lease" in perdure("show", run.id[:8]).out
    effects.open("second")
    await cluster.worker("basics")
    await run.result(PATIENCE)

    shown = perdure("show", run.id[:8]).out
    assert re.search(r"^1 .* start +lease expired$", shown, re.MULTILINE), shown
    assert re.search(r"^do +completed .* executed in 1, replayed in 2 ", shown, re.MULTILINE), shown
    assert re.search(r"^held +completed .* cut off in 1, executed in 2 ", shown, re.MULTILINE), shown
    info = perdure("show", run.id, "--json").json
    assert set(RUN_FIELDS.split()) <= info.keys() and set(STEP_FIELDS.split()) <= info["steps"][0].keys()
    assert (info["tags"], info["output"], info["epoch"]) == (["eu"], ["first", "second", "third"], 2)
    assert run.id[:13] in perdure("runs", "--tag", "eu", "--status", "completed").out
    assert re.search(r"^three +1 \(active\) +code +default +1$", perdure("flows").out, re.MULTILINE)
    assert [w["live"] for w in perdure("workers", "--json").json] == [False, True]


async def test_a_start_that_no_worker_will_take_says_so(perdure, cluster):
    worker = await cluster.worker("basics")
    assert perdure("start", "quick", "--delay", "1h").err == ""
    await worker.stop()
    done = perdure("start", "quick")
    assert (done.code, "No live worker serves quick version 1" in done.err) == (0, True), done
    assert [run["id"] for run in perdure("runs", "--since", "1h", "--limit", "1", "--json").json] == [done.out.strip()]
    assert perdure("runs", "--since", "0", "--json").json == []


async def test_what_a_run_wrote_cannot_drive_the_terminal(perdure, cluster, tmp_path):
    perdure.write(
        "app.py",
        r"""
        import perdure

        @perdure.step
        def shout(text: str) -> None:
            print(text)
            raise ValueError(text)

        @perdure.flow
        async def loud() -> None:
            await shout("\x1b[2J[bold]hi[/bold] :smile:")
        """,
    )
    await cluster.worker(perdure.folder / "app.py")
    started = perdure("start", "loud", "--wait")
    run_id = perdure("runs", "--json").json[0]["id"]
    for text in (started.err, perdure("show", run_id).out, perdure("logs", run_id).out, perdure("runs").out):
        assert "\x1b" not in text and r"\u001b[2J[bold]hi[/bold] :smile:" in text


async def test_a_run_is_steered_from_the_command_line(perdure, cluster, effects):
    await cluster.worker("waits")
    run = cluster.client.run(perdure("start", "shop", "--delay", "1h", "--json").json["id"])
    assert perdure("pause", run.id, "--json").json["status"] == "paused"
    assert "is pending: Starts at" in perdure("resume", run.id).out
    assert "is cancelled: Too late" in perdure("cancel", run.id, "--reason", "Too late").out
    perdure("pause", run.id).refused(1, "is cancelled, so it cannot be paused")

    again = cluster.client.run(perdure("replay", run.id).out.strip())
    perdure("signal", again.id, "add", "pear").refused(2, "is not JSON", "Text needs JSON's quotes")
    assert perdure("signal", again.id, "add", '"pear"').code == 0
    assert perdure("signal", again.id, "pay").code == 0
    assert await again.result(PATIENCE) == 1
    assert perdure("state", again.id).json == {"count": 1, "last": ["pear"], "paid": True}
    assert perdure("workspace", "--replays-per-minute", "1", "--json").json["replays_per_minute"] == 1
    perdure("replay", again.id).refused(1, "limit of 1 replays a minute")

    form = await cluster.start("addressed")
    (wait,) = (await cluster.reaches(form, "waiting")).waits
    assert wait.link in perdure("waits").out
    perdure("submit", form.id, '{"floor": 1}').refused(2, "street")
    assert perdure("submit", wait.link, "@-", stdin='{"street": "Low St"}').code == 0
    assert await form.result(PATIENCE) == "Low St/0"


async def test_the_order_example_runs_from_the_command_line(perdure, cluster):
    await cluster.worker(ROOT / "examples" / "order" / "app.py")
    readme = (ROOT / "examples" / "order" / "README.md").read_text()
    flow, given = re.search(r"perdure start (\w+) .*?--input '(.*?)'", readme, re.DOTALL).groups()
    run = cluster.client.run(perdure("start", flow, "--input", given).out.strip())
    await cluster.reaches(run, "waiting", reason="the approval")
    assert perdure("approve", run.id[:8], "--by", "ops").out == "Approved.\n"
    await run.result(PATIENCE)
    assert len(perdure("runs", "--parent", run.id[:8], "--json").json) == 1


async def test_verify_tells_which_runs_an_edit_would_pause_and_changes_nothing(perdure, cluster, effects):
    await cluster.worker("waits")
    run = await cluster.start("nap", seconds=3600)
    before = await cluster.reaches(run, "waiting")
    source = (APPS / "waits.py").read_text()
    perdure.write("edited.py", source.replace('await do("before")', 'await do("earlier")'))

    assert "Verified 1 run: 1 ok." in perdure("verify", APPS / "waits.py").err
    done = perdure("verify", "edited.py")
    assert done.code == 1 and f"{run.id} nap@1 diverged" in done.out and '"earlier"' in done.out
    assert (await run.info(), effects.names()) == (before, ["before"])

    debugged = perdure("verify", APPS / "waits.py", run.id[:8], "--debug", stdin="c\np ('seconds is', seconds)\nc\n")
    assert debugged.code == 0 and "('seconds is', 3600" in debugged.out, debugged


async def test_logs_can_be_followed_to_the_runs_end(perdure, cluster, effects):
    await cluster.worker("basics")
    run = await cluster.start("talkative")
    following = perdure.background("logs", run.id, "--follow")
    assert "flow: flow begins" in await asyncio.to_thread(following.stdout.readline)
    effects.open("middle")
    rest = await asyncio.to_thread(following.stdout.read)
    assert "talk: structured cents=900" in rest and rest.count("flow ends") == 1
    assert len(perdure("logs", run.id, "--step", "talk", "--json").json) == 4
