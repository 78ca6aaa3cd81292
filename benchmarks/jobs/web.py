"""The API with a million runs and a run of 100,000 steps, beside 1,000 runs and a run of 100 steps."""

import http.client
import json
import re
import statistics
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from typing import Any

import psycopg

from benchmarks.engines.perdure_engine import connect, worker
from benchmarks.engines.perdure_flows import count_purely
from benchmarks.figures import Figure, Plan
from benchmarks.processes import PATIENCE, wait_for
from benchmarks.work import BenchmarkError
from perdure.model import codec, failures
from perdure.model.errors import ErrorInfo
from perdure.model.histograms import bucket_of

_RUNS, _FEW_RUNS = 1_000_000, 1000
_STEPS, _FEW_STEPS = 100_000, 100
_REQUESTS = 50
_TARGET = 3

# Thirty days of ten flows. A tenth have a tag. What is rare is also old, which is the worst case for a list by time:
# the first 120 are of a flow that is no longer used, in a queue of its own, and tagged `launch`. Half of those were
# cancelled, and the others failed with a code that has not been seen since.
_HISTORY = """
INSERT INTO perdure.runs (
    id, workspace, flow_id, flow, version, key, status, created_at, started_at, finished_at, seed, tags, input, error
)
SELECT gen_random_uuid(), 'default', f.id, f.name, 1, 'order-' || n, status::perdure.status,
    at, at, at + n %% 900 * interval '1 ms', gen_random_uuid(),
    CASE WHEN n <= 120 THEN '{launch}' WHEN n %% 11 = 0 THEN '{eu}' ELSE '{}' END::text[],
    overlay(%(input)s PLACING lpad(n::text, 8, '0')::bytea FROM position('00000000' IN %(input)s)),
    CASE WHEN status <> 'failed' THEN NULL WHEN n <= 120 THEN %(old_error)s ELSE %(error)s END
FROM generate_series(1, %(runs)s) n
CROSS JOIN LATERAL (
    SELECT now() - interval '1 minute' - interval '30 days' * (1 - n::float8 / %(runs)s) AS at,
        CASE WHEN n <= 60 THEN 'cancelled' WHEN n <= 120 OR n %% 17 = 0 THEN 'failed' ELSE 'completed' END AS status
) given
JOIN perdure.flows f ON f.name = 'flow_' || CASE WHEN n <= 120 THEN 10 ELSE n %% 10 END
ORDER BY n
"""
# On both sites, an outage: 200 runs are retrying, and 60 more have just failed.
_OUTAGE = """
WITH made AS (
    INSERT INTO perdure.runs (
        id, workspace, flow_id, flow, version, status, created_at, wake_at, finished_at, seed, input, error
    )
    SELECT gen_random_uuid(), 'default', perdure.code_flow('flow_3', 1), 'flow_3', 1,
        (CASE WHEN n <= 200 THEN 'waiting' ELSE 'failed' END)::perdure.status, now() - n * interval '1 second',
        CASE WHEN n <= 200 THEN now() + interval '1 day' END, CASE WHEN n > 200 THEN now() END, gen_random_uuid(),
        %(input)s, CASE WHEN n > 200 THEN %(error)s END
    FROM generate_series(1, 260) n RETURNING *
)
INSERT INTO perdure.backoffs (
    run_id, key, workspace, flow, step, code, message, attempt, first_failed_at, failed_at, next_at, schema, created_at
)
SELECT id, 'charge', workspace, flow, 'charge', 'HTTP_503', 'Down', 1, now(), now(), wake_at, '{}', created_at
FROM made WHERE finished_at IS NULL
"""
# Three steps for each run of one flow, as the daemons would have counted them.
_STEP_DURATIONS = """
SELECT perdure.add_durations(ARRAY(
    SELECT ROW(workspace, flow, step, finished_at, %(bucket)s + abs(hashtext(id || step)) %% 24, 1)
        ::perdure.duration_count
    FROM perdure.runs, unnest('{reserve,charge,ship}'::text[]) step WHERE flow = 'flow_3' AND finished_at IS NOT NULL
))
"""
_VALUES = {
    "input": codec.encode({"order": {"lines": [1, 2, 3], "id": "A-00000000"}}),
    "error": failures.encode_error(ErrorInfo("HTTP_503", "Down", step="charge")),
    "old_error": failures.encode_error(ErrorInfo("KeyError", "'id'", step="parse")),
    "bucket": bucket_of(20_000),
}
_LISTS = {
    "newest": "runs?limit=50",
    "by flow": "runs?limit=50&flow=flow_3",
    "by an old flow": "runs?limit=50&flow=flow_10",
    "by status": "runs?limit=50&status=failed",
    "by an old status": "runs?limit=50&status=cancelled",
    "by tag": "runs?limit=50&tag=eu",
    "by an old tag": "runs?limit=50&tag=launch",
    "by an old queue": "runs?limit=50&queue=old",
    "retrying": "runs?limit=50&retrying=true",
    "by step and code": "runs?limit=50&step=charge&error=HTTP_503",
    "by an old code": "runs?limit=50&error=KeyError",
    "ended in the last hour": "runs?limit=50&ended_since={hour_ago}",
    "failed in the last hour": "runs?limit=50&status=failed&ended_since={hour_ago}",
    "by input, in a flow's last hour": "runs?flow=flow_3&since={hour_ago}&input=order.id=A-00000007",
    "search by key": "search?q=order-77",
    "search by tag": "search?q=launch",
    "groups of failures": "failures",
    "counts of each flow": "health",
    "counts of each flow, 30 days": "health?per=day&count=30",
    "percentiles of an hour": "durations?flow=flow_3&per=minute&count=60",
    "percentiles of 24 hours": "durations?flow=flow_3",
    "a page halfway down": "runs?limit=50&cursor={middle}",
    "chart of 24 hours": "outcomes?per=hour&count=24",
    "chart of 30 days": "outcomes?per=day&count=30",
    "chart by flow and tag": "outcomes?per=hour&count=168&flow=flow_3&tag=eu",
}
_PAGES = {
    "with 100 steps": "runs/{run}?steps=100",
    "timeline": "runs/{run}/timeline",
    "timeline's last page": "runs/{run}/timeline?around=advance_durably",
    "one step": "runs/{run}/step?key=advance_durably",
    "replay view": "runs/{run}/lanes",
}


class _Site:
    def __init__(self, connection: http.client.HTTPConnection, token: str, **places: str) -> None:
        self._connection = connection
        self._headers = {"Authorization": f"Bearer {token}"}
        self._places = places

    def milliseconds(self, path: str) -> float:
        began = time.perf_counter()
        self._connection.request("GET", f"/api/v1/{path.format(**self._places)}", headers=self._headers)
        answer = self._connection.getresponse()
        body, took = answer.read(), time.perf_counter() - began
        if answer.status != 200 or ("limit=50" in path and len(json.loads(body)["items"]) != 50):
            raise BenchmarkError(f"{path} gave {answer.status}: {body[:300]!r}")
        return took * 1000


def run(plan: Plan) -> list[Figure]:
    runs, steps = plan.size(_RUNS), plan.size(_STEPS)
    with _site(plan, runs, steps) as (large, tallying), _site(plan, _FEW_RUNS, _FEW_STEPS) as (small, _):
        cold = "once for each server: it loads and indexes the log"
        figures = [
            Figure(f"{steps:,} steps", "first request", "ms", [large.milliseconds(_PAGES["timeline"])], remark=cold),
            Figure(f"{runs:,} runs", "first tally", "s", [tallying], remark="once, in the background"),
        ]
        for subject, paths in ((f"{runs:,} runs", _LISTS), (f"{steps:,} steps", _PAGES)):
            figures += [_compare(plan, Figure(subject, name, "ms"), path, large, small) for name, path in paths.items()]
        return figures


def _compare(plan: Plan, figure: Figure, path: str, large: _Site, small: _Site) -> Figure:
    baseline = []
    for _ in range(plan.rounds):
        pairs = [(large.milliseconds(path), small.milliseconds(path)) for _ in range(_REQUESTS)]
        figure.readings.append(statistics.median(pair[0] for pair in pairs))
        baseline.append(statistics.median(pair[1] for pair in pairs))
    figure.ratio = figure.median / statistics.median(baseline)
    verdict = "met" if figure.ratio <= _TARGET else "MISSED"
    figure.remark = f"the small one's {statistics.median(baseline):.2f} ms; target {_TARGET}x: {verdict}"
    return figure


@contextmanager
def _site(plan: Plan, runs: int, steps: int) -> Iterator[tuple[_Site, float]]:
    """A server that has read nothing yet, and the seconds that it took to tally the runs."""
    with plan.server.database() as url, psycopg.connect(url, autocommit=True) as database:

        def value(statement: str) -> Any:
            return next(iter(database.execute(statement)))[0]

        with worker(url), connect(url) as session:
            long_run = session.wait(session.client.start(count_purely(0, steps)))
            session.wait(long_run.result(timeout=10 * PATIENCE))
            token = session.wait(session.client.create_token(role="viewer")).token
            wait_for(lambda: not value("SELECT count(*) FROM perdure.unsealed"), "the log to be sealed")
        database.execute("SELECT perdure.code_flow('flow_' || n, 1) FROM generate_series(0, 10) n")
        database.execute("UPDATE perdure.flows SET queue = 'old' WHERE name = 'flow_10'")
        for statement in (_HISTORY, _OUTAGE, _STEP_DURATIONS):
            database.execute(statement, _VALUES | {"runs": runs})
        database.execute("VACUUM ANALYZE")
        middle = value(f"SELECT id::text FROM perdure.runs ORDER BY created_at OFFSET {runs // 2} LIMIT 1")

        with worker(url, "--slots", "0", "--http", "127.0.0.1:0") as server:
            port = wait_for(lambda: re.search(r'"serving http","address":"[\d.]+:(\d+)', server.output()), "HTTP")[1]
            began, caught_up = time.monotonic(), "SELECT until > now() - interval '55 seconds' FROM perdure.tallied"
            wait_for(lambda: value(caught_up), "the tally", every=0.2, timeout=10 * PATIENCE)
            tallying = time.monotonic() - began
            with closing(http.client.HTTPConnection("127.0.0.1", int(port), timeout=PATIENCE)) as connection:
                hour_ago = f"{datetime.now(UTC) - timedelta(hours=1):%Y-%m-%dT%H:%M:%SZ}"
                yield _Site(connection, token, run=long_run.id, middle=middle, hour_ago=hour_ago), tallying
