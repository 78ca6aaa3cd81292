"""`lifespan` and `around_step`, on workers and in the simulator, and an executor's orderly exit."""

import asyncio
import contextvars
import functools
import threading
from contextlib import asynccontextmanager, suppress

import pytest

import perdure
from perdure.engine import hooks
from perdure.testing import Simulator, SyncSimulator
from tests.support.waiting import PATIENCE, until

LIVING = """
    import atexit, contextvars, threading
    import anyio
    WHO = contextvars.ContextVar("who")

    def note(what):
        with open("notes", "a") as notes:
            print(os.getpid(), what, file=notes)

    @perdure.lifespan
    async def outer():
        note("outer begins")
        async with anyio.create_task_group():
            WHO.set("the lifespan")
            yield
        note("outer ends")

    @perdure.lifespan
    def inner():
        note("inner begins")
        atexit.register(note, "atexit")
        if os.environ.get("STUBBORN"):
            threading.Thread(target=time.sleep, args=[600]).start()
        yield
        note("inner ends")

    @perdure.around_step
    def noted(context):
        note(f"{context.step} begins")
        yield

    @step
    def work() -> list:
        return [os.getpid(), WHO.get()]

    @flow
    async def living() -> list:
        result = await work()
        await perdure.sleep(float(os.environ.get("SLEEP", 0)))
        return result
"""


def notes(tmp_path, pid=None):
    lines = [line.split(" ", 1) for line in (tmp_path / "notes").read_text().splitlines()]
    return [what for who, what in lines if pid in (None, int(who))]


@pytest.mark.parametrize(
    ("flags", "env"),
    [([], {}), (["--preload", "never"], {"STUBBORN": "1"}), (["--recycle-after", "1"], {})],
    ids=["stopped", "with a thread that goes on", "recycled"],
)
async def test_an_executor_enters_its_lifespans_and_exits_in_order(cluster, write_app, tmp_path, flags, env):
    worker = await cluster.worker(write_app(LIVING), *flags, env=env)
    pid, who = await cluster.result("living")
    assert who == "the lifespan"
    if "--recycle-after" in flags:
        await until(lambda: "atexit" in notes(tmp_path, pid))
    assert await worker.stop() == 0
    assert notes(tmp_path, pid) == ["outer begins", "inner begins", "work begins", "inner ends", "outer ends", "atexit"]


async def test_a_replayed_step_is_not_wrapped(cluster, write_app, tmp_path):
    await cluster.worker(write_app(LIVING), env={"SLEEP": "1.5"})
    run = await cluster.start("living")
    await run.result(PATIENCE)
    assert (await run.info()).epoch == 2
    assert notes(tmp_path).count("work begins") == 1


async def test_a_worker_whose_lifespan_fails_does_not_start_and_says_where(cluster, write_app):
    app = write_app("""
        @perdure.lifespan
        def broken():
            yield os.environ["CACHE_URL"]

        @flow
        async def nothing() -> None: ...
    """)
    worker = cluster.launch(app)
    assert await worker.exit_code() == 2
    assert "lifespan failed: KeyError: 'CACHE_URL'" in worker.output
    assert "app.py:8" in worker.output


async def test_a_lifespan_that_never_ends_does_not_hold_up_a_stop(cluster, write_app):
    app = write_app("""
        @perdure.lifespan
        def stuck():
            yield
            time.sleep(600)

        @flow
        async def nothing() -> None: ...
    """)
    worker = await cluster.worker(app)
    assert await worker.stop() == 0
    assert "did not end in time" in worker.output


@pytest.fixture(autouse=True)
def no_hooks_left():
    yield
    hooks.lifespans.clear()
    hooks.step_hooks.clear()


def passing_through(function):
    return functools.wraps(function)(lambda *args: function(*args))


def body(fail):
    if fail and perdure.context().attempt == 1:
        raise KeyError("first")
    return threading.get_ident()


async def async_body(fail):
    await asyncio.sleep(0)
    return body(fail)


STEPS = {
    name: perdure.step(name=f"hooked_{name}", retries=1)(function)
    for name, function in {"plain": body, "async": async_body, "hidden": passing_through(async_body)}.items()
}


@perdure.flow
async def hooked(kind: str, fail: bool = False) -> int:
    return await STEPS[kind](fail)


@pytest.mark.parametrize("kind", STEPS)
async def test_hooks_nest_around_each_attempt_on_its_thread_and_cannot_swallow_its_error(simulator, kind):
    seen = []

    @perdure.around_step
    def outer(context):
        try:
            yield
        except KeyError:
            seen.append(("failed", context.attempt))
            raise
        seen.append(("passed", context.attempt, threading.get_ident()))

    @perdure.around_step
    def careless(context):
        seen.append(("inner", context.step))
        with suppress(KeyError):
            yield

    thread = await simulator.run(hooked(kind, fail=True))
    assert seen == [("inner", f"hooked_{kind}"), ("failed", 1), ("inner", f"hooked_{kind}"), ("passed", 2, thread)]


WHO = contextvars.ContextVar("who")


@perdure.step
def ask_who() -> str:
    return WHO.get()


@perdure.flow
async def asking_who() -> str:
    return await ask_who()


@pytest.fixture
def life():
    events = []

    @perdure.lifespan
    @asynccontextmanager
    async def resources():
        events.append("begins")
        WHO.set("the lifespan")
        yield
        events.append("ends")

    return events


def test_the_sync_simulator_enters_lifespans_once_and_ends_them(life):
    with SyncSimulator() as simulator:
        assert simulator.run(asking_who()) == simulator.crash_test(asking_who()) == "the lifespan"
        assert life == ["begins"]
    assert life == ["begins", "ends"]


async def test_the_simulator_enters_lifespans_and_ends_them(life):
    with Simulator() as simulator:
        assert await simulator.run(asking_who()) == "the lifespan"
    await until(lambda: life == ["begins", "ends"])


def test_a_hook_of_the_wrong_shape_is_refused_at_once():
    async def awaiting(context):
        yield

    for decorator, function, cure in [
        (perdure.lifespan, lambda: None, "must be a generator"),
        (perdure.lifespan, awaiting, "takes no arguments"),
        (perdure.around_step, awaiting, "must be a plain def"),
        (perdure.around_step, lambda: (yield), "takes one argument"),
    ]:
        with pytest.raises(perdure.InvalidInput, match=cure):
            decorator(function)


async def test_a_poll_function_has_what_the_lifespans_opened(cluster, effects, write_app):
    app = write_app("""
        from perdure.triggers import Poll
        opened = []

        @perdure.lifespan
        async def resources():
            opened.append("the client")
            yield

        async def fetch(cursor):
            return ([] if cursor else opened), True

        @flow(trigger=Poll(function=fetch, every=1))
        async def polled(items: list[str]) -> None:
            await step(effect)(items[0])
    """)
    await cluster.worker(app)
    await effects.seen("the client")
