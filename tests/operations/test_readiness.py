"""`/readyz` and `perdure doctor` tell the truth about a worker that is short of something."""

import os
import resource
from pathlib import Path
from urllib.parse import urlsplit

from perdure.client.doctor import examine
from perdure.daemon.telemetry import resources
from tests.deploy.conftest import installation, machine
from tests.deploy.support import ORDER
from tests.support.postgres import psql
from tests.support.waiting import PATIENCE, until

__all__ = ["installation", "machine"]


async def answers(worker, status, text=""):
    async def look():
        got, said = await worker.get("/readyz")
        return got == status and text in said

    await until(look, f"/readyz to answer {status} {text}")


async def diagnosis(url, text):
    """The finding that says this, once there is one."""
    found = []

    async def look():
        found[:] = await examine(url, "postgres")
        return [one for one in found if text in one.message]

    return (await until(look, lambda: f"a finding of {text!r} in {found}"))[0]


async def test_a_worker_whose_password_was_changed_is_not_ready(own_postgres, make_cluster, effects):
    cluster, admin = make_cluster(own_postgres.database_url), own_postgres.url
    role, password = urlsplit(cluster.url).username, urlsplit(cluster.url).password
    process = psql(admin, "SELECT pid FROM pg_stat_activity WHERE backend_type = 'checkpointer'")
    rules = Path(f"/proc/{process}/cwd/pg_hba.conf")
    rules.write_text(f"local all {role} scram-sha-256\n{rules.read_text()}")
    psql(admin, "SELECT pg_reload_conf()")
    worker = await cluster.worker("shortage")
    run = await cluster.start("later", what="transaction")
    await effects.seen("first")
    await answers(worker, 200)

    psql(admin, f"ALTER ROLE {role} PASSWORD 'another'")
    await answers(worker, 503, "cannot open a new connection")
    assert (await worker.get("/healthz"))[0] == 200
    assert "present password" in (await diagnosis(cluster.url, "password authentication failed")).fix
    effects.open("first")
    operator = cluster.url.replace(password, "another")
    finding = await diagnosis(operator, f"Worker {worker.id} is not ready")
    assert finding.level == "error" and "authentication failed" in finding.message and password not in finding.message
    assert run.id in (await diagnosis(operator, "1 run waiting for a connection")).fix

    psql(admin, f"ALTER ROLE {role} PASSWORD '{password}'")
    await answers(worker, 200)
    assert await run.result(PATIENCE) == 1


async def test_connections_that_run_out_are_reported_with_their_limit(cluster, effects, postgres):
    worker = await cluster.worker("shortage", "--transaction-connections", "1")
    await cluster.start("greedy", count=2)
    assert "--transaction-connections" in (await diagnosis(cluster.url, "1 run waiting for a turn")).fix

    name = urlsplit(cluster.url).username
    used = int(psql(postgres.url, f"SELECT count(*) FROM pg_stat_activity WHERE usename = '{name}'"))
    for kind in ("ROLE", "DATABASE"):
        psql(postgres.url, f"ALTER {kind} {name} CONNECTION LIMIT {used + 2}")
        assert f"ALTER {kind} {name}" in (await diagnosis(cluster.url, f"the {kind.lower()}'s {used + 2} conn")).fix
    psql(postgres.url, f"ALTER ROLE {name} CONNECTION LIMIT 1")
    await answers(worker, 503, "too many connections")
    assert "CONNECTION LIMIT" in (await diagnosis(cluster.url, "too many connections")).fix


async def test_a_worker_with_no_descriptor_left_still_answers_and_says_so(cluster, effects):
    worker = await cluster.worker("shortage")
    await cluster.start("later", what="plain")
    await effects.seen("first")
    limits = resource.prlimit(worker.pid, resource.RLIMIT_NOFILE)
    taken = set(map(int, os.listdir(f"/proc/{worker.pid}/fd")))
    resource.prlimit(worker.pid, resource.RLIMIT_NOFILE, (max(taken) + 1, limits[1]))
    runs = [await cluster.start("later", what="plain") for _ in range(max(taken) + 2 - len(taken))]

    await answers(worker, 503, "Too many open files")
    assert (await worker.get("/healthz"))[0] == 200
    assert "LimitNOFILE" in (await diagnosis(cluster.url, "waiting for a descriptor")).fix
    assert "LimitNOFILE" in (await diagnosis(cluster.url, "short of descriptors")).fix
    resource.prlimit(worker.pid, resource.RLIMIT_NOFILE, limits)
    effects.open("first")
    assert {await run.result(PATIENCE) for run in runs} == {1}


async def test_a_worker_at_its_limit_of_processes_still_answers_and_says_so(machine):
    cluster = machine.cluster
    worker = await machine.launch(["worker", "app.py", "--metrics=:9464", "--recycle-after=1"], {}).ready()
    for process in worker.family():
        machine.run("prlimit", f"--pid={process.pid}", "--nproc=1:")
    for _ in range(2):
        await cluster.client.start("checkout", ORDER)

    await answers(worker, 503, "limit of processes")
    assert (await worker.get("/healthz"))[0] == 200
    assert "TasksMax" in (await diagnosis(cluster.url, "short of processes")).fix
    await diagnosis(cluster.url, "waiting for a process")


def test_a_cgroup_that_is_nearly_full_is_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    (tmp_path / "pids.current").write_text("90\n")
    for limit, noticed in (("max", False), ("1000", False), ("100", True)):
        (tmp_path / "pids.max").write_text(f"{limit}\n")
        assert resources.scarce() == [("processes", 90, 100)] * noticed
