"""`perdure doctor` finds what is wrong, says what to do, and exits accordingly."""

import json
import shlex
import shutil
from pathlib import Path
from urllib.parse import urlsplit

import pytest

import perdure
from perdure.client.doctor import examine
from tests.support.commands import Commands
from tests.support.postgres import psql
from tests.support.waiting import PATIENCE

APP = Path(__file__).parent / "apps" / "keeping.py"


@pytest.fixture
def command(tmp_path, database_url):
    return Commands(tmp_path, PERDURE_DATABASE_URL=database_url)


async def troubles(url, *checks, storage="postgres"):
    return [one for one in await examine(url, storage) if one.level != "ok" and one.check in checks]


async def test_a_healthy_deployment_passes_every_check(cluster, command):
    await cluster.worker(APP)
    await cluster.reaches(await cluster.start("messy"), "waiting")
    found = command("doctor", "--json").json
    checks = ["database", "settings", "schema", "storage", "workers", "runs", "history"]
    assert [(one["level"], one["check"]) for one in found] == [("ok", check) for check in checks]
    assert "1 live, with 16 slots" in command("doctor").out


@pytest.mark.empty_database
async def test_a_missing_schema_is_an_error_and_a_missing_worker_only_a_warning(cluster, command):
    done = command("doctor", "--json")
    assert done.code == 1 and "perdure migrate" in json.loads(done.out)[-1]["message"]
    await cluster.migrate()
    done = command("doctor")
    assert done.code == 0 and "No worker is live" in done.out and "Start one" in done.out


def test_a_database_out_of_reach_is_a_finding_without_the_password(command, tmp_path):
    done = command("doctor", "--json", "--database-url", f"postgresql://me:hunter2@/name?host={tmp_path}")
    (finding,) = json.loads(done.out)
    assert (done.code, finding["level"], finding["check"]) == (1, "error", "database")
    assert "hunter2" not in done.out + done.err
    command("doctor", "--database-url", "mysql://name").refused(2, "postgresql://")


async def test_settings_that_lose_commits_or_refuse_them_are_named(cluster):
    await cluster.migrate()
    name = urlsplit(cluster.url).username
    psql(cluster.url, f"ALTER ROLE {name} SET synchronous_commit = off")
    assert [one.fix for one in await troubles(cluster.url, "settings")] == ["Set synchronous_commit = on."]
    psql(cluster.url, f"ALTER ROLE {name} SET default_transaction_read_only = on")
    assert "read-only" in (await troubles(cluster.url, "database"))[0].message


async def test_a_role_without_rights_is_told_how_to_get_them(cluster):
    await cluster.migrate()
    psql(cluster.url, "REVOKE DELETE ON perdure.journal FROM CURRENT_USER")
    (finding,) = await troubles(cluster.url, "schema")
    assert "journal" in finding.message and "--grant" in finding.fix


async def test_a_store_that_runs_point_to_must_be_there_though_it_is_not_named(cluster, tmp_path):
    folder = tmp_path / "objects"
    await cluster.worker(APP, "--storage", f"file://{folder}")
    run = await cluster.start("plain", size=100_000)
    await run.result(PATIENCE)
    assert await troubles(cluster.url, "storage") == []
    shutil.rmtree(folder)
    (finding,) = await troubles(cluster.url, "storage")
    assert str(folder) in finding.message and run.id in finding.fix
    folder.touch()
    assert len(await troubles(cluster.url, "storage", storage=f"file://{folder}")) == 2


async def test_a_waiting_run_whose_version_is_gone_is_found_before_it_wakes(cluster, command):
    worker = await cluster.worker(APP)
    async with perdure.Client(cluster.url, workspace="acme") as client:
        run = await client.start("messy", {})
        await cluster.reaches(run, "waiting")
    await cluster.result("plain")
    await worker.stop()
    await cluster.worker(APP.with_name("watched.py"))
    (finding,) = await troubles(cluster.url, "runs")
    assert finding.level == "error" and finding.message.startswith("1 run of messy version 1")
    assert command(*shlex.split(finding.fix.partition(": perdure ")[2]), "--json").json["id"] == run.id


async def test_runs_that_stand_still_are_reported_with_their_remedy(cluster):
    worker = await cluster.worker(APP)
    paused, late, old = [await cluster.client.start("plain", {}, delay=3600) for _ in range(3)]
    await paused.pause()
    worker.kill()
    await cluster.sql("UPDATE perdure.workers SET live_until = 'infinity'")
    assert await troubles(cluster.url, "runs") == []

    async with cluster.connection() as connection:
        await connection.execute(f"""
            UPDATE perdure.runs SET paused_by = 'storage', reason = 'An object is missing.' WHERE id = '{paused.id}';
            UPDATE perdure.runs SET wake_at = now() - interval '1 hour' WHERE id = '{late.id}';
            UPDATE perdure.runs SET wake_at = NULL, ready_at = now() - interval '1 hour' WHERE id = '{old.id}';
            SELECT perdure.trip('default', 'plain', 'it ran away');
        """)
    overdue, backlog, pause, breaker = await troubles(cluster.url, "runs")
    assert "due timer" in overdue.message and "for a slot" in backlog.message
    assert "An object is missing" in pause.message and pause.fix.endswith(f"perdure resume {paused.id}")
    assert breaker.fix.endswith("perdure clear plain")
