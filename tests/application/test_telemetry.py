"""An app's own logging, Sentry and Prometheus metrics."""

import gzip
import json

import pytest
from aiohttp import web
from prometheus_client.parser import text_string_to_metric_families

from tests.support.waiting import PATIENCE, until

LOGGING = """
    @step
    def talk() -> None:
        logging.getLogger("shop.orders").warning("low on %s", "tea")
        logging.getLogger("shop.orders").debug("unwanted")

    @flow
    async def talking() -> None:
        await talk()
"""
FILE_ONLY = {"class": "logging.FileHandler", "filename": "app.log", "level": "INFO"}
SHOP_ONLY = {"shop": {"handlers": ["file"], "level": "DEBUG", "propagate": False}}


@pytest.mark.parametrize(
    ("setup", "line"),
    [
        ("logging.basicConfig(filename='app.log')", ("warning", "low on tea")),
        (
            f"logging.config.dictConfig({ {'version': 1, 'handlers': {'file': FILE_ONLY}, 'loggers': SHOP_ONLY} })",
            ("warning", "low on tea"),
        ),
        (
            "logging.basicConfig(handlers=[logging.FileHandler('app.log'), logging.StreamHandler()])",
            ("stderr", "WARNING:shop.orders:low on tea"),
        ),
    ],
    ids=["a file", "a logger that does not propagate", "a file and the console"],
)
async def test_the_apps_handlers_and_the_run_both_get_a_line_once(cluster, write_app, tmp_path, setup, line):
    await cluster.worker(write_app(f"\n    import logging.config\n    {setup}{LOGGING}"))
    run = await cluster.start("talking")
    await run.result(PATIENCE)
    assert [(kept.level, kept.message) for kept in await run.logs()] == [line]
    assert (tmp_path / "app.log").read_text().count("low on tea") == 1


@pytest.fixture
async def sentry():
    """A DSN, and the events that have come to it."""
    events = []

    async def take(request):
        body = await request.read()
        lines = (gzip.decompress(body) if body[:2] == b"\x1f\x8b" else body).splitlines()
        events.extend(item for item in map(json.loads, lines) if "exception" in item)
        return web.json_response({})

    app = web.Application()
    app.router.add_post("/api/1/envelope/", take)
    runner = web.AppRunner(app)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    yield f"http://key@127.0.0.1:{runner.addresses[0][1]}/1", events
    await runner.cleanup()


async def test_sentry_gets_each_failed_attempt_with_no_secret_and_nothing_of_another_run(cluster, write_app, sentry):
    dsn, events = sentry
    app = write_app("""
        import sentry_sdk
        sentry_sdk.init(os.environ["DSN"], auto_enabling_integrations=False)

        @step(retries=1, backoff=0)
        def charge(customer: str) -> None:
            sentry_sdk.set_tag(customer, "yes")
            word = perdure.secret("PAY_KEY").reveal()
            raise ValueError(f"{customer} was refused with {word}")

        @flow
        async def charging(customer: str) -> None:
            await charge(customer)
    """)
    worker = await cluster.worker(app, "--slots", "1", env={"DSN": dsn, "PAY_KEY": "sk_live_123456"})
    runs = {}
    for customer in ("ada", "bob"):
        runs[customer] = await cluster.start("charging", customer=customer)
        await cluster.reaches(runs[customer], "failed")
    await worker.stop()

    assert len(events) == 4
    assert "sk_live" not in json.dumps(events)
    for event in events:
        (customer,) = runs.keys() & event["tags"].keys()
        assert event["exception"]["values"][-1]["value"] == f"{customer} was refused with [secret:PAY_KEY]"
        assert (event["tags"]["perdure.run_id"], event["tags"]["perdure.step"]) == (runs[customer].id, "charge")


async def test_the_apps_metrics_add_up_over_executors_that_come_and_go(cluster, effects, write_app):
    app = write_app("""
        from prometheus_client import Counter, Gauge, Histogram, Info
        ORDERS = Counter("shop_orders", "Orders.", ["kind"])
        SECONDS = Histogram("shop_step_seconds", "Steps.", ["step"], buckets=[60])
        BUSY = Gauge("shop_busy", "Steps under way.", multiprocess_mode="livesum")
        LAST = Gauge("shop_last", "The last order.", multiprocess_mode="mostrecent")
        OWN = Gauge("shop_own", "One for each process.")
        Info("shop_build", "The build.").info({"version": "7"})

        @perdure.around_step
        def timed(context):
            with SECONDS.labels(context.step).time():
                yield

        @step
        async def order(number: int) -> None:
            ORDERS.labels('a "b"\\n').inc(), LAST.set(number), BUSY.inc()

        @step
        async def hold() -> None:
            effect("held")
            await gate("never")

        @flow
        async def ordering(number: int, held: bool = False) -> None:
            await order(number)
            if held:
                await hold()
    """)
    worker = await cluster.worker(app, "--recycle-after", "1")

    async def shows(**expected):
        async def look():
            families = text_string_to_metric_families((await worker.get("/metrics"))[1])
            found[:] = [sample for family in families for sample in family.samples if sample.name.startswith("shop_")]
            totals = {name: [sample.value for sample in found if sample.name == name] for name in expected}
            return {name: sum(values) for name, values in totals.items() if values} == expected

        found = []
        await until(look, lambda: f"{expected} in {found}")
        return {sample.name: sample.labels for sample in found}

    await shows(shop_last=0, shop_build_info=1)
    held = [await cluster.start("ordering", number=1, held=True) for _ in range(2)]
    await shows(shop_orders_total=2, shop_step_seconds_count=2, shop_busy=2)
    for run in held:
        await run.cancel()
    for number in (9, 8, 6):
        await cluster.result("ordering", number=number)
    await cluster.start("ordering", number=7, held=True)
    labels = await shows(shop_orders_total=6, shop_last=7, shop_busy=1, shop_build_info=1)
    assert (labels["shop_orders_total"], list(labels["shop_own"])) == ({"kind": 'a "b"\n'}, ["pid"])
