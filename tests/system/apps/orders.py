"""Sagas and exclusive flows, for the tests that kill workers and race starts against ends."""

import os
import signal
import time

import perdure
from perdure import flow, step
from tests.support.effects import blocking_gate, effect, gate


@step
async def do(name: str, held: bool = False) -> None:
    effect(name)
    if held:
        await gate(name)


@step
def charge() -> str:
    effect("charge")
    blocking_gate("charge")
    return "receipt"


@flow(exclusive="order")
async def checkout(order: str) -> None:
    async with perdure.saga() as saga:
        saga.undo(do, "release")
        await charge()
        saga.undo(do, "refund", held=True)
        saga.undo(do, "apologise")
        await perdure.receive("ship")


@flow(isolation="shared", cleanup="1m")
async def chat(name: str) -> None:
    try:
        await do(name, held=True)
    finally:
        await do("goodbye")


@flow(isolation="shared", exclusive=True, overlap="replace")
async def latest() -> None:
    for _ in range(10):
        await do("latest")


@flow(isolation="shared")
async def pusher(delay: float) -> str:
    await perdure.sleep(delay)
    try:
        await latest()
    except perdure.RunCancelled:
        return "replaced"
    return "done"


@flow(exclusive="account", max_runs_per_minute=None)
async def transfer(account: str, n: int = 0) -> None:
    await do(f"in {account}")
    await do(f"out {account}")


@flow
async def payroll(account: str) -> None:
    await transfer(account)


@flow
async def pay_once(account: str) -> None:
    await transfer(account).options(key=account)


@flow(exclusive="user")
async def inbox(user: str) -> None:
    await do(f"{user} {await perdure.receive('add', type=int)}")


@flow(exclusive="account", overlap="skip")
async def once(account: str = "main") -> None:
    await do("once", held=True)


@flow
async def alert(run_id: str, error: perdure.ErrorInfo) -> None:
    await do(f"alert {error.code}")


@step
def segfault() -> None:
    os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(60)


@flow(on_failure=alert)
async def crashing() -> None:
    await segfault()


@flow(exclusive="order.id", overlap="replace")
async def amend(order: dict) -> None:
    await do("amend")


@flow(deadline="1h", on_failure=alert)
async def quick() -> None:
    await do("quick")
