"""The process that serves triggers: when it exists, and how it lives and dies with its daemon."""

import asyncio
import json
import os
import resource
import socket
import sys
from contextlib import suppress

import psutil

from tests.support.cluster import Worker
from tests.support.commands import Commands
from tests.support.mail import mail, send
from tests.support.waiting import until
from tests.triggers.conftest import APPS

APP = """
from perdure import flow
from perdure.triggers import Webhook

@flow(trigger=Webhook(auth="none", wait=60))
async def hello():
    return "{}"
"""


def is_gone(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


async def test_a_sidecar_that_dies_is_replaced_on_the_same_port_and_none_outlives_its_daemon(cluster):
    worker = await cluster.serving("hooks", "http")
    first = cluster.sidecar(worker)
    limits = resource.prlimit(worker.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(worker.pid, resource.RLIMIT_NOFILE, (3, limits[1]))
    first.kill()
    await worker.logged("the sidecar died and is started again")
    assert (await worker.logged("cannot start the sidecar; trying again"))["error"] == "Too many open files"
    resource.prlimit(worker.pid, resource.RLIMIT_NOFILE, limits)
    assert (await cluster.post(worker, "divide", b"[6, 2]")).json["output"] == 3
    assert (await worker.get("/readyz"))[0] == 200

    second = cluster.sidecar(worker)
    worker.kill()
    await until(lambda: is_gone(second.pid), "the sidecar to end")
    assert all("event" in json.loads(line) for line in worker.output.splitlines())


async def test_a_worker_has_no_sidecar_until_a_trigger_needs_one(cluster):
    idle = await cluster.worker("hooks")
    assert await cluster.result("divide", body=[6, 2]) == 3
    assert cluster.sidecar(idle) is None
    await cluster.client.publish(
        "{name: ticker, trigger: {type: schedule, every: 1h}, steps: [{name: a, use: value, with: {value: 1}}]}"
    )
    await cluster.trigger("ticker", lambda trigger: trigger.next_at and trigger.next_at.timestamp() % 3600 == 0)
    sidecar = cluster.sidecar(idle)
    assert await idle.stop() == 0 and is_gone(sidecar.pid)


def test_a_port_in_use_is_a_clear_error(tmp_path, database_url):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        done = Commands(tmp_path)("worker", "--database-url", database_url, "--smtp", address)
    done.refused(2, f"Cannot listen on {address}: Address already in use", "--smtp")


async def test_dev_serves_webhooks_unasked_and_keeps_its_port_across_reloads(cluster, tmp_path):
    async def dev(name):
        command = [sys.executable, "-m", "perdure", "dev", "app.py", "--database-url", cluster.url]
        cluster.workers.append(worker := Worker(command, os.environ, tmp_path / name))
        worker.address = (await worker.logged("serving http"))["address"]
        return worker

    (tmp_path / "app.py").write_text(APP.format("before"))
    workers = await asyncio.gather(dev("first.log"), dev("second.log"))  # at most one of them has the usual port
    assert workers[0].address != workers[1].address
    (tmp_path / "app.py").write_text(APP.format("and after"))
    for worker in workers:
        await until(lambda worker=worker: len(worker.events("serving http")) > 1, "a reload")
        assert {event["address"] for event in worker.events("serving http")} == {worker.address}
    assert (await cluster.post(workers[1], "hello")).json["output"] == "and after"


async def test_while_the_database_is_down_senders_are_told_to_try_again_and_polls_keep_their_place(
    make_cluster, own_postgres, web
):
    cluster = make_cluster(own_postgres.database_url)
    polls = {"TRIGGERS": json.dumps({"watch": {"type": "poll", "url": web.on("/", [1])}})}
    flags = "--smtp", "127.0.0.1:0", "--lease", "2", APPS / "polls.py"
    worker = await cluster.serving("hooks", "http", *flags, env=polls)
    smtp = (await worker.logged("serving smtp"))["address"]
    await cluster.outputs("watch", 1)

    await asyncio.to_thread(own_postgres.crash)
    web.on("/", [1, 2])
    refused = await cluster.post(worker, "echo")
    assert refused.status == 503 and "postgres" not in str(refused.json)
    assert await send(smtp, ["echo@example.com"], mail("Later")) == 451

    await asyncio.to_thread(own_postgres.restart)
    assert await cluster.outputs("watch", 2) == [[1], [2]]
    assert (await cluster.post(worker, "echo")).status == 202
    assert not worker.events("the sidecar died and is started again")
