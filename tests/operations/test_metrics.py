"""What /metrics says is true, and its series do not grow with use."""

import re
import shutil
from pathlib import Path

import pytest

import perdure
from perdure.daemon.telemetry.metrics import Metrics
from tests.support.cluster import ROOT
from tests.support.waiting import PATIENCE, until

APP = Path(__file__).parent / "apps" / "watched.py"


async def shows(worker, wanted):
    """Waits until each series, named without `perdure_`, has this value or passes this test."""
    seen = {}

    async def look():
        metrics = await worker.metrics()
        seen.update({name: metrics[f"perdure_{name}"] for name in wanted})
        return all(test(seen[name]) if callable(test) else seen[name] == test for name, test in wanted.items())

    await until(look, lambda: f"{wanted}, having seen {seen}")


def positive(value):
    return value > 0


async def test_outcomes_and_durations_are_counted_in_a_fixed_set_of_series(cluster):
    worker = await cluster.worker(APP)
    before = set(await worker.metrics())
    await (await cluster.client.start("quick", {}, delay=0.3, tags=["one"])).result(PATIENCE)
    with pytest.raises(perdure.RunFailed):
        await cluster.result("failing")
    await worker.get("/no/such/path")
    await shows(
        worker,
        {
            'runs_finished_total{status="completed"}': 1,
            'runs_finished_total{status="failed"}': 1,
            'claims_total{reason="start"}': 2,
            "run_duration_seconds_count": 2,
            "run_duration_seconds_sum": lambda seconds: 0 < seconds < 4 * PATIENCE,
            "commit_bytes_total": positive,
            "heartbeat_delay_seconds_count": positive,
            "database_up": 1,
        },
    )
    assert {name.partition("{")[0] for name in set(await worker.metrics()) - before} == {"perdure_step_attempts_total"}


async def test_the_backlog_has_an_age_only_where_a_slot_would_help(cluster, effects):
    worker = await cluster.worker(APP, "--slots", "2")
    for _ in range(3):
        await cluster.start("single")
    await cluster.sql("SELECT perdure.code_flow('retired', 1)")
    await cluster.sql("SELECT perdure.start('retired')")
    await shows(worker, {"runs_ready": 3, "runs_limited": 2, "runs_unserved": 1, "backlog_age_seconds": 0})
    assert await cluster.sql("SELECT perdure.demand()") == 1

    await cluster.start("journey")
    await effects.seen("held", 2)
    await cluster.start("quick")
    await shows(worker, {"runs_ready": 4, "leases_held": 2, "slots": 2, "backlog_age_seconds": positive})
    assert await cluster.sql("SELECT perdure.demand()") == 3


async def test_what_stands_still_is_counted_across_workspaces(cluster):
    worker = await cluster.worker(APP)
    for workspace in ("default", "other"):
        async with perdure.Client(cluster.url, workspace=workspace) as client:
            await (await client.start("quick", {}, delay=3600)).pause()
    await cluster.sql("SELECT perdure.trip('default', 'failing', 'it ran away')")
    await shows(worker, {'runs_paused{cause="operator"}': 2, 'runs_paused{cause="error"}': 0, "flows_safety_paused": 1})


async def test_a_failing_trigger_is_counted(cluster):
    app = cluster.folder / "polling.py"
    app.write_text(
        "import perdure\nfrom perdure.triggers import Poll\n"
        "@perdure.step\nasync def look(cursor): raise ValueError('No')\n"
        "@perdure.flow(trigger=Poll(function=look, every='1h'))\nasync def watcher(items: list): ...\n"
    )
    await shows(await cluster.worker(app), {"triggers_failing": 1})


async def test_checkpoint_lag_grows_while_checkpoints_fail(cluster, effects, tmp_path):
    folder = tmp_path / "objects"
    worker = await cluster.worker(APP, "--storage", f"file://{folder}", "--checkpoint-every", "1s")
    shutil.rmtree(folder)
    folder.touch()
    run = await cluster.start("bulky")
    await run.signal("go")
    await effects.seen("held")
    await shows(worker, {"checkpoint_lag_seconds": lambda seconds: seconds > 2.5})
    folder.unlink()
    await shows(worker, {"checkpoint_lag_seconds": 0, "checkpoint_bytes_total": positive})


def test_the_manual_lists_every_metric_and_no_other():
    exported = {family.name for family in Metrics().registry.collect() if family.name.startswith("perdure_")}
    listed = re.findall(r"^\| `(perdure_\w+)", (ROOT / "docs" / "metrics.md").read_text(), re.MULTILINE)
    assert {name.removesuffix("_total") for name in listed} == exported
