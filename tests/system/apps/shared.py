"""Flows whose runs share processes."""

import asyncio
import ctypes
import logging
import os
import subprocess
import sys
import threading
import time

import asyncpg

import perdure
from perdure import flow, step
from tests.support.effects import blocking_gate, effect, gate, is_open

shared = flow(isolation="shared")
BACKGROUND, POOLS = [], []


@perdure.lifespan
def noted():
    yield
    with open(os.path.join(os.environ["EFFECTS"], "exits"), "a") as exits:
        print(os.getpid(), file=exits)


@step
async def held(name: str) -> int:
    effect(name)
    try:
        await gate(name)
    finally:
        effect(f"{name} unwound")
    return os.getpid()


@shared
async def neighbour(name: str = "neighbour") -> int:
    return await held(name)


@flow
async def alone(name: str) -> int:
    return await held(name)


@step
async def talk(word: str) -> None:
    effect("talking")
    await gate("talk")
    print("print", word)
    logging.getLogger("app").info("logged %s", word)
    await (await asyncio.create_subprocess_exec("echo", "async child", word)).wait()
    await asyncio.to_thread(print, "thread", word)


@step
def talk_in_thread(word: str) -> None:
    subprocess.run(["sh", "-c", 'echo child "$0" >&2', word], check=True)
    subprocess.run(["echo", "passed on", word], stdout=sys.stdout, check=True)
    print("def", word, file=sys.stderr)


@shared
async def talker(word: str) -> None:
    print("flow", word)
    await talk(word)
    await talk_in_thread(word)


@step
async def do_harm(how: str) -> None:
    effect("harm")
    if how == "segfault":
        ctypes.string_at(0)
    elif how == "memory":
        _kept = bytes(range(256)) * 2_000_000
        await asyncio.sleep(1000)
    elif how == "environment":
        os.environ["LEFT_BEHIND"] = "1"
    elif how == "block":
        blocking_gate("unblock")


@shared
async def harmful(how: str) -> None:
    await do_harm(how)


@step(timeout=1)
async def overrun(how: str) -> None:
    effect("overrunning")
    if how == "subprocess":
        child = await asyncio.create_subprocess_exec("sleep", "1000")
        effect("child", child=child.pid)
    elif how == "task":
        BACKGROUND.append(asyncio.create_task(held.function("task")))
    elif how == "thread":
        threading.Thread(target=time.sleep, args=[1000], daemon=True).start()
    await asyncio.sleep(1000)


@step(timeout=1)
def overrun_in_thread(how: str) -> None:
    effect("overrunning")
    while True:
        time.sleep(0.01 if how == "def" else 1000)


@shared
async def late(how: str) -> str:
    try:
        await (overrun_in_thread if how.startswith("def") else overrun)(how)
    except TimeoutError:
        return "timed out"


@flow(isolation="shared", timeout=1)
async def too_long() -> int:
    return await held("too long")


@step
async def query(seconds: float) -> int:
    if not POOLS:
        POOLS.append(await asyncpg.create_pool(os.environ["PERDURE_DATABASE_URL"], min_size=1, max_size=1))
    async with POOLS[0].acquire() as connection, connection.transaction():
        await connection.execute("SELECT pg_sleep($1)", seconds)
    return os.getpid()


@flow(isolation="shared", timeout=1)
async def querying(seconds: float) -> int:
    return await query(seconds)


@step
async def start_thread() -> None:
    await gate("thread")
    threading.Thread(target=time.sleep, args=[1000], daemon=True).start()


@shared
async def threading_neighbour() -> None:
    await start_thread()


@step
async def peek(name: str) -> bool:
    effect("peek")
    await asyncio.sleep(0.1)
    return is_open(name)


@shared
async def stepping(name: str) -> None:
    while not await peek(name):
        pass


@step
async def reveal() -> tuple[int, int]:
    print(token := perdure.secret("TOKEN").reveal())
    return os.getpid(), len(token)


@shared
async def secretive() -> tuple[int, int]:
    return await reveal()


@perdure.transaction
async def book(connection, cents: int) -> None:
    await connection.execute("INSERT INTO ledger VALUES ($1)", cents)


@shared
async def booking(cents: int) -> None:
    await book(cents)
