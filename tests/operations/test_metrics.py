"""What /metrics says is true, and its series do not grow with use."""

import random
import re
import shutil
from collections import Counter
from pathlib import Path

import pytest

import perdure
from perdure.daemon.telemetry.flow_metrics import MAX_FLOWS, MAX_QUEUES, MAX_STEPS, OUTCOMES, STATUSES
from perdure.daemon.telemetry.metrics import Metrics
from perdure.store.queries import query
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


async def test_an_attempt_is_counted_once_however_often_its_run_is_replayed(cluster, effects):
    worker = await cluster.worker(APP)
    effects.open("held")
    run = await cluster.start("journey")
    await cluster.reaches(run, "waiting", reason="Go on?")
    await run.approve()
    await run.result(PATIENCE)
    failed = await cluster.start("late_failure")
    await cluster.reaches(failed, "failed")
    await cluster.reaches(await failed.replay(from_step="first"), "failed")

    resolved = await cluster.start("retrying")
    await shows(worker, {'flow_runs_retrying{flow="retrying"}': 1})
    await resolved.resolve("unavailable", value=7)
    assert await resolved.result(PATIENCE) == 7
    await shows(worker, {'flow_runs_retrying{flow="retrying"}': 0})

    wanted = {("late_failure", "slow", "completed"): 1, ("late_failure", "broken", "failed"): 2}
    wanted |= {("journey", "first", "completed"): 1, ("quick", "first", "completed"): 1}
    wanted |= {("journey", "flaky", "retrying"): 1, ("journey", "flaky", "completed"): 1}
    wanted |= {("retrying", "unavailable", "retrying"): 1, ("retrying", "unavailable", "completed"): 0}
    series = 'step_attempts_total{{flow="{0}",outcome="{2}",step="{1}"}}'.format
    await shows(worker, {series(*labels): count for labels, count in wanted.items()})
    assert await worker.stop() == 0
    assert await cluster.sql("SELECT count(*) FROM perdure.durations WHERE step = 'flaky'") > 0


async def test_a_cancel_or_a_deadline_is_counted_once_with_a_worker_or_without(cluster, effects):
    await cluster.migrate()
    await cluster.sql("SELECT perdure.code_flow('quick', 1)")
    await (await cluster.start("quick")).cancel()
    await cluster.sql("UPDATE perdure.uncounted_ends SET ended_at = now() - interval '2 hours'")
    await (await cluster.start("quick")).cancel()
    await cluster.sql(query("drop_uncounted_ends"))
    workers = [await worker.ready() for worker in [cluster.launch(APP), cluster.launch(APP)]]
    held = [await cluster.start("parent"), await cluster.start("tidy")]
    await effects.seen("held", 2)
    for run in held:
        await run.cancel()
        await cluster.reaches(run, "cancelled")
    await cluster.reaches(await cluster.client.start("quick", {}, delay=3600, deadline=0.1), "failed")

    async def ends():
        total = sum([Counter(await worker.metrics()) for worker in workers], Counter())
        found = {name: runs for name, runs in total.items() if name.startswith("perdure_flow_runs_total")}
        return sum(found.values()) >= 5 and (found, total['perdure_flow_duration_seconds_count{flow="quick"}'])

    series = 'perdure_flow_runs_total{{flow="{}",status="{}"}}'.format
    wanted = {series(flow, "cancelled"): 1 for flow in ("quick", "parent", "journey", "tidy")}
    wanted[series("quick", "failed")] = 1
    assert await until(ends) == (wanted, 2)


@pytest.mark.parametrize("seed", range(2))
def test_names_past_the_cap_go_under_other_and_no_count_is_lost(seed):
    chance, metrics = random.Random(seed), Metrics()
    names = ["other", 'a "b"\n', *map(str, range(400))]
    for _ in range(5000):
        metrics.flows.count_runs(chance.choice(names), chance.choice(STATUSES), chance.expovariate(0.01))
        metrics.flows.count_attempt(chance.choice(names), chance.choice(names), chance.choice(OUTCOMES))
    values = {name: chance.randrange(1000) for name in names}
    for gauge in (metrics.runs_retrying, metrics.queue_backlog_age):
        gauge.set(values)

    samples = [sample for family in metrics.registry.collect() for sample in family.samples]

    def by(name, *labels):
        found = Counter()
        for sample in samples:
            if sample.name == f"perdure_{name}":
                found[tuple(sample.labels[label] for label in labels)] += sample.value
        assert ("other",) * len(labels) in found
        return found

    runs, attempts = by("flow_runs_total", "flow"), by("step_attempts_total", "flow", "step")
    assert runs.total() == attempts.total() == 5000 and runs == by("flow_duration_seconds_count", "flow")
    assert len(runs.keys() - {("other",)}) <= MAX_FLOWS and len([1 for _, s in attempts if s != "other"]) <= MAX_STEPS
    retrying, ages = by("flow_runs_retrying", "flow"), by("queue_backlog_age_seconds", "queue")
    assert (len(retrying), retrying.total()) == (MAX_FLOWS + 1, sum(values.values()))
    assert (len(ages), max(ages.values())) == (MAX_QUEUES + 1, max(values.values()))
    assert len(samples) < 8500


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
    await shows(worker, {'queue_backlog_age_seconds{queue="default"}': positive})
    assert (await worker.metrics())['perdure_queue_backlog_age_seconds{queue="reports"}'] == 0
    await cluster.start("sharing")
    await effects.seen("held", 3)
    assert await cluster.sql("SELECT ARRAY[perdure.demand(), perdure.shared_demand()]") == [3, 1]
    await shows(worker, {"leases_held": 3, "shared_leases_held": 1, "shared_slots": 1000})


async def test_what_stands_still_is_counted_across_workspaces(cluster):
    worker = await cluster.worker(APP)
    for workspace in ("default", "other"):
        async with perdure.Client(cluster.url, workspace=workspace) as client:
            await (await client.start("quick", {}, delay=3600)).pause()
    await cluster.sql("SELECT perdure.trip('default', 'failing', 'it ran away')")
    await shows(worker, {'runs_paused{cause="operator"}': 2, 'runs_paused{cause="error"}': 0, "flows_safety_paused": 1})


async def test_the_series_of_a_published_document_start_at_zero(cluster):
    worker = await cluster.worker(APP)
    await cluster.client.publish("name: written\nsteps:\n  - {name: one, use: first}\n")
    await shows(worker, {'flow_runs_total{flow="written",status="failed"}': 0})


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
