"""A run finds the process as the app's import left it, whatever earlier runs did there."""

import random

import numpy
import pytest

APP = """
    import contextvars, decimal, locale, logging, random, signal, socket, sys, warnings
    import numpy.random

    decimal.getcontext().rounding = decimal.ROUND_HALF_UP
    TENANT = contextvars.ContextVar("tenant")
    TENANT.set("from the import")
    if seed := os.environ.get("SEED"):
        random.seed(int(seed)), numpy.random.seed(int(seed))

    def rounded():
        return str(decimal.Decimal("2.665").quantize(decimal.Decimal("0.01")))

    def view():
        os.umask(umask := os.umask(0))
        return repr([
            os.getcwd(), os.environ.get("TENANT"), umask, sys.path, rounded(), TENANT.get(), socket.getdefaulttimeout(),
            signal.getsignal(signal.SIGALRM), logging.root.level, warnings.filters[0], time.tzname,
            type(sys.stdout), sys.getrecursionlimit(), numpy.geterr(),
        ])

    @step
    def look() -> str:
        return view()

    @step
    async def do(source: str) -> int:
        exec(source)
        return os.getpid()

    @step
    def draw() -> list[float]:
        return [random.random(), float(numpy.random.random())]

    @flow
    async def looking() -> list[str]:
        return [view(), await look()]

    @flow
    async def doing(source: str) -> int:
        return await do(source)

    @flow
    async def drawing() -> list[float]:
        return await draw()

    @flow
    async def rounding() -> str:
        decimal.getcontext().rounding = decimal.ROUND_DOWN
        return rounded()
"""

CHANGES = [
    "os.chdir('/')",
    "os.environ['TENANT'] = 'acme'",
    "os.umask(0o077)",
    "sys.path.append('/plugins')",
    "decimal.getcontext().rounding = decimal.ROUND_DOWN",
    "TENANT.set('acme')",
    "socket.setdefaulttimeout(0.1)",
    "signal.signal(signal.SIGALRM, print)",
    "logging.root.setLevel('CRITICAL')",
    "warnings.simplefilter('error')",
    "os.environ['TZ'] = 'JST-9'; time.tzset(); del os.environ['TZ']",
    "sys.stdout = open(os.devnull, 'w')",
    "sys.setrecursionlimit(200)",
    "numpy.seterr(all='raise')",
]


@pytest.mark.parametrize("preload", ["always", "never"])
async def test_the_next_run_is_untouched_by_what_one_changed(cluster, write_app, preload):
    worker = await cluster.worker(write_app(APP), "--slots", "1", "--preload", preload)
    in_flow, in_step = first = await cluster.result("looking")
    assert in_flow == in_step
    assert "'2.67', 'from the import'" in in_step
    assert await cluster.result("doing", source="pass") == await cluster.result("doing", source="pass")

    for source in CHANGES if preload == "always" else CHANGES[:2]:
        await cluster.result("doing", source=source)
        assert await cluster.result("looking") == first, source
    assert await cluster.result("rounding") == "2.66"
    assert await cluster.result("looking") == first
    assert "a run changed the working folder" in worker.output


async def test_a_seed_that_a_run_set_does_not_decide_the_next_runs_numbers(cluster, write_app):
    await cluster.worker(write_app(APP), "--slots", "1")
    drawn = []
    for _ in range(2):
        await cluster.result("doing", source="random.seed(1), numpy.random.seed(1)")
        drawn += await cluster.result("drawing")
    assert len(set(drawn)) == 4


@pytest.mark.parametrize("preload", ["always", "never"])
async def test_a_seed_that_the_import_set_holds_for_every_run(cluster, write_app, preload):
    await cluster.worker(write_app(APP), "--slots", "1", "--preload", preload, env={"SEED": "7"})
    plain = [random.Random(7).random(), numpy.random.RandomState(7).random()]
    assert [await cluster.result("drawing") for _ in range(2)] == [plain, plain]
