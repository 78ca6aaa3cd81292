"""Restate: its settings and its client. It keeps a log of its own on disk, and has no use for the database."""

import asyncio
import json
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import aiohttp
import psutil
import uvloop

from benchmarks import cpu
from benchmarks.engines import Settings, peers
from benchmarks.processes import PATIENCE, ROOT, Process
from benchmarks.restate import install, namespace
from benchmarks.work import BenchmarkError, Value

DRAIN_RUNS = 1000

# `concurrency` is how many runs the server has under way. `queued` runs are all sent before any may begin, and their
# results are kept; otherwise the client holds a request open for each run that is under way.
_ONE = {"partitions": 1, "log": "replicated", "batch": 32, "concurrency": 64, "processes": 1, "runtime": "st"}
BEST = {
    "drain": {**_ONE, "queued": True},
    "chain": {**_ONE, "queued": False},
    "latency": _ONE,
    "fan_out": _ONE,
    "signal": _ONE,
    "keyed": {**_ONE, "queued": True},
}
_ANY = {"log": ["replicated", "local"], "runtime": ["st", "mt"]}
_BUSY = {**_ANY, "partitions": [1, 2, 4], "concurrency": [32, 64, 128, 256], "batch": [32, 256], "processes": [1, 2]}
CHOICES: dict[str, dict[str, list[Any]]] = {
    "drain": {**_BUSY, "queued": [False, True]},
    "chain": _ANY,
    "latency": _ANY,
    "fan_out": _BUSY,
    "signal": _ANY,
    "keyed": {**_BUSY, "queued": [False, True]},
}


def why_unavailable() -> str | None:
    if not install.PROGRAM.exists():
        return f"its server is not installed; run python -m {install.__name__}"
    try:
        command = [*namespace.UNSHARE, sys.executable, "-m", namespace.__name__]
        trial = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    except FileNotFoundError:
        return "it needs a network namespace, and there is no unshare command to make one"
    return f"it needs a network namespace: {trial.stderr.strip()}" if trial.returncode else None


class _Refused(BenchmarkError):
    def __init__(self, path: str, status: int, answer: str) -> None:
        super().__init__(f"Restate answered {path} with {status}: {answer}")
        self.status = status


class _Api:
    """One of the server's HTTP sockets."""

    def __init__(self, runner: asyncio.Runner, path: Path, connections: int) -> None:
        async def connect() -> aiohttp.ClientSession:
            connector = aiohttp.UnixConnector(str(path), limit=connections)
            return aiohttp.ClientSession(
                "http://localhost", connector=connector, timeout=timeout, skip_auto_headers=["Content-Type"]
            )

        timeout = aiohttp.ClientTimeout(total=PATIENCE)
        self.wait = runner.get_loop().run_until_complete
        self._http = self.wait(connect())

    async def request(self, method: str, path: str, body: Any = None, headers: dict[str, str] | None = None) -> Any:
        if body is not None:  # a handler without input refuses any content type
            headers = {"Content-Type": "application/json", **(headers or {})}
        async with self._http.request(method, path, json=body, headers=headers) as response:
            answer = await response.read()
        if not response.ok:
            raise _Refused(path, response.status, answer.decode())
        return json.loads(answer or "null")

    def post(self, path: str, body: Any = None) -> Any:
        return self.wait(self.request("POST", path, body))

    def close(self) -> None:
        self.wait(self._http.close())


class Session:
    def __init__(self, ingress: _Api, supervisor: Process, settings: Settings) -> None:
        self._ingress = ingress
        self._settings = settings
        children = psutil.Process(supervisor.pid).children()
        self._app, self._server = sorted(children, key=lambda child: child.name() == install.PROGRAM.name)

    def run_many(self, runs: int, steps: int) -> list[Value]:
        return self._invoke(["/runs/count"] * runs, steps)

    def run_one(self, seed: int) -> Value:
        return self._ingress.post("/runs/count", {"seed": seed, "steps": 1})

    def fan_out(self, children: int) -> list[int]:
        return self._ingress.post("/runs/fan_out", children)

    def park(self, runs: int) -> list[str]:
        ids = [uuid.uuid4().hex for _ in range(runs)]
        for id in ids:
            self._ingress.post(f"/parked/{id}/count_when_told/send")
        time.sleep(peers.SETTLING)
        return ids

    def wake(self, run: str, seed: int) -> Value:
        told = self._ingress.request("POST", f"/parked/{run}/tell/send", seed)
        ended = self._ingress.request("GET", f"/restate/workflow/parked/{run}/attach")
        return self._all([told, ended])[1]

    def run_keyed(self, runs: int, steps: int, keys: int) -> list[Value]:
        return self._invoke([f"/keyed/{seed % keys}/count_in_turn" for seed in range(runs)], steps)

    def cpu(self) -> dict[str, float]:
        return {"app": cpu.of_tree(self._app.pid), "server": cpu.of_tree(self._server.pid)}

    def _invoke(self, paths: list[str], steps: int) -> list[Value]:
        request = self._ingress.request
        calls = [(path, {"seed": seed, "steps": steps}) for seed, path in enumerate(paths)]
        if not self._settings["queued"]:
            return self._all([request("POST", path, params) for path, params in calls])
        # The others queue their runs before the clock starts. Only a key makes Restate keep a result.
        with self._app_stopped():
            sent = self._all(
                [
                    request("POST", f"{path}/send", params, {"idempotency-key": uuid.uuid4().hex})
                    for path, params in calls
                ]
            )
        results = (request("GET", f"/restate/invocation/{run['invocationId']}/attach") for run in reversed(sent))
        return [self._ingress.wait(result) for result in results][::-1]

    def _all(self, requests: list[Any]) -> list[Any]:
        async def gather() -> list[Any]:
            return await asyncio.gather(*requests)

        return self._ingress.wait(gather())

    @contextmanager
    def _app_stopped(self) -> Iterator[None]:
        workers = self._app.children(recursive=True)
        for worker in workers:
            worker.suspend()
        try:
            yield
        finally:
            for worker in workers:
                worker.resume()


@contextmanager
def session(url: str, settings: Settings) -> Iterator[Session]:
    # The log is on the embedded Postgres's disk. It is reached through a link, to keep the sockets' paths short.
    with tempfile.TemporaryDirectory(prefix=".bench-", dir=ROOT) as data, tempfile.TemporaryDirectory() as links:
        folder = Path(links) / "data"
        folder.symlink_to(data)
        sockets = folder / namespace.NODE
        with (
            Process(namespace.__name__, str(folder), json.dumps(settings), under=namespace.UNSHARE) as supervisor,
            asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner,
            closing(_Api(runner, sockets / "admin.sock", 1)) as admin,
            closing(_Api(runner, sockets / "ingress.sock", settings["concurrency"])) as ingress,
        ):
            app = {"uri": f"http://127.0.0.1:{namespace.APP_PORT}"}
            supervisor.wait_until(lambda: _accepts(admin, "/deployments", app))
            supervisor.wait_until(lambda: _accepts(ingress, "/runs/count", {"seed": 0, "steps": 1}))
            yield Session(ingress, supervisor, settings)


def _accepts(api: _Api, path: str, body: Any) -> bool:
    try:
        api.post(path, body)
    except aiohttp.ClientError:
        return False
    except _Refused as refusal:
        if refusal.status < 500 and refusal.status != 404:
            raise
        return False
    return True
