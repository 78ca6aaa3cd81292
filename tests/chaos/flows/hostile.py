"""A segfault and a blocked loop, in a process of their own and in a shared one."""

import os
import time

from perdure import flow, step
from tests.chaos.flows.lifecycle import mourner


@step
async def segfault() -> None:
    os.kill(os.getpid(), 11)


@step(timeout=0.2)
async def block_the_loop() -> None:
    time.sleep(3600)


async def crasher() -> None:
    await segfault()


async def blocker() -> None:
    await block_the_loop()


for body in (crasher, blocker):
    flow(on_failure=mourner)(body)
    flow(name=f"shared_{body.__name__}", isolation="shared", on_failure=mourner)(body)
