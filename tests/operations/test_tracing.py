"""Traces, as an OTLP receiver on loopback gets them."""

import asyncio
import socket
import subprocess
import sys
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import aiohttp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from opentelemetry import trace
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.sampling import ALWAYS_OFF
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

import perdure
from perdure.model import traces
from tests.support.waiting import PATIENCE, until

APP = Path(__file__).parent / "apps" / "watched.py"
TRACED = APP.with_name("traced.py")
tracer = TracerProvider(shutdown_on_exit=False).get_tracer("web")


def plain(attributes):
    return {pair.key: getattr(pair.value, pair.value.WhichOneof("value")) for pair in attributes}


@pytest.fixture
def receiver():
    bodies = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            bodies.append(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(200)
            self.end_headers()

    def spans(run=None):
        found = [
            SimpleNamespace(raw=span, name=span.name, has=plain(group.resource.attributes) | plain(span.attributes))
            for body in list(bodies)
            for group in ExportTraceServiceRequest.FromString(body).resource_spans
            for scope in group.scope_spans
            for span in scope.spans
        ]
        return [span for span in found if run is None or span.has.get("perdure.run.id") == run.id]

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        url = f"http://127.0.0.1:{server.server_port}"
        env = {"OTEL_EXPORTER_OTLP_ENDPOINT": url, "OTEL_BSP_SCHEDULE_DELAY": "20", "COLLECTOR": url}
        yield SimpleNamespace(url=url, env=env, spans=spans, bodies=bodies)
        server.shutdown()


async def test_a_run_is_one_trace_across_claims_and_a_replayed_step_has_one_span(cluster, effects, receiver):
    doomed = await cluster.worker(APP, "--lease", "3s", env=receiver.env)
    run = await cluster.start("journey")
    await effects.seen("held")
    await until(receiver.spans, "the first step's span")
    doomed.kill()
    effects.open("held")
    heir = await cluster.worker(APP, env=receiver.env)
    (wait,) = await until(cluster.client.waits)
    await run.approve()
    await run.result(PATIENCE)
    await heir.stop()

    *parts, root = spans = receiver.spans(run)
    assert [span.name for span in spans] == ["first", "held", "flaky", "flaky", "quick", "approval", "journey"]
    assert {span.raw.trace_id for span in spans} == {root.raw.trace_id}
    assert len({span.raw.span_id for span in spans}) == len(spans)
    assert {span.raw.parent_span_id for span in parts} == {root.raw.span_id} and not root.raw.parent_span_id
    assert [span.has["perdure.worker"] for span in parts[:2]] == [doomed.id, heir.id]
    assert [span.has.get("error.type") for span in parts[2:4]] == ["FLAKY", None]
    assert root.raw.start_time_unix_nano / 1e9 == pytest.approx((await run.info()).created_at.timestamp(), abs=1e-3)
    assert root.has["service.name"] == "perdure"

    (child,) = [span for span in receiver.spans() if span.has["perdure.kind"] == "run" and span.name == "quick"]
    assert [(link.trace_id, link.span_id) for link in parts[4].raw.links] == [(child.raw.trace_id, child.raw.span_id)]
    assert not any(wait.link.rpartition("/")[2].encode() in body for body in receiver.bodies)


def paths(receiver, trace_id, root=0):
    """Each span of a trace, as the names that lead to it from `root`."""
    spans = [span.raw for span in receiver.spans() if int.from_bytes(span.raw.trace_id) == trace_id]
    by_id = {int.from_bytes(span.span_id): span for span in spans}
    assert len(by_id) == len(spans)

    def path(span):
        parent = int.from_bytes(span.parent_span_id)
        return span.name if parent == root else f"{path(by_id[parent])} > {span.name}"

    return sorted(map(path, spans))


def under(receiver, request):
    context = request.get_span_context()
    return paths(receiver, context.trace_id, context.span_id)


SMALL = ["small", "small > book", "small > book > ledger"]


async def test_a_requests_trace_goes_through_waits_workers_children_and_chains(cluster, receiver):
    first = await cluster.worker(TRACED, env=receiver.env)
    with tracer.start_as_current_span("request") as request:
        run = await cluster.start("order")
    await cluster.reaches(run, "waiting")
    await first.stop()
    second = await cluster.worker(TRACED, env=receiver.env)
    await run.signal("go")
    await run.result(PATIENCE)
    await second.stop()

    assert under(receiver, request) == [
        "order",
        "order > charge",
        "order > charge",
        "order > charge > bank 1",
        "order > charge > bank 2",
        "order > receive:go",
        "order > small",  # the wait for the child
        *(f"order > {path}" for path in SMALL),
        "sequel",
    ]
    attempts = {
        span.raw.span_id: span.has["perdure.step.attempt"] for span in receiver.spans() if span.name == "charge"
    }
    calls = {span.name: attempts[span.raw.parent_span_id] for span in receiver.spans() if span.name.startswith("bank")}
    assert calls == {"bank 1": 1, "bank 2": 2}


async def test_every_way_to_start_joins_the_callers_trace_and_honours_its_sampling(cluster, receiver):
    worker = await cluster.worker(TRACED, "--http", "127.0.0.1:0", env=receiver.env)
    address = (await worker.logged("serving http"))["address"]
    token = await cluster.client.create_token("web")

    async def blocking():
        with perdure.SyncClient(cluster.url) as client:
            return (await asyncio.to_thread(client.start, "small")).id

    async def in_a_transaction():
        async with cluster.connection() as connection, connection.transaction():
            return (await cluster.client.start("small", connection=connection)).id

    async def post(path, body, **headers):
        TraceContextTextMapPropagator().inject(headers)
        async with aiohttp.request("POST", f"http://{address}{path}", json=body, headers=headers) as response:
            answer = await response.json()
        return answer.get("run_id") or answer["id"]

    requests, vendor = [], trace.TraceState([("vendor", "7")])
    for number, start in enumerate(
        [
            blocking,
            in_a_transaction,
            lambda: post("/hooks/default/small", {}),
            lambda: post("/api/v1/runs", {"flow": "small"}, Authorization=f"Bearer {token.token}"),
        ]
    ):
        requests.append(trace.NonRecordingSpan(trace.SpanContext(number + 1, 9, True, trace.TraceFlags(1), vendor)))
        with trace.use_span(requests[-1]):
            await cluster.client.run(await start()).result(PATIENCE)
    with TracerProvider(ALWAYS_OFF, shutdown_on_exit=False).get_tracer("web").start_as_current_span("unsampled"):
        await cluster.result("small")
    alone = [await post("/hooks/default/small", {}, traceparent="00-nonsense"), (await cluster.start("small")).id]
    for run_id in alone:
        await cluster.client.run(run_id).result(PATIENCE)
    with tracer.start_as_current_span("request") as raced:
        await cluster.result("impatient")
    await worker.stop()

    assert [under(receiver, request) for request in requests] == [SMALL] * 4
    assert [paths(receiver, traces.own_trace_id(run_id)) for run_id in alone] == [SMALL] * 2
    assert under(receiver, raced).count("impatient > hopeless") == 2
    assert [span.raw.trace_state for span in receiver.spans() if span.name == "ledger"].count("vendor=7") == 4
    assert sum(span.name in ("small", "book", "ledger") for span in receiver.spans()) == 6 * len(SMALL)


async def test_an_app_that_exports_by_itself_still_continues_the_trace(cluster, receiver):
    worker = await cluster.worker(TRACED, env={"COLLECTOR": receiver.url})
    with tracer.start_as_current_span("request") as request:
        run = await cluster.start("order")
    await run.signal("go")
    await run.result(PATIENCE)
    await worker.stop()
    assert under(receiver, request) == [
        "book",
        "book > ledger",
        "charge",
        "charge",
        "charge > bank 1",
        "charge > bank 2",
    ]
    assert [span.has["error.type"] for span in receiver.spans() if span.raw.status.code] == ["ConnectionError"]


def hexadecimal(digits):
    return st.one_of(
        st.text("01af", min_size=digits, max_size=digits), st.sampled_from(["0" * digits, "F" * digits, ""])
    )


@settings(derandomize=True, database=None, deadline=None)
@given(
    st.sampled_from(["00", "01", "ff", "0"]),
    hexadecimal(32),
    hexadecimal(16),
    hexadecimal(2),
    st.sampled_from(["", "-x", "x"]),
)
def test_a_traceparent_is_read_as_opentelemetry_reads_it(version, trace_id, span_id, flags, rest):
    header = f"{version}-{trace_id}-{span_id}-{flags}{rest}"
    theirs = trace.get_current_span(TraceContextTextMapPropagator().extract({"traceparent": header})).get_span_context()
    expected = (theirs.trace_id, theirs.span_id, theirs.trace_flags, "") if theirs.is_valid else None
    assert traces.parent_in(traces.from_headers(header)) == expected


@pytest.mark.parametrize("state", ["a=\x00", "a=\udcff", "a=" + "b" * 600])
def test_a_tracestate_that_cannot_be_stored_is_left_out(state):
    header = f"00-{'1' * 32}-{'2' * 16}-01"
    assert traces.from_headers(header, state) == header


async def test_a_failure_is_an_error_span_and_a_stop_sends_what_is_left(cluster, receiver):
    env = receiver.env | {"OTEL_BSP_SCHEDULE_DELAY": "3600000", "OTEL_SERVICE_NAME": "billing"}
    worker = await cluster.worker(APP, env=env)
    with pytest.raises(perdure.RunFailed):
        await cluster.result("failing")
    await worker.logged("run failed")
    await worker.stop()
    found = [(s.name, s.has["error.type"], s.raw.status.message, s.has["service.name"]) for s in receiver.spans()]
    assert found == [("broken", "BROKEN", "It broke", "billing"), ("failing", "BROKEN", "It broke", "billing")]


async def test_a_collector_that_never_answers_holds_up_neither_runs_nor_a_stop(cluster):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        env = {"OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{silent.getsockname()[1]}"}
        worker = await cluster.worker(
            APP, env=env | {"OTEL_EXPORTER_OTLP_TIMEOUT": "3600", "OTEL_BSP_SCHEDULE_DELAY": "1"}
        )
        assert [await cluster.result("quick") for _ in range(3)] == [1, 1, 1]
        assert await worker.stop() == 0


async def test_a_wrong_variable_is_a_warning(cluster, receiver):
    worker = await cluster.worker(APP, env=receiver.env | {"OTEL_BSP_MAX_QUEUE_SIZE": "-1"})
    assert "max_queue_size" in (await worker.logged("runs are not traced"))["why"]


def test_sampling_keeps_its_share_of_runs_and_keeps_them_whole(receiver, monkeypatch):
    from perdure.daemon.telemetry.spans import Spans
    from perdure.daemon.write_buffer import Write
    from perdure.executor.protocol import Append
    from perdure.model.claims import Assignment, Completed
    from perdure.model.entries import Entry, Kind, Phase, encode_entry

    for name, value in (
        receiver.env | {"OTEL_TRACES_SAMPLER": "traceidratio", "OTEL_TRACES_SAMPLER_ARG": "0.25"}
    ).items():
        monkeypatch.setenv(name, value)
    spans, step = Spans("worker"), encode_entry(Entry(Kind.STEP, "first", Phase.COMPLETED, 1, 1))
    for number in range(400):
        run = Assignment(str(uuid.UUID(int=number, version=4)), "quick", 1, 1, b"", b"")
        spans.export(run, Write(1, Append(1, [step]), step, 0, 0, 1, None), 2)
        spans.export(run, Write(2, Append(1), b"", 0, 0, 1, None, ending=Completed(b"")), 2)
    spans.flush()
    steps, runs = ([s.raw.trace_id for s in receiver.spans() if s.name == name] for name in ("first", "quick"))
    assert steps == runs and 70 < len(runs) < 130


@pytest.mark.parametrize(
    "env",
    [
        {},
        {"OTEL_EXPORTER_OTLP_ENDPOINT": "http://127.0.0.1:1", "OTEL_SDK_DISABLED": "true"},
        {"OTEL_EXPORTER_OTLP_ENDPOINT": "http://127.0.0.1:1", "OTEL_TRACES_EXPORTER": "none"},
        {"OTEL_EXPORTER_OTLP_ENDPOINT": "http://127.0.0.1:1", "OTEL_EXPORTER_OTLP_PROTOCOL": "grpc"},
    ],
)
def test_opentelemetry_is_not_imported_unless_it_is_to_be_used(env, monkeypatch):
    for name, value in env.items():
        monkeypatch.setenv(name, value)
    code = (
        "import sys, perdure.daemon.lifetime, perdure.executor.executor, perdure.web.endpoints;"
        "import perdure.daemon.telemetry.tracing as t;"
        "assert t.traces.current() is None;"
        "assert t.configured_tracing('w') is None and 'opentelemetry' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
