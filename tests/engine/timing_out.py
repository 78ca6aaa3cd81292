"""Flows that put a limit of time round a step, or poll one, for the simulator and for real workers."""

import asyncio

import anyio

import perdure
from perdure import flow, step
from perdure.testing import Simulator

LIMIT = 0.2


@step
async def work(value: str, seconds: float = 0) -> str:
    try:
        await Simulator.sleep(seconds)
    except perdure.PerdureError:  # on a real worker
        await asyncio.sleep(seconds)
    return value


async def with_move_on_after():
    with anyio.move_on_after(LIMIT) as scope:
        await work("slow", 60)
    return scope.cancelled_caught


async def with_fail_after():
    with anyio.fail_after(LIMIT):
        await work("slow", 60)


async def with_nested_scopes_round_a_wait():
    with anyio.fail_after(LIMIT), anyio.move_on_after(3600):
        await perdure.receive("never")


async def with_a_task_group():
    with anyio.fail_after(LIMIT):
        async with anyio.create_task_group() as group:
            for name in "abc":
                group.start_soon(work, name, 60)


async def with_a_task_that_cancels_its_group():
    async def first(group):
        await work("fast")
        group.cancel_scope.cancel()

    async with anyio.create_task_group() as group:
        group.start_soon(work, "slow", 60)
        group.start_soon(first, group)
    return True


async def with_a_shielded_clean_up():
    with anyio.move_on_after(LIMIT):
        try:
            await work("slow", 60)
        finally:
            with anyio.CancelScope(shield=True):
                cleaned = await work("cleaned")
    return cleaned == "cleaned"


async def with_a_clean_up_that_is_cancelled_too():
    with anyio.fail_after(LIMIT):
        try:
            await work("slow", 60)
        finally:
            await work("slow too", 60)


async def with_asyncios_group_in_anyios_scope():
    cleaned = []

    async def branch():
        try:
            await work("slow", 60)
        finally:
            cleaned.append(await work("cleaned", 0.05))

    with anyio.move_on_after(LIMIT):
        async with asyncio.TaskGroup() as group:
            group.create_task(branch())
    return cleaned == ["cleaned"]


async def with_gather_and_each():
    with anyio.fail_after(LIMIT):
        await asyncio.gather(work("slow", 60), perdure.each(["a", "b"], lambda name: work(name, 60)))


async def with_asyncio_timeout():
    async with asyncio.timeout(LIMIT):
        await work("slow", 60)


async def with_wait_for():
    await asyncio.wait_for(work("slow", 60), LIMIT)


async def with_polls_that_sleep():
    task = asyncio.create_task(work("slow", LIMIT))
    while not task.done():
        await asyncio.sleep(LIMIT / 2)
    return task.result() == "slow"


LIMITS = {name: function for name, function in globals().items() if name.startswith("with_")}


@flow
async def limited(how: str) -> list[bool | str]:
    """The wait after the limit parks the run, so all before it is replayed."""
    await work("before", 0.1)
    try:
        ended = await LIMITS[how]()
    except TimeoutError:
        ended = True
    return [await work("after"), ended, await perdure.receive("go")]


async def by_sleeping_no_time(task):
    while not task.done():
        await asyncio.sleep(0)  # spins


async def by_a_checkpoint(task):
    while not task.done():
        await anyio.lowlevel.checkpoint()  # spins


async def by_never_yielding(task):
    await asyncio.sleep(0)
    while not task.done():  # spins
        pass


async def by_the_clock(task):
    async with asyncio.timeout(LIMIT):
        while asyncio.get_running_loop().time() < 5:
            await asyncio.sleep(0)  # spins


async def by_swallowing_everything(task):
    while True:
        try:  # noqa: SIM105
            await asyncio.sleep(0)  # spins
        except BaseException:
            pass


async def by_a_callback(task):
    def look():  # spins
        asyncio.get_running_loop().call_soon(look)

    look()
    await task


POLLS = {name: function for name, function in globals().items() if name.startswith("by_")}


@flow
async def polling(how: str) -> None:
    await POLLS[how](asyncio.create_task(work("polled")))
