"""Module-level clients, used before a fork, in the children, and after them."""

import asyncio
import gc
import os
import sys
import threading
import time
import warnings

import psutil

import perdure

warnings.filterwarnings("ignore", "This process .* is multi-threaded")
held = psutil.Process().num_fds()
blocking, client = perdure.SyncClient(), perdure.Client()
assert (threading.active_count(), psutil.Process().num_fds()) == (1, held)


@perdure.flow
async def ship(order: int) -> None: ...


def work(loop, first):
    for order in range(first, first + 10, 2):
        assert blocking.start(ship(order)).info().input == {"order": order}
        run = loop.run_until_complete(client.start(ship(order + 1)))
        assert loop.run_until_complete(run.info()).input == {"order": order + 1}


def sockets():
    return {os.fstat(each.fd).st_ino for each in psutil.Process().net_connections("all")}


loop = asyncio.new_event_loop()
work(loop, 0)
before = sockets()
children = []
for first in (10, 20):
    if not (pid := os.fork()):
        with asyncio.Runner() as runner:
            work(runner.get_loop(), first)
        blocking.close()
        del blocking, client, loop
        gc.collect()
        sys.exit()
    children.append(pid)
assert [os.waitpid(pid, 0)[1] for pid in children] == [0, 0]
work(loop, 30)
assert sockets() >= before
loop.run_until_complete(asyncio.to_thread(time.sleep, 0.2))  # threads can still wake the loop
loop.run_until_complete(client.close())
loop.close()
