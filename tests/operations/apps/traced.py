"""An app that has its own tracer provider, set up at import as OpenTelemetry's guide shows."""

import asyncio
import os

from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor

import perdure
from perdure import flow, step
from perdure.triggers import Webhook

provider = TracerProvider()
# An hour, so that these spans arrive only if the executor sends them as it exits.
exporter = OTLPSpanExporter(f"{os.environ['COLLECTOR']}/v1/traces")
provider.add_span_processor(BatchSpanProcessor(exporter, schedule_delay_millis=3_600_000))
trace.set_tracer_provider(provider)
tracer = trace.get_tracer(__name__)


@step(retries=1, backoff=0.01)
async def charge() -> None:
    with tracer.start_as_current_span(f"bank {perdure.context().attempt}"):
        await asyncio.sleep(0)
    if perdure.context().attempt == 1:
        raise ConnectionError("The bank is away.")


@step
def book() -> None:
    with tracer.start_as_current_span("ledger"):
        pass


@step(retries=1, backoff="1h")
async def hopeless() -> None:
    raise ConnectionError("Never.")


@step
async def nap() -> None:
    await asyncio.sleep(0.01)


@flow(trigger=Webhook(auth="none"))
async def small() -> None:
    await book()


@flow
async def impatient() -> None:
    await perdure.race(hopeless(), nap())  # so the first is cancelled as it backs off, in the same claim


@flow
async def sequel() -> None:
    pass


@flow
async def order() -> None:
    await charge()
    await perdure.receive("go")
    await small()
    await perdure.continue_as(sequel())
